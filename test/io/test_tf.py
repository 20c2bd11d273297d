"""Decoding of tf messages, and the robot's tf tree."""

import numpy as np
import pytest

from gtm_core.errors import InputError
from gtm_core.geometry import exp, rotation_from_vector, transform
from gtm_core.io import messages
from gtm_core.io.sensors.mounts import TransformTree
from gtm_core.io.sensors.tf_messages import decode_transforms
from gtm_core.pipelines.frames import SECOND

POSES = {("/a" * n, "b" * n): exp(np.arange(6) / (n + 1)) for n in range(1, 10)}
MESSAGE = messages.tf_message(12_345_678_901, POSES)
UP = transform(None, (0, 0, 0.1))


@pytest.mark.parametrize("little_endian", [True, False])
def test_a_serialised_message_gives_the_same_transforms(little_endian):
    data = bytes(
        messages.typestore().serialize_cdr(MESSAGE, messages.TF, little_endian=little_endian)
    )
    assert decode_transforms(data) == decode_transforms(MESSAGE)
    assert np.allclose(
        [each.T_parent_child for each in decode_transforms(data)], list(POSES.values())
    )


@pytest.mark.parametrize("length", [0, 6, 30, -8])
def test_a_truncated_message_is_refused(length):
    with pytest.raises(InputError, match="tf message"):
        decode_transforms(messages.serialise(MESSAGE)[:length])


@pytest.mark.parametrize(
    ("parent", "pose", "static", "root", "child"),
    [
        ("base_footprint", UP, True, "base_footprint", "base_footprint"),
        ("base_footprint", UP, False, "base_footprint", "base_link"),
        ("t265", transform(None, (0, 0, -0.3)), True, "t265", "base_link"),
        ("imu", transform(rotation_from_vector((np.pi, 0, 0))), True, "imu", "base_link"),
        ("robot1/odom", UP, False, "base_link", "base_link"),
        ("map", UP, True, "base_link", "base_link"),
    ],
)
def test_the_root_and_the_odometry_child_frame(parent, pose, static, root, child):
    tree = TransformTree()
    tree.add(decode_transforms(messages.tf_message(0, {(parent, "base_link"): pose})), static)
    assert (tree.root("base_link"), tree.footprint_frame("base_link")) == (root, child)
    assert tree.parents("base_link", SECOND) == {parent}
    assert bool(tree.parents("base_link", 60 * SECOND)) == static
