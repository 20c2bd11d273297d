"""What the odometry does to a robot's tf tree."""

import numpy as np
import pytest
from helpers import assert_close, true_poses
from rig import TF, Rig, in_base
from ros_harness import LATCHED, command, native, parameter, pose_of

from gtm_core.geometry import exp, inverse, transform
from gtm_core.io import messages
from gtm_core.io.sensors.links import links_of
from gtm_core.scene.street import T_BASE_CAMERA

LIFT = transform(None, (0.2, 0, 0.65))
TREE = {
    ("base_footprint", "base_link"): LIFT,
    ("base_link", "camera_left"): inverse(LIFT) @ T_BASE_CAMERA,
}


def ours(heard, parent="odom"):
    return [link for message in heard for link in links_of(message) if link.parent == parent]


@pytest.mark.parametrize("late", [False, True])
def test_hangs_on_the_root_also_when_the_first_frames_beat_the_mount(ros, drive, late):
    rig = Rig(ros, drive, tf=False)
    tf = ros.listen("/tf", TF)
    rig.feed(rig.images[: 2 * late])
    ros.send("/tf_static", native(messages.tf_message(0, TREE)), LATCHED)
    ros.idle(0.1)
    rig.feed(rig.images[2 * late : 8])
    ros.wait(lambda: ours(tf) and ours(tf)[-1].stamp == 7 * 10**8)
    assert {link.child for link in ours(tf)} == {rig.odom[-1].child_frame_id} == {"base_footprint"}
    assert_close(ours(tf)[-1].T_parent_child, in_base(true_poses(drive)[7]), 0.1, 0.2)
    assert np.allclose(ours(tf)[-1].T_parent_child, pose_of(rig.odom[-1]))


def test_a_camera_on_no_tree_gets_all_its_transforms_in_the_end(ros, drive):
    rig = Rig(ros, drive, tf=False)
    tf = ros.listen("/tf", TF)
    rig.feed(rig.images[:3])
    ros.wait(lambda: len(tf) == 3)
    assert {link.child for link in ours(tf)} == {"camera_left"}


@pytest.mark.parametrize("invert", [False, True])
def test_the_base_never_gets_a_second_parent(ros, drive, invert):
    rig = Rig(ros, drive, odom_frame="visual", invert_tf=invert)
    tf = ros.listen("/tf", TF)
    ros.send("/tf", native(messages.tf_message(0, {("odom", "base_link"): np.eye(4)})))
    rig.feed(rig.images[:3])
    if invert:
        ros.wait(lambda: len(ours(tf, "base_link")) == 3)
        assert ours(tf, "base_link")[-1].values[0] == pytest.approx(-1.8, abs=0.1)
    else:
        ros.wait(lambda: "base_link also has the parent odom" in rig.node.output)
    assert not ours(tf, "visual")


@pytest.mark.parametrize("topic", ["/tf", "wheel_odom"])
def test_wheel_frame_gets_the_correction(ros, drive, topic):
    rig, truth = Rig(ros, drive, wheel_frame="wheels"), in_base(true_poses(drive))
    tf, start = ros.listen("/tf", TF), exp(np.array([5, 3, 0, 0, 0, 1.0]))
    for index, image in enumerate(rig.images[:8]):
        rolled = start @ transform(None, (0.93 * index, 0, 0))
        message = messages.odometry_message(
            messages.header(index * 10**8, "wheels"), "base_link", rolled
        )
        if topic == "/tf":
            message = messages.tf_message(index * 10**8, {("wheels", "base_link"): rolled})
        ros.send(topic, native(message))
        ros.idle(0.05)
        rig.feed([image])
    ros.wait(lambda: len(ours(tf)) == 8)
    assert {link.child for link in ours(tf)} == {"wheels"}
    assert np.allclose(ours(tf)[-1].T_parent_child @ rolled, pose_of(rig.odom[-1]))
    assert_close(pose_of(rig.odom[-1]), truth[7], 0.12, 0.3)


@pytest.mark.parametrize("node", ["planar_odom", "scan_registration"])
def test_its_own_output_is_no_wheel_odometry(ros, node):
    process = ros.run(command(node, "--ros-args", "-r", "wheel_odom:=/odom", "--"))
    assert process.wait(60) == 2
    assert "own output" in process.output


def test_parameters_that_change_at_run_time(ros, drive):
    def change(**values):
        listed = [parameter(name, value) for name, value in values.items()]
        kind = "rcl_interfaces/srv/SetParameters"
        answer = ros.call("planar_odom/set_parameters", kind, parameters=listed)
        return [each.successful for each in answer.results]

    rig = Rig(ros, drive, publish_tf=False)
    rig.feed(rig.images[:5])
    assert change(covariance_scale=100.0, publish_tf=True) == [True, True]
    assert change(covariance_scale=-1.0, features="orb") == [False, False]
    tf = ros.listen("/tf", TF)
    rig.feed(rig.images[5:6])
    assert change(twist_covariance_seconds=1.0) == [True]
    rig.feed(rig.images[6:7])
    plain, scaled, per_second = (each.twist.covariance[0] for each in rig.odom[-3:])
    assert (scaled / plain, per_second / scaled) == pytest.approx((100, 0.1), rel=0.3)
    assert len(tf) == 2
    assert change(publish_tf=False) == [True]
    ros.wait(lambda: not ros.count_publishers("/tf"))
