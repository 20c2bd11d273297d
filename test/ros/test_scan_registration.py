import copy

import numpy as np
import pytest
from helpers import assert_close, poses_in, slow, true_poses
from lasers import TRUTH, write_laser
from ros_harness import pose_of, recorded, ros_type

from gtm_core.geometry import inverse
from gtm_core.io import messages
from gtm_core.io.formats.points import points_and_times
from gtm_core.io.sensors.clouds import cloud_records
from gtm_core.pipelines.pipeline import State
from gtm_core.scene.street import T_BASE_CAMERA, T_BASE_LIDAR

ODOM, STATUS = "nav_msgs/msg/Odometry", "gtm_ros/msg/Status"


def test_gives_the_poses_of_the_command(ros, gtm, drive, tmp_path):
    gtm("lidar", drive, "--out", tmp_path / "run")
    ros.start("scan_registration")
    odom, clouds = (
        ros.listen("odom", ODOM),
        ros.listen("scan_registration/aligned_points", messages.CLOUD),
    )
    ros.play(drive, "scan_registration")
    expected = T_BASE_CAMERA @ poses_in(tmp_path / "run") @ inverse(T_BASE_CAMERA)
    assert np.allclose([pose_of(each) for each in odom], expected, atol=1e-6)
    assert (odom[-1].child_frame_id, clouds[-1].header.frame_id) == ("base_link", "odom")
    assert (
        abs(np.quantile(points_and_times(cloud_records(clouds[-1]))[0][:, 2], 0.1)) < 0.05
    )  # the road


def test_registers_while_tracking_and_carries_on_after_bad_clouds(ros, drive):
    ros.start("scan_registration")
    statuses, scans = ros.listen("scan_registration/status", STATUS), recorded(drive, "/points")
    empty, tiny, void = (copy.deepcopy(scans[index]) for index in (1, 2, 3))
    empty.width, tiny.width, void.data = 0, 5, b"\xff" * len(void.data)
    ros.feed("points", [scans[0], empty, tiny, void, scans[4]], statuses)
    assert [each.state for each in statuses] == [
        State.INITIALISING,
        *[State.SKIPPED] * 3,
        State.TRACKING,
    ]

    def register(source):
        return ros.call(
            "scan_registration/register", "gtm_ros/srv/Register", source=source, target=scans[0]
        )

    answer, mount = register(scans[10]), inverse(T_BASE_CAMERA) @ T_BASE_LIDAR
    assert (answer.reliable, answer.message, answer.status.certified) == (True, "", True)
    assert_close(pose_of(answer), inverse(mount) @ true_poses(drive)[10] @ mount, 0.02, 0.05)
    assert 0 < answer.pose.covariance[0] < 1e-3
    refusal = register(ros_type(messages.CLOUD)())
    assert (refusal.reliable, refusal.message) == (
        False,
        "source: the cloud is empty; check the sensor",
    )
    ros.feed("points", scans[5:6], statuses)
    assert statuses[-1].state == State.TRACKING


@pytest.mark.parametrize("words", [(), slow(("--ros-args", "-r", "scan:=scan", "--"))])
def test_a_2d_laser_whether_named_or_the_only_scanner(ros, tmp_path, words):
    ros.start("scan_registration", *words)
    odom = ros.listen("odom", ODOM)
    ros.play(write_laser(tmp_path / "bag"), "scan_registration")
    assert (len(odom), odom[-1].child_frame_id) == (len(TRUTH), "base_link")
    assert_close(pose_of(odom[-2]), TRUTH[-2], 0.04, 0.8)
