"""The odometry nodes fall back on wheel odometry while their sensor is covered or silent."""

import copy

import numpy as np
import pytest
from helpers import assert_close, true_poses
from rig import ODOM, STATUS, TF, in_base
from ros_harness import LATCHED, pose_of, recorded, remap, to_rclpy

from gtm_core.geometry import transform
from gtm_core.io import messages
from gtm_core.pipelines.pipeline import State

PERIOD = 10**8
OUTAGE = range(4, 14)
TIMED_OUT = range(6, 15)  # a sensor times out after 2.5 periods


def index_of(message):
    return messages.stamp_of(message) // PERIOD


@pytest.fixture(scope="class")
def outputs(request, shared_ros, drive):
    ros, node = shared_ros, request.cls.node
    ros.start(node, *remap("wheel_odom:=wheels"))
    statuses = ros.listen(f"{node}/status", STATUS)
    ros.send("/tf_static", recorded(drive, "/tf_static")[0], LATCHED)
    if request.cls.role == "image":
        ros.send("camera_info", recorded(drive, "/camera_info")[0])
    return ros.listen("odom", ODOM), ros.listen("/tf", TF), statuses


class DeadReckoning:
    @pytest.mark.parametrize("silent", [False, True], ids=["covered", "silent"])
    def test_odom_and_tf_go_on_through_an_outage(self, shared_ros, outputs, drive, silent):
        ros, (odom, tf, statuses), truth = shared_ros, outputs, in_base(true_poses(drive))
        ros.reset(self.node)
        for index, frame in enumerate(recorded(drive, f"/{self.role}")[:18]):
            wheel_pose = transform(None, (1.02 * 0.9 * index, 0, 0))
            header = messages.header(index * PERIOD, "wheels")
            ros.send("wheels", to_rclpy(messages.odometry_message(header, "base_link", wheel_pose)))
            ros.idle(0.05)
            if silent and index in TIMED_OUT:  # readings that are polled together give one pose
                ros.wait(lambda index=index: index_of(statuses[-1]) == index)
            if index in OUTAGE:
                frame = copy.copy(frame)
                frame.data = bytes(len(frame.data))
            if not (silent and index in OUTAGE):
                ros.feed(self.role, [frame], statuses)

        ros.wait(lambda: len(tf) == len(odom) and index_of(odom[-1]) == 17)
        indices = [index_of(each) for each in odom]
        assert indices == [i for i in range(18) if not (silent and i in (4, 5))]
        states = {index_of(each): each.state for each in statuses}
        assert {states[index] for index in range(6, 14)} == {State.LOST}
        assert states[17] == State.TRACKING
        for index, message in zip(indices, odom, strict=True):
            assert_close(pose_of(message), truth[index], 0.35, 1.5)
        sigmas = np.sqrt([each.pose.covariance[0] for each in odom])
        assert (np.diff(sigmas) > 0).all()
        assert abs(pose_of(odom[-1])[0, 3] - truth[17, 0, 3]) < 2 * sigmas[-1] < 2


class TestCamera(DeadReckoning):
    node, role = "planar_odom", "image"


class TestLidar(DeadReckoning):
    node, role = "scan_registration", "points"
