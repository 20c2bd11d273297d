"""The odometry's transform in a robot's tf tree."""

import numpy as np
import pytest
from helpers import assert_close, true_poses
from rig import TF, OdometryHarness, in_base
from ros_harness import LATCHED, command, pose_of, remap, to_rclpy

from gtm_core.geometry import exp, inverse, transform
from gtm_core.io import messages
from gtm_core.io.sensors.tf_messages import decode_transforms
from gtm_core.scene.street import T_BASE_CAMERA

T_FOOTPRINT_BASE = transform(None, (0.2, 0, 0.65))
TREE = {
    ("base_footprint", "base_link"): T_FOOTPRINT_BASE,
    ("base_link", "camera_left"): inverse(T_FOOTPRINT_BASE) @ T_BASE_CAMERA,
}


def links_from(tf_messages, parent="odom"):
    return [
        link
        for message in tf_messages
        for link in decode_transforms(message)
        if link.parent == parent
    ]


@pytest.mark.parametrize("late", [False, True])
def test_the_child_is_the_root_even_if_frames_arrive_before_tf_static(ros, drive, late):
    rig = OdometryHarness(ros, drive, tf=False)
    tf = ros.listen("/tf", TF)
    rig.feed(rig.images[: 2 * late])
    ros.send("/tf_static", to_rclpy(messages.tf_message(0, TREE)), LATCHED)
    ros.idle(0.1)
    rig.feed(rig.images[2 * late : 8])
    ros.wait(lambda: links_from(tf) and links_from(tf)[-1].stamp == 7 * 10**8)
    assert (
        {link.child for link in links_from(tf)}
        == {rig.odom[-1].child_frame_id}
        == {"base_footprint"}
    )
    assert_close(links_from(tf)[-1].T_parent_child, in_base(true_poses(drive)[7]), 0.1, 0.2)
    assert np.allclose(links_from(tf)[-1].T_parent_child, pose_of(rig.odom[-1]))


def test_a_camera_on_no_tree_gets_all_its_transforms_in_the_end(ros, drive):
    rig = OdometryHarness(ros, drive, tf=False)
    tf = ros.listen("/tf", TF)
    rig.feed(rig.images[:3])
    ros.wait(lambda: len(tf) == 3)
    assert {link.child for link in links_from(tf)} == {"camera_left"}


@pytest.mark.parametrize("invert", [False, True])
def test_the_base_never_gets_a_second_parent(ros, drive, invert):
    rig = OdometryHarness(ros, drive, odom_frame="visual", invert_tf=invert)
    tf = ros.listen("/tf", TF)
    ros.send("/tf", to_rclpy(messages.tf_message(0, {("odom", "base_link"): np.eye(4)})))
    rig.feed(rig.images[:3])
    if invert:
        ros.wait(lambda: len(links_from(tf, "base_link")) == 3)
        assert links_from(tf, "base_link")[-1].values[0] == pytest.approx(-1.8, abs=0.1)
    else:
        ros.wait(lambda: "base_link also has the parent odom" in rig.node.output)
    assert not links_from(tf, "visual")


@pytest.mark.parametrize("topic", ["/tf", "wheel_odom"])
def test_wheel_frame_gets_the_correction(ros, drive, topic):
    rig, truth = OdometryHarness(ros, drive, wheel_frame="wheels"), in_base(true_poses(drive))
    tf, start = ros.listen("/tf", TF), exp(np.array([5, 3, 0, 0, 0, 1.0]))
    for index, image in enumerate(rig.images[:8]):
        wheel_pose = start @ transform(None, (0.93 * index, 0, 0))
        message = messages.odometry_message(
            messages.header(index * 10**8, "wheels"), "base_link", wheel_pose
        )
        if topic == "/tf":
            message = messages.tf_message(index * 10**8, {("wheels", "base_link"): wheel_pose})
        ros.send(topic, to_rclpy(message))
        ros.idle(0.05)
        rig.feed([image])
    ros.wait(lambda: {link.stamp for link in links_from(tf)} >= {i * 10**8 for i in range(8)})
    assert {link.child for link in links_from(tf)} == {"wheels"}
    correction = [link for link in links_from(tf) if link.stamp == 7 * 10**8][-1].T_parent_child
    assert np.allclose(correction @ wheel_pose, pose_of(rig.odom[-1]))
    assert_close(pose_of(rig.odom[-1]), start @ truth[7], 0.12, 0.3)


@pytest.mark.parametrize("node", ["planar_odom", "scan_registration"])
def test_its_own_output_is_refused_as_wheel_odometry(ros, node):
    process = ros.run(command(node, *remap("wheel_odom:=/odom")))
    assert process.wait(60) == 2
    assert "own output" in process.output
