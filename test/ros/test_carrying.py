"""The nodes while their sensor is blind or silent, with wheels."""

import copy

import numpy as np
import pytest
from helpers import assert_close, slow, true_poses
from rig import ODOM, STATUS, TF, in_base
from ros_harness import LATCHED, native, pose_of, recorded

from gtm_core.geometry import transform
from gtm_core.io import messages
from gtm_core.pipelines.pipeline import State


@pytest.mark.parametrize(
    ("node", "role", "silent"),
    [
        ("planar_odom", "image", False),
        slow("planar_odom", "image", True),
        slow("scan_registration", "points", False),
        ("scan_registration", "points", True),
    ],
)
def test_wheels_carry_the_odometry_and_tf(ros, drive, node, role, silent):
    ros.start(node, "--ros-args", "-r", "wheel_odom:=wheels", "--")
    odom, tf = ros.listen("odom", ODOM), ros.listen("/tf", TF)
    statuses, truth = ros.listen(f"{node}/status", STATUS), in_base(true_poses(drive))
    ros.send("/tf_static", recorded(drive, "/tf_static")[0], LATCHED)
    if role == "image":
        ros.send("camera_info", recorded(drive, "/camera_info")[0])
    for index, frame in enumerate(recorded(drive, f"/{role}")[:18]):
        rolled = transform(None, (1.02 * 0.9 * index, 0, 0))
        header = messages.header(index * 10**8, "wheels")
        ros.send("wheels", native(messages.odometry_message(header, "base_link", rolled)))
        ros.idle(0.25 if silent else 0.05)
        if 4 <= index < 14:
            frame = copy.copy(frame)
            frame.data = bytes(len(frame.data))
        if not (silent and 4 <= index < 14):
            ros.send(role, frame)
            ros.wait(lambda f=frame: statuses and statuses[-1].header.stamp == f.header.stamp)

    ros.wait(lambda: len(tf) == len(odom) and messages.stamp_of(odom[-1]) == 17 * 10**8)
    indices = [messages.stamp_of(each) // 10**8 for each in odom]
    assert indices == [i for i in range(18) if not (silent and i in (4, 5))]
    states = {messages.stamp_of(each) // 10**8: each.state for each in statuses}
    assert {states[index] for index in range(6, 14)} == {State.LOST}
    assert states[17] == State.TRACKING
    for index, message in zip(indices, odom, strict=True):
        assert_close(pose_of(message), truth[index], 0.35, 1.5)
    deviations = np.sqrt([each.pose.covariance[0] for each in odom])
    assert (np.diff(deviations) > 0).all()
    assert abs(pose_of(odom[-1])[0, 3] - truth[17, 0, 3]) < 2 * deviations[-1] < 2
