"""`gtm odom` in the generated room, with each mix of sensors."""

import json
import re
from dataclasses import replace

import cv2
import numpy as np
import pytest
import yaml
from helpers import (
    assert_close,
    before_release,
    degrees_between,
    metres_between,
    poses_in,
    table_in,
    true_tour,
)
from recordings import entries_of, write_ros2

from gtm_core.geometry import inverse
from gtm_core.io import messages
from gtm_core.io.sensors.images import ImageDecoder
from gtm_core.scene.room import CAMERA, RATE, T_BASE_CAMERA

DEPTH, WHEELS = ("--mode", "depth"), ("--wheel-odom-topic", "/wheel_odom")
GYRO = "--imu-topic", "/imu"
DEPTH_TOPIC = "/camera/depth/compressedDepth"


@pytest.fixture
def run(gtm, indoor, tmp_path):
    """Returns the base's poses, and keeps what was printed."""

    def run(*words, source=indoor):
        status, run.output, run.errors = gtm(
            "odom", source, "--out", tmp_path / "run", "--pose-frame", "base", *words
        )
        assert status == 0, run.errors
        return poses_in(tmp_path / "run")

    return run


@pytest.fixture(scope="module")
def entries(indoor):
    return entries_of(indoor)


def bag_with(entries, path, topic, change):
    return write_ros2(path, [(t, n, change(m) if t == topic else m) for t, n, m in entries])


def test_the_camera_alone_is_the_default(run, indoor, tmp_path):
    assert_close(run()[-1], true_tour(indoor)[-1], 0.04, 1.5)
    summary, rows = (
        json.loads((tmp_path / "run/summary.json").read_text()),
        table_in(tmp_path / "run"),
    )
    assert (summary["mode"], summary["lost"]) == ("mono", 0)
    assert summary["degraded"] == sum(row["degraded"] == "1" for row in rows) < 5
    assert run.errors.count("also allows --wheel-odom-topic /wheel_odom, --depth-topic") == 1
    assert (rows[3]["state"], rows[-1]["state"]) == ("stationary", "tracking")
    assert list(rows[0])[-2:] == ["sigma_m", "sigma_rad"]
    # A filter learns little from a step whose standard deviation exceeds its length.
    assert 1e-4 < float(rows[60]["sigma_m"]) < metres_between(*true_tour(indoor)[59:61])
    assert 2e-5 < float(rows[60]["sigma_rad"]) < np.radians(0.5)


def test_depth_needs_no_height(run, indoor):
    assert_close(run(*DEPTH, "--camera-height", 2)[-1], true_tour(indoor)[-1], 0.02, 0.4)


@pytest.mark.parametrize(
    "words", [before_release(WHEELS), before_release(GYRO), WHEELS + GYRO, DEPTH + WHEELS + GYRO]
)
def test_wheel_slip_and_gyro_bias_do_not_bias_the_pose(run, indoor, words):
    """The wheels alone end 0.2 m and 9 degrees off, and the gyro alone 2.7 degrees."""
    assert_close(run(*words)[-1], true_tour(indoor)[-1], 0.04, 1.2)


@pytest.mark.parametrize(
    ("words", "factor"),
    [((), 0.85), before_release((), 1.12), before_release(DEPTH, 0.5), (DEPTH, 1.2)],
)
def test_a_wrong_wheel_radius_does_not_bias_the_pose(run, indoor, entries, tmp_path, words, factor):
    def scaled(odometry):
        pose = messages.to_transform(odometry.pose.pose.position, odometry.pose.pose.orientation)
        pose[:3, 3] *= factor
        return messages.odometry_message(odometry.header, "base_link", pose)

    bag = bag_with(entries, tmp_path / "bag", "/wheel_odom", scaled)
    assert_close(run(*words, *WHEELS, source=bag)[-1], true_tour(indoor)[-1], 0.07, 1.5)
    assert "wheels" in run.errors


def test_depth_in_another_unit_is_named_with_its_factor(run, entries, tmp_path):
    def quadrupled(depth):
        values = cv2.imdecode(depth.data[12:], cv2.IMREAD_UNCHANGED) * np.uint16(4)
        return replace(depth, data=np.append(depth.data[:12], cv2.imencode(".png", values)[1]))

    run(*DEPTH, *WHEELS, source=bag_with(entries[:600], tmp_path / "bag", DEPTH_TOPIC, quadrupled))
    factor = re.search(r"degraded, mostly because the camera measures (\S+) times", run.errors)[1]
    assert float(factor) == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    ("max_depth_mm", "cause"), [(1, "few features have a depth"), (6000, "depths")]
)
def test_missing_or_random_depths_degrade_the_pose(run, entries, tmp_path, max_depth_mm, cause):
    def randomised(depth):
        patches = np.random.default_rng(depth.data[-99:]).integers(
            0, max_depth_mm, (12, 16), np.uint16
        )
        pixels = cv2.imencode(".png", np.kron(patches, np.ones((40, 40), np.uint16)))[1]
        return replace(depth, data=np.append(depth.data[:12], pixels))

    run(*DEPTH, source=bag_with(entries[:600], tmp_path / "bag", DEPTH_TOPIC, randomised))
    assert "of the poses are degraded" in run.errors.splitlines()[-1]
    assert cause in run.errors.splitlines()[-1]


def test_depth_from_another_lens_is_refused(refused, entries, tmp_path):
    _, time, info = next(each for each in entries if each[0] == "/camera/camera_info")
    wider = "/depth/camera_info", time, replace(info, k=info.k - 90 * np.eye(9)[0], p=0 * info.p)
    moved = [(t.replace(DEPTH_TOPIC, "/depth/image"), n, m) for t, n, m in entries[:50]]
    bag = write_ros2(tmp_path / "bag", [wider, *moved])
    assert "not aligned" in refused("odom", bag, "--out", tmp_path / "run", *DEPTH)


def test_sensors_that_are_asked_for_must_be_there(refused, drive, indoor, tmp_path):
    assert "no depth images" in refused("odom", drive, "--out", tmp_path, *DEPTH)
    assert "no Imu topic /imu" in refused("odom", drive, "--out", tmp_path, *GYRO)
    depth = "--depth-topic", DEPTH_TOPIC
    assert "uses no depth" in refused("odom", indoor, "--out", tmp_path, "--mode", "mono", *depth)


@pytest.fixture(scope="module")
def video(entries, tmp_path_factory):
    path = tmp_path_factory.mktemp("video") / "tour.avi"
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter.fourcc(*"MJPG"), RATE, (640, 480), False)
    images = [message for topic, _, message in entries if topic == "/camera/image/compressed"]
    for image in images[:60]:
        writer.write(ImageDecoder().grey(image))
    writer.release()
    matrix = {"camera_matrix": {"data": CAMERA.matrix.ravel().tolist()}}
    path.with_name("camera.yaml").write_text(yaml.safe_dump(matrix))
    return path


def test_a_video_from_a_tilted_camera(run, video, indoor, tmp_path):
    poses = run("--camera-mount", "0.12 0 0.3 0 5.73deg 0", source=video)
    assert_close(poses[-1], true_tour(indoor)[59], 0.03, 1.5)
    assert float(table_in(tmp_path / "run")[-1]["stamp"]) == pytest.approx(59 / RATE, abs=1e-3)


def test_with_no_height_the_poses_are_degraded_and_the_cause_is_named(gtm, video, indoor, tmp_path):
    status, output, errors = gtm("odom", video, "--out", tmp_path)
    degraded = json.loads((tmp_path / "summary.json").read_text())["degraded"]
    assert (status, degraded > 40) == (0, True)
    assert f"{degraded / 0.6:.0f} % degraded" in output
    assert "set camera_height" in errors.splitlines()[-1]
    truth = inverse(T_BASE_CAMERA) @ true_tour(indoor)[59] @ T_BASE_CAMERA
    assert degrees_between(poses_in(tmp_path)[-1], truth) < 1
