import json
from pathlib import Path

import cv2
import numpy as np
import pytest
from helpers import before_release
from PIL import Image

from gtm_core.geometry import transform
from gtm_core.pipelines.frames import R_BASE_OPTICAL, Pinhole
from gtm_core.scene.sequence import TURNING_CAMERA, TURNING_SIZE
from gtm_core.scene.sphere import (
    hand_held_rotation,
    ring_errors,
    view_of_sphere,
    with_random_exposure,
)
from gtm_core.scene.street import Street


def render_street(rotation, position=(20, 0, 1.65), street=None):
    pose = transform(R_BASE_OPTICAL @ rotation, position)
    return (street or Street()).image(pose, TURNING_CAMERA, TURNING_SIZE)


def write_photos(folder, views, render=render_street, seed=0):
    """Writes shuffled photos of these yaws and tilts. Returns their true rotations by file name."""
    random, truth = np.random.default_rng(seed), {}
    folder.mkdir()
    for number, view in zip(random.permutation(len(views)), views, strict=True):
        truth[f"{number}.png"] = rotation = hand_held_rotation(random, *view)
        cv2.imwrite(str(folder / f"{number}.png"), with_random_exposure(random, render(rotation)))
    return truth


def read_outputs(folder):
    content = json.loads((folder / "cameras.json").read_text())
    return cv2.imread(str(folder / "panorama.png")), content


def assert_registered(content, truth, focal, max_degrees, focal_tolerance):
    """Returns the tilt of the horizon, in degrees."""
    estimated = {
        Path(camera["image"]).name: np.array(camera["rotation"]) for camera in content["cameras"]
    }
    assert set(estimated) == set(truth)
    largest, tilt = ring_errors([estimated[name] for name in truth], list(truth.values()))
    assert largest < max_degrees
    assert content["cameras"][0]["focal"] == pytest.approx(focal, rel=focal_tolerance)
    return tilt


@pytest.fixture(scope="module")
def ring(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ring") / "photos"
    return folder, write_photos(folder, [(yaw, 8) for yaw in range(0, 360, 30)])


def test_a_shuffled_ring_closes_with_a_straight_horizon_and_in_colour(gtm, ring, tmp_path):
    status, _, errors = gtm("stitch", ring[0], "--out", tmp_path)
    panorama, content = read_outputs(tmp_path)
    assert (status, "warning" in errors, content["skipped"]) == (0, False, [])
    assert assert_registered(content, ring[1], 520, 0.1, 0.005) < 0.7
    assert panorama.shape[1] == round(2 * np.pi * content["cameras"][0]["focal"])
    band = panorama[100:-100].astype(float)
    assert band.max(axis=2).min() > 0
    steps = np.abs(band - np.roll(band, 1, axis=1)).mean(axis=(0, 2))
    assert steps[0] < np.quantile(steps, 0.99)  # the ends meet like any other two columns
    assert np.ptp(band, axis=2).mean() > 10


def test_exposure_differences_are_compensated(gtm, tmp_path):
    """The ground is evenly bright in the scene, so it must be in the panorama too."""
    write_photos(tmp_path / "photos", [(yaw, -20) for yaw in (-35, 0, 35)], seed=3)
    first = tmp_path / "photos/0.png"
    cv2.imwrite(str(first), (cv2.imread(str(first)) * 0.65).astype(np.uint8))
    gtm("stitch", tmp_path / "photos", "--out", tmp_path)
    ground = read_outputs(tmp_path)[0][-200:-90, 100:-100, 1]
    thirds = [part.mean() for part in np.array_split(ground, 3, axis=1)]
    assert np.ptp(thirds) < 0.12 * np.mean(thirds)


def test_two_rows_with_unrelated_and_broken_photos_among_them(gtm, tmp_path):
    folder = tmp_path / "photos"
    truth = write_photos(folder, [(yaw, tilt) for yaw in (40, 75, 110) for tilt in (0, 28)])
    cv2.imwrite(str(folder / "elsewhere.JPG"), render_street(np.eye(3), street=Street(seed=5)))
    (folder / "broken.png").write_bytes((folder / "0.png").read_bytes()[:5000])
    status, _, errors = gtm("stitch", *folder.iterdir(), "--out", tmp_path)
    content = read_outputs(tmp_path)[1]
    assert status == 0
    assert_registered(content, truth, 520, 0.3, 0.01)
    assert sorted(Path(name).name for name in content["skipped"]) == ["broken.png", "elsewhere.JPG"]
    assert "elsewhere.JPG: it overlaps none" in errors
    assert "broken.png: not a whole" in errors


def test_a_distorting_lens_other_sizes_and_exif_rotation(gtm, tmp_path):
    normalised = (np.indices(TURNING_SIZE).T - (319.5, 239.5)) / 400
    ideal = (
        400 * normalised * (1 + 0.06 * np.sum(normalised**2, axis=2, keepdims=True))
        + (359.5, 279.5)
    ).astype(np.float32)

    def barrel(rotation):
        pose = transform(R_BASE_OPTICAL @ rotation, (20, 0, 1.65))
        return cv2.remap(
            Street().image(pose, Pinhole(520, 520, 359.5, 279.5), (720, 560)), ideal, None, 1
        )

    folder = tmp_path / "photos"
    truth = write_photos(folder, [(yaw, 8) for yaw in (0, 25, 50, 75)], barrel)
    Image.open(folder / "1.png").resize((960, 720)).save(folder / "1.png")
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.open(folder / "2.png").rotate(90, expand=True).save(
        folder / "2.jpg", exif=exif, quality=95
    )
    (folder / "2.png").unlink()
    truth["2.jpg"] = truth.pop("2.png")
    assert gtm("stitch", folder, "--out", tmp_path, "--projection", "cylindrical")[0] == 0
    content = read_outputs(tmp_path)[1]
    assert_registered(content, truth, 520, 0.5, 0.015)
    assert content["cameras"][1]["focal"] == pytest.approx(780, rel=0.015)
    assert content["cameras"][0]["distortion"] == pytest.approx(0.06, abs=0.01)


def test_a_camera_that_also_moves_gets_a_warning(gtm, tmp_path):
    positions = iter([(20, 0.0, 1.65), (20, 0.5, 1.65), (20, 1.0, 1.65)])
    write_photos(
        tmp_path / "photos",
        [(0,), (15,), (30,)],
        lambda rotation: render_street(rotation, next(positions)),
    )
    status, _, errors = gtm(
        "stitch", tmp_path / "photos", "--out", tmp_path, "--projection", "planar"
    )
    assert (status, "parallax" in errors) == (0, True)


def test_too_little_overlap_has_status_1(gtm, tmp_path):
    write_photos(tmp_path / "photos", [(0,), (150,)])
    status, _, errors = gtm("stitch", tmp_path / "photos", "--out", tmp_path)
    assert (status, "from one spot" in errors) == (1, True)
    assert not (tmp_path / "panorama.png").exists()


def test_refusals_and_the_size_limit(gtm, refused, ring, tmp_path):
    assert "use spherical" in refused(
        "stitch", ring[0], "--out", tmp_path, "--projection", "planar"
    )
    assert "is an input" in refused("stitch", ring[0], "--out", ring[0])
    assert "missing.jpg" in refused("stitch", ring[0] / "0.png", "missing.jpg", "--out", tmp_path)
    (tmp_path / "film.mp4").write_text("not a film")
    assert gtm("stitch", tmp_path / "film.mp4", "--out", tmp_path)[0] == 2
    gtm("stitch", ring[0], "--out", tmp_path, "--max-megapixels", 0.2)
    assert 0.1e6 < read_outputs(tmp_path)[0][..., 0].size <= 0.2e6


@pytest.mark.parametrize("form", [before_release("video"), "bag"])
def test_a_stream_gives_keyframes_only(gtm, turn, tmp_path, form):
    source = tmp_path / ("turn.avi" if form == "video" else "turn")
    if form == "video":
        writer = cv2.VideoWriter(str(source), cv2.VideoWriter.fourcc(*"MJPG"), 10, TURNING_SIZE)
        for file in sorted(turn.glob("*.png")) * 2:
            writer.write(cv2.imread(str(file)))
        writer.release()
    else:
        gtm("bag", turn, source)
    assert gtm("stitch", source, "--out", tmp_path)[0] == 0
    panorama, content = read_outputs(tmp_path)
    assert 10 < len(content["cameras"]) < 20
    assert panorama.shape[1] == pytest.approx(2 * np.pi * 520, rel=0.003)


@pytest.mark.parametrize(("name", "count"), [("goldengate", 6), ("office", 4), ("halfdome", 14)])
def test_real_sets(gtm, data, tmp_path, name, count):
    assert gtm("stitch", data / "panoramas" / name, "--out", tmp_path)[0] == 0
    assert len(read_outputs(tmp_path)[1]["cameras"]) == count


def test_a_ring_of_a_real_sphere(gtm, data, tmp_path):
    sphere, camera = (
        cv2.imread(str(data / "panoramas/equirectangular.jpg")),
        Pinhole(700, 700, 319.5, 239.5),
    )
    views = [(yaw,) for yaw in range(0, 360, 20)]
    truth = write_photos(
        tmp_path / "photos", views, lambda R: view_of_sphere(sphere, R, camera, (640, 480))
    )
    gtm("stitch", tmp_path / "photos", "--out", tmp_path)
    assert_registered(read_outputs(tmp_path)[1], truth, 700, 0.1, 0.005)


def test_photos_of_12_megapixels(gtm, tmp_path):
    def large(rotation):
        return cv2.resize(render_street(rotation), (4032, 3024))

    random, truth = np.random.default_rng(0), {}
    for yaw in 0, 30:
        truth[f"{yaw}.jpg"] = hand_held_rotation(random, yaw, 8)
        cv2.imwrite(str(tmp_path / f"{yaw}.jpg"), large(truth[f"{yaw}.jpg"]))
    assert gtm("stitch", tmp_path, "--out", tmp_path / "out")[0] == 0
    panorama, content = read_outputs(tmp_path / "out")
    assert_registered(content, truth, 520 * 6.3, 0.5, 0.02)
    assert panorama.shape[1] > 5000


@pytest.mark.parametrize("suffix", [".tif", ".heic"])
def test_16_bit_and_heic_photos_give_the_same_panorama(gtm, tmp_path, suffix):
    write_photos(tmp_path / "plain", [(0, 8), (30, 8)])
    (tmp_path / "other").mkdir()
    for file in (tmp_path / "plain").iterdir():
        pixels, copy = cv2.imread(str(file)), tmp_path / "other" / f"{file.stem}{suffix}"
        if suffix == ".heic":
            heif = pytest.importorskip("pillow_heif")
            heif.from_bytes("BGR", TURNING_SIZE, pixels.tobytes()).save(copy, quality=90)
        else:
            cv2.imwrite(str(copy), pixels.astype(np.uint16) * 257)
    for name in "plain", "other":
        assert gtm("stitch", tmp_path / name, "--out", tmp_path / name / "out")[0] == 0
    plain = read_outputs(tmp_path / "plain/out")[0]
    other = cv2.imread(str(tmp_path / "other/out/panorama.png"), cv2.IMREAD_UNCHANGED)
    small = cv2.resize(other, (40, 20), interpolation=cv2.INTER_AREA) / np.iinfo(other.dtype).max
    assert (
        np.abs(255 * small - cv2.resize(plain, (40, 20), interpolation=cv2.INTER_AREA)).mean() < 2
    )
    assert (len(np.unique(other)) > 5000) == (suffix == ".tif")


def test_a_calibration_is_used_for_photos(gtm, refused, tmp_path):
    normalised = (np.indices(TURNING_SIZE).T - (319.5, 239.5)) / 450
    angles = np.linalg.norm(normalised, axis=2, keepdims=True)
    ideal = (400 * normalised * np.tan(angles) / angles + (399.5, 299.5)).astype(np.float32)

    def fisheye(rotation):
        pose = transform(R_BASE_OPTICAL @ rotation, (20, 0, 1.65))
        wide = Street().image(pose, Pinhole(400, 400, 399.5, 299.5), (800, 600))
        return cv2.remap(wide, ideal, None, cv2.INTER_LINEAR)

    truth = write_photos(tmp_path / "photos", [(0, 8), (35, 8), (70, 8)], fisheye)
    arguments = (
        "stitch",
        tmp_path / "photos",
        "--out",
        tmp_path,
        "--calibration-file",
        tmp_path / "lens",
    )
    assert "lens: No such file" in refused(*arguments)
    (tmp_path / "lens").write_text(
        "intrinsics: [450, 450, 319.5, 239.5]\ndistortion_model: fisheye"
    )
    assert "only a bag has topics" in refused(*arguments, "--image-topic", "/image")
    assert gtm(*arguments)[0] == 0
    assert_registered(read_outputs(tmp_path)[1], truth, 450, 0.2, 1e-6)
