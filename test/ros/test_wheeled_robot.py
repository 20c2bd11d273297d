"""The scan node on a robot whose base publishes its own odometry."""

import numpy as np
import pytest
from helpers import assert_close
from lasers import MOUNT, TRUTH, laser_entries
from rig import DIAGNOSTICS, ODOM, STATUS, TF, values_of
from ros_harness import LATCHED, parameter, pose_of, remap, ros_type, to_rclpy

from gtm_core.geometry import planar_transform, transform
from gtm_core.io import messages
from gtm_core.io.sensors.tf_messages import decode_transforms
from gtm_core.pipelines.pipeline import State

PERIOD = 2 * 10**8
T_ODOM_START = planar_transform(5, 3, 1)  # the wheels have run for a while
URDF = {
    ("base_footprint", "base_link"): transform(None, (0, 0, 0.05)),
    ("base_link", "laser"): MOUNT,
}


class Robot:
    """Its base publishes odom -> base_footprint, and its laser follows TRUTH."""

    def __init__(self, ros, *rules, namespace="", **parameters):
        self.ros, self.prefix, self.index = ros, f"/{namespace}".rstrip("/"), -1
        rules = remap("scan:=scan", *rules)
        self.node = ros.start("scan_registration", *rules, namespace=namespace, **parameters)
        self.statuses = ros.listen(f"{self.prefix}/scan_registration/status", STATUS)
        self.reports = ros.listen("/diagnostics", DIAGNOSTICS)
        self._tf = ros.listen(f"{self.prefix}/tf", TF)
        self._scans = [to_rclpy(entry[2]) for entry in laser_entries()[1:]]

    def send_links(self, stamp, links, static=False):
        topic, qos = ("tf_static", LATCHED) if static else ("tf", 20)
        self.ros.send(f"{self.prefix}/{topic}", to_rclpy(messages.tf_message(stamp, links)), qos)

    def send_wheels(self, index):
        self.send_links(index * PERIOD, {("odom", "base_footprint"): T_ODOM_START @ TRUTH[index]})

    def drive(self, scans, wheels=True):
        for _ in range(scans):
            self.index += 1
            if wheels:
                self.send_wheels(self.index)
                self.ros.idle(0.02)
            self.ros.feed(f"{self.prefix}/scan", [self._scans[self.index]], self.statuses)

    def links(self, parent):
        return [each for m in self._tf for each in decode_transforms(m) if each.parent == parent]

    def fault(self, name):
        """Waits for it to show on /diagnostics."""
        self.ros.wait(lambda: self.reports and f"{name}_fault" in values_of(self.reports[-1]))
        assert self.reports[-1].status[0].level != b"\x00"
        return values_of(self.reports[-1])[f"{name}_fault"]


@pytest.fixture(scope="class")
def unaware(shared_ros):
    shared_ros.create_publisher(ros_type(messages.IMU), "imu/data", 1)
    robot = Robot(shared_ros, search="on_demand")
    robot.send_links(0, URDF, static=True)
    robot.drive(5)
    return robot


class TestWithoutWheelFrame:
    def test_the_wheels_keep_their_transform(self, unaware):
        assert "also publishes odom -> base_footprint" in unaware.fault("tf")
        assert len(unaware.links("odom")) == unaware.index + 1

    def test_only_the_robots_own_topics_are_suggested(self, unaware):
        unaware.ros.wait(lambda: "also allows" in unaware.node.output)
        assert "also allows imu:=/imu/data\n" in unaware.node.output

    def test_the_range_can_be_set_at_run_time_also_as_an_integer(self, unaware):
        service = "scan_registration/set_parameters", "rcl_interfaces/srv/SetParameters"
        for name, value, state in (
            ("min_range", 100, State.SKIPPED),  # no point is left
            ("min_range", 0, State.TRACKING),
            ("max_range", 0.1, State.SKIPPED),
            ("max_range", 30, State.TRACKING),
        ):
            assert (
                unaware.ros.call(*service, parameters=[parameter(name, value)])
                .results[0]
                .successful
            )
            unaware.drive(1)
            assert unaware.statuses[-1].state == state

    def test_a_scan_that_needed_no_search_has_matches_and_inliers(self, unaware):
        status = unaware.statuses[4]
        assert (status.state, status.nodes) == (State.TRACKING, 0)
        assert 360 >= status.matches >= status.inliers > 200

    def test_a_second_publisher_of_odom_is_reported(self, unaware):
        unaware.ros.create_publisher(ros_type(ODOM), "odom", 1)
        assert "odom:=gtm/odom" in unaware.fault("odom")

    def test_a_filter_that_gives_the_base_a_second_parent_is_reported(self, unaware):
        unaware.send_links(0, {("map", "base_link"): np.eye(4)})
        assert "must take base_footprint" in unaware.fault("base_frame")


@pytest.fixture(scope="class")
def corrected(shared_ros):
    """As a namespaced Nav2 has it. The first scan comes before the wheels."""
    robot = Robot(
        shared_ros,
        *("odom:=gtm/odom", "/tf:=tf", "/tf_static:=tf_static"),
        namespace="robot",
        wheel_frame="odom",
        odom_frame="gtm_odom",
        base_frame="base_footprint",
        mount="0.1 0 0.2 0 0 0",
    )
    robot.odom = shared_ros.listen("/robot/gtm/odom", ODOM)
    robot.drive(1, wheels=False)
    robot.drive(3)
    shared_ros.wait(lambda: robot.links("gtm_odom"))
    return robot


class TestWithWheelFrame:
    def test_starts_at_the_wheels_pose_without_a_warning(self, corrected):
        assert np.allclose(pose_of(corrected.odom[0]), T_ODOM_START @ TRUTH[1])
        assert np.allclose(corrected.links("gtm_odom")[0].T_parent_child, np.eye(4))
        assert "WARN" not in corrected.node.output

    def test_the_mount_is_on_tf_until_the_robot_publishes_its_own(self, corrected):
        ros = corrected.ros
        static = ros.listen("/robot/tf_static", TF, LATCHED)
        ros.wait(lambda: static)
        (link,) = decode_transforms(static[0])
        assert (link.parent, link.child) == ("base_footprint", "laser")
        assert np.allclose(link.T_parent_child, MOUNT)
        description = ros.create_publisher(ros_type(TF), "/robot/tf_static", LATCHED)
        description.publish(to_rclpy(messages.tf_message(0, URDF)))
        ros.wait(lambda: ros.count_publishers("/robot/tf_static") == 1)

    def test_the_correction_is_never_older_than_the_wheels(self, corrected):
        robot = corrected
        robot.drive(1)
        correction = robot.links("gtm_odom")[-1]
        robot.send_wheels(robot.index + 1)
        robot.ros.wait(lambda: robot.links("gtm_odom")[-1].stamp > (robot.index + 1) * PERIOD)
        assert robot.links("gtm_odom")[-1].values == correction.values

    def test_the_wheels_carry_the_pose_through_a_pause(self, corrected):
        robot, ros = corrected, corrected.ros
        assert ros.call("/robot/scan_registration/pause").success
        robot.drive(4)
        assert robot.statuses[-1].state == State.PAUSED
        assert max(each.stamp for each in robot.links("gtm_odom")) >= robot.index * PERIOD
        assert ros.call("/robot/scan_registration/resume").success
        robot.drive(2)
        assert robot.statuses[-1].state == State.TRACKING
        assert_close(pose_of(robot.odom[-1]), T_ODOM_START @ TRUTH[robot.index], 0.04, 0.8)


def test_a_base_frame_that_the_wheels_do_not_lead_to_is_named(ros):
    robot = Robot(ros, wheel_frame="odom", odom_frame="gtm_odom", mount="0.1 0 0.2 0 0 0")
    robot.drive(11)
    assert "set base_frame:=base_footprint" in robot.fault("tf")
    assert not robot.links("gtm_odom")


def test_a_description_that_follows_the_first_scan_draws_no_warning(ros):
    robot = Robot(ros, "odom:=gtm/odom", wheel_frame="odom", odom_frame="gtm_odom")
    robot.drive(2)
    robot.send_links(0, URDF, static=True)
    robot.drive(3)
    ros.wait(lambda: robot.links("gtm_odom"))
    assert "WARN" not in robot.node.output


def test_the_inverse_of_the_wheels_transform_is_withheld(ros):
    robot = Robot(ros, "odom:=gtm/odom", invert_tf=True)
    robot.send_links(0, URDF, static=True)
    robot.drive(5)
    assert "would close a loop" in robot.fault("tf")
    assert "odom" not in {
        each.child for base in ("base_footprint", "base_link") for each in robot.links(base)
    }
