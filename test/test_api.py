"""The Python API of the pipelines."""

import json
import re
import runpy
from pathlib import Path

import cv2
import numpy as np
import pytest
from helpers import assert_close, poses_in, true_poses

import gtm_core
from gtm_core import InputError, ScanOdometry, State, VisualOdometry
from gtm_core.geometry import inverse, transform
from gtm_core.scene.room import CAMERA as ROOM_CAMERA
from gtm_core.scene.room import T_BASE_CAMERA as ROOM_MOUNT
from gtm_core.scene.room import Room
from gtm_core.scene.street import BASELINE, CAMERA, T_BASE_CAMERA, T_BASE_LIDAR

ROOT = Path(__file__).parents[1]


def images(folder):
    return [cv2.imread(str(file)) for file in sorted(folder.glob("*.png"))]


def scans(drive):
    return [np.fromfile(file, "f4").reshape(-1, 4) for file in sorted(drive.glob("velodyne/*"))]


def test_stereo_gives_the_poses_of_the_command(gtm, drive, tmp_path):
    gtm("odom", drive, "--out", tmp_path)
    odometry = VisualOdometry(CAMERA.matrix, baseline=BASELINE, mount=T_BASE_CAMERA)
    pairs = enumerate(zip(images(drive / "image_0"), images(drive / "image_1"), strict=True))
    results = [odometry.process(left, index / 10, right=right) for index, (left, right) in pairs]
    assert np.allclose([each.pose for each in results], poses_in(tmp_path), atol=5e-3)
    assert (results[-1].state, results[-1].degraded) == (State.TRACKING, False)
    assert (np.diff([np.trace(each.covariance) for each in results]) > 0).all()


def test_depth_wheels_and_gyro_from_a_buffer_that_is_reused():
    odometry = VisualOdometry(ROOM_CAMERA.matrix, camera_mount="0.12 0 0.3 0 0.1 0")
    room, buffer = Room(), np.zeros((480, 640), np.uint8)
    for index in range(14):
        base = transform(None, (0.04 * index, 0, 0))
        buffer[:], depth = room.view(base @ ROOM_MOUNT)
        buffer *= index < 10
        result = odometry.process(buffer, index / 10, depth=depth, wheels=base, gyro=(0, 0, 0))
    assert result.state == State.LOST
    assert_close(result.pose, inverse(ROOM_MOUNT) @ base @ ROOM_MOUNT, 0.01, 0.3)


def test_scans_with_nan_points_and_an_empty_scan(drive):
    odometry, clouds = ScanOdometry(search="on_demand", max_range=np.float32(80)), scans(drive)[:6]
    clouds[1][::7], clouds[3] = np.nan, np.zeros((0, 3))
    results = [odometry.process(cloud, 1.7e9 + index / 10) for index, cloud in enumerate(clouds)]
    assert [each.state for each in results[2:5]] == [State.TRACKING, State.SKIPPED, State.TRACKING]
    mount = inverse(T_BASE_CAMERA) @ T_BASE_LIDAR
    assert_close(results[-1].pose, inverse(mount) @ true_poses(drive)[5] @ mount, 0.02, 0.05)


def test_a_registration_has_what_the_command_prints(gtm, drive):
    files = sorted(drive.glob("velodyne/*"))
    printed = json.loads(gtm("register", files[9], files[0], "--json", "--voxel", 0.7)[1])
    result = gtm_core.register_clouds(scans(drive)[9], scans(drive)[0], voxel=0.7)
    assert all(hasattr(result, name) for name in printed)
    assert result.reliable
    assert np.allclose(result.T_target_source, printed["T_target_source"])


def test_stitching_names_images_by_their_index(turn):
    photos = images(turn)
    result = gtm_core.stitch(
        [photos[4], photos[20], photos[0], photos[2]], projection="cylindrical"
    )
    assert ([each["image"] for each in result.cameras], result.skipped) == ([0, 2, 3], [1])
    assert result.panorama.shape[1] > 1.3 * photos[0].shape[1]
    with pytest.raises(gtm_core.NoResultError, match="overlap"):
        gtm_core.stitch([photos[0], photos[18]])


GREY = np.zeros((60, 80), np.uint8)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: VisualOdometry(CAMERA.matrix.T), "camera_matrix must be"),
        (lambda: VisualOdometry(CAMERA.matrix, camera_hieght=1), "did you mean camera_height"),
        (lambda: ScanOdometry(publish_tf=False), "only for the node"),
        (lambda: ScanOdometry(mount=2 * np.eye(4)), "rigid transform"),
        (lambda: VisualOdometry(CAMERA.matrix).process(None, 0), "not NoneType"),
        (lambda: VisualOdometry(CAMERA.matrix).process(GREY / 255, 0), "uint8"),
        (lambda: VisualOdometry(CAMERA.matrix).process(GREY, 1.7e18), "in seconds"),
        (lambda: VisualOdometry(CAMERA.matrix).process(GREY, 0, right=GREY), "baseline"),
        (lambda: VisualOdometry(CAMERA.matrix).process(GREY, 0, depth=GREY[1:] / 1), "shape"),
        (lambda: ScanOdometry().process(np.zeros((3, 500)), 0), "N x 3"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_the_manuals_examples_run(tmp_path, monkeypatch, capsys):
    page = (ROOT / "docs/python.md").read_text()
    examples = re.findall(r"```python\n(.*?)```", page.partition("## The estimators")[0], re.DOTALL)
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples/sample_data.py"))
    for example in examples:
        exec(example, {})
    output = capsys.readouterr().out
    assert (len(examples), output.count("TRACKING"), output.count("overlap")) == (6, 6, 1)
    assert all(each in output for each in ("warnings: []", "doubt: none", "is enough: True"))
    assert (tmp_path / "panorama.png").exists()
