"""2-D scan odometry on real logs."""

import numpy as np
import pytest

import gtm_core
from benchmarks import laser
from benchmarks.tracking import Recording
from gtm_core.geometry import inverse
from gtm_core.pipelines.frames import SECOND


@pytest.mark.parametrize("seed", [0, 1])
def test_freiburg_keeps_its_heading_in_a_small_room(data, seed):
    folder = data / "laser/freiburg"
    frames = laser.noisy_scans(folder, seed, quick=True)
    outcome = laser.recording(folder).track(frames=frames)
    local, _ = laser.relation_errors(folder, frames, outcome.poses)
    assert (outcome.lost, len(local) > 100) == (0, True)
    assert local.mean() < 0.03
    room = slice(600, None)  # near scan 490 the reference itself strays by 4 degrees, and returns
    assert laser.heading_slip(folder / "truth.txt", frames[room], outcome.poses[room]) < 3


def test_the_api_uses_wheels_without_a_mount(data):
    recording = laser.recording(data / "laser/freiburg")
    frames = [frame for frame, _ in zip(recording.frames(), range(100), strict=False)]
    odometry = gtm_core.ScanOdometry()
    for index, frame in enumerate(frames):
        points = frame.points if index < 80 else np.zeros((0, 3))
        result = odometry.process(points, frame.stamp / SECOND, wheels=frame.wheels.pose)
    expected = recording.track(frames=frames).poses
    assert np.linalg.norm(expected[-1, :3, 3] - expected[79, :3, 3]) > 1
    assert np.linalg.norm(result.pose[:3, 3] - expected[-1, :3, 3]) < 0.2


def test_a_neato_that_repeats_its_scans(data):
    topics = {"scan": "/stable_scan", "wheel_odom": "/odom"}
    recording = Recording(data / "laser/neato/ac109_3_demo.bag", topics, scans=True)
    frames = list(recording.frames())
    mount, outcome = frames[0].T_base_sensor, recording.track(frames=frames)
    truth = data / "laser/neato/ac109_3_truth.txt"
    _, degrees = laser.heading_errors(truth, frames, mount @ outcome.poses @ inverse(mount))
    assert (outcome.lost, abs(degrees[-1]) < 2) == (0, True)
