import copy

import numpy as np
import pytest
from helpers import assert_close, before_release, poses_in, true_poses
from lasers import TRUTH, write_laser
from ros_harness import LATCHED, pose_of, recorded, remap, ros_type, to_rclpy

from benchmarks.drives import Drive
from gtm_core.geometry import inverse
from gtm_core.io import messages
from gtm_core.io.formats.points import points_and_times
from gtm_core.io.sensors.clouds import cloud_records
from gtm_core.pipelines.pipeline import State
from gtm_core.scene.street import T_BASE_CAMERA, T_BASE_LIDAR

ODOM, STATUS = "nav_msgs/msg/Odometry", "gtm_ros/msg/Status"


@pytest.fixture(scope="class")
def shared_node(shared_ros):
    return shared_ros.start("scan_registration")


class TestWithPointClouds:
    @pytest.fixture
    def ros(self, shared_ros, shared_node):
        shared_ros.reset("scan_registration")
        return shared_ros

    def test_gives_the_poses_of_the_command(self, ros, gtm, drive, tmp_path):
        gtm("lidar", drive, "--out", tmp_path / "run")
        odom, clouds = (
            ros.listen("odom", ODOM),
            ros.listen("scan_registration/aligned_points", messages.CLOUD),
        )
        ros.play(drive, "scan_registration")
        expected = T_BASE_CAMERA @ poses_in(tmp_path / "run") @ inverse(T_BASE_CAMERA)
        assert np.allclose([pose_of(each) for each in odom], expected, atol=1e-6)
        assert (odom[-1].child_frame_id, clouds[-1].header.frame_id) == ("base_link", "odom")
        road_height = np.quantile(points_and_times(cloud_records(clouds[-1]))[0][:, 2], 0.1)
        assert abs(road_height) < 0.05

    def test_registers_while_tracking_and_carries_on_after_bad_clouds(self, ros, drive):
        statuses, scans = ros.listen("scan_registration/status", STATUS), recorded(drive, "/points")
        for scan in scans:  # another test may have given the recorded frame a mount
            scan.header.frame_id = "unmounted"
        empty, tiny, all_nan = (copy.deepcopy(scans[index]) for index in (1, 2, 3))
        empty.width, tiny.width, all_nan.data = 0, 5, b"\xff" * len(all_nan.data)
        ros.feed("points", [scans[0], empty, tiny, all_nan, scans[4]], statuses)
        assert [each.state for each in statuses] == [
            State.INITIALISING,
            *[State.SKIPPED] * 3,
            State.TRACKING,
        ]

        def register(source):
            return ros.call(
                "scan_registration/register", "gtm_ros/srv/Register", source=source, target=scans[0]
            )

        response, mount = register(scans[10]), inverse(T_BASE_CAMERA) @ T_BASE_LIDAR
        assert (response.reliable, response.message, response.status.certified) == (True, "", True)
        assert_close(pose_of(response), inverse(mount) @ true_poses(drive)[10] @ mount, 0.02, 0.05)
        assert 0 < response.pose.covariance[0] < 1e-3
        refusal = register(ros_type(messages.CLOUD)())
        assert (refusal.reliable, refusal.message) == (
            False,
            "source: the cloud is empty; check the sensor",
        )
        ros.feed("points", scans[5:6], statuses)
        ros.close_publisher("points")
        assert statuses[-1].state == State.TRACKING


@pytest.mark.parametrize("arguments", [(), before_release(remap("scan:=scan"))])
def test_a_2d_laser_whether_remapped_or_the_only_scanner(ros, tmp_path, arguments):
    ros.start("scan_registration", *arguments)
    odom = ros.listen("odom", ODOM)
    ros.play(write_laser(tmp_path / "bag"), "scan_registration")
    assert (len(odom), odom[-1].child_frame_id) == (len(TRUTH), "base_link")
    assert_close(pose_of(odom[-2]), TRUTH[-2], 0.04, 0.8)


def test_faulty_inputs_are_named_on_diagnostics(ros):
    entries = [each for each in Drive(0, ("wheels_backwards",)).entries() if each[0] != "/imu"]
    node = ros.start("scan_registration", *remap("scan:=scan", "wheel_odom:=wheels", "imu:=imu"))
    reports = ros.listen("/diagnostics", "diagnostic_msgs/msg/DiagnosticArray")
    statuses = ros.listen("scan_registration/status", STATUS)
    ros.send("/tf_static", to_rclpy(entries[0][2]), LATCHED)
    for topic, _, message in entries[1:150]:
        if topic == "/scan":
            ros.feed("scan", [to_rclpy(message)], statuses)
        else:
            ros.send("wheels", to_rclpy(message))
    reports.clear()
    ros.wait(lambda: len(reports) > 1)
    values = {each.key: each.value for each in reports[-1].status[0].values}
    assert "180 degrees in direction" in values["wheel_odom_fault"]
    assert "never arrives" in values["imu_fault"]
    assert reports[-1].status[0].level == b"\x01"
    assert statuses[-1].degraded
    assert node.output.count("180 degrees in direction") == 1
