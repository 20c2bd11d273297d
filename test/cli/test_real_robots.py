"""`gtm odom` on recordings of small robots.

One camera must give the distance to about a tenth. With rounding or slight noise, the
RealSense's monocular drift is 8 to 10.3 %, and the TurtleBot's turns err by up to 1.2 degrees.
"""

import json

import numpy as np
import pytest
from helpers import degrees_between, metres_between, poses_in

from gtm_core.io.formats.trajectories import read_trajectory
from gtm_core.io.results.metrics import drift, path_lengths


@pytest.fixture
def run(gtm, data, tmp_path):
    def run(source, *words):
        status, _, run.errors = gtm("odom", data / "robots" / source, "--out", tmp_path, *words)
        assert status == 0
        return poses_in(tmp_path)

    return run


def test_a_turtlebot_from_stop_to_stop(run, data):
    def between_stops(poses):
        stops = poses[[0, 108, 212, 298, 428]]
        pairs = zip(stops, stops[1:], strict=False)
        return np.array([(metres_between(*pair), degrees_between(*pair)) for pair in pairs])

    files = (data / f"robots/turtlebot/{name}.txt" for name in ("wheels", "t265"))
    truth = np.mean([between_stops(read_trajectory(file).poses) for file in files], axis=0)
    ours = between_stops(run("turtlebot/bag", "--pose-frame", "base"))
    legs = ours[::2, 0] / truth[::2, 0]
    assert np.abs(legs - 1).max() < 0.1
    assert np.ptp(legs) < 0.06
    assert np.abs(ours - truth)[1::2, 1].max() < 1.5


def test_a_rover_on_pale_sand(run, data):
    truth = read_trajectory(data / "robots/rover/poses.txt").poses
    assert drift(run("rover/images", "--camera-height", 0.215), truth, [25]).translation < 10


@pytest.mark.parametrize(("mode", "percent"), [("mono", 11), ("depth", 7)])
def test_a_realsense_over_a_plain_floor(run, data, mode, percent):
    truth = read_trajectory(data / "robots/realsense/reference.txt").poses
    assert drift(run("realsense/bag", "--mode", mode), truth, [1]).translation < percent


def test_a_camera_on_a_moving_arm_is_degraded_but_never_diverges(run, tmp_path):
    poses = run("garden/video.avi", "--camera-height", 0.25)
    assert max(map(degrees_between, poses, poses[1:])) < 45
    assert path_lengths(poses)[-1] < 30
    assert json.loads((tmp_path / "summary.json").read_text())["degraded"] > len(poses) / 2
    assert "degraded, mostly because" in run.errors
