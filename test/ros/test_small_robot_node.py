"""The odometry node with a depth camera, wheels and a gyro."""

import numpy as np
import pytest
from helpers import assert_close, poses_in, true_tour
from ros_harness import pose_of, remap

ODOM, STATUS = "nav_msgs/msg/Odometry", "gtm_ros/msg/Status"
WHEELS_OPTION = "--wheel-odom-topic=/wheel_odom"
IMU_OPTION = "--imu-topic=/imu"


def start(ros, *roles, **parameters):
    node = ros.start("planar_odom", *remap(*(f"{role}:={role}" for role in roles)), **parameters)
    return node, ros.listen("odom", ODOM), ros.listen("planar_odom/status", STATUS)


def test_depth_wheels_and_gyro(ros, indoor):
    node, odom, statuses = start(ros, "depth", "imu", camera_height=2.0)
    ros.play(indoor, "planar_odom", "--mode=depth", WHEELS_OPTION, IMU_OPTION)
    assert (len(odom), statuses[-1].dropped_frames) == (len(true_tour(indoor)), 0)
    assert_close(pose_of(odom[-1]), true_tour(indoor)[-1], 0.03, 0.5)
    # Only the wheel that spins from 3.0 to 3.6 s may degrade a pose, at 30 frames a second.
    assert all(90 < index < 120 for index, each in enumerate(statuses) if each.degraded)
    ros.wait(lambda: ros.count_subscribers("/imu") == 1)  # two overlap as the player leaves
    assert "also allows" not in node.output


@pytest.mark.release
def test_sensors_that_were_not_requested_are_only_suggested(ros, gtm, indoor, tmp_path):
    gtm("odom", indoor, "--out", tmp_path / "run", "--pose-frame", "base")
    node, odom, _ = start(ros)
    ros.play(indoor, "planar_odom", "--mode=depth", IMU_OPTION)
    assert np.allclose(pose_of(odom[-1]), poses_in(tmp_path / "run")[-1], atol=1e-6)
    assert node.output.count("also allows depth:=/depth, imu:=/imu") == 1
