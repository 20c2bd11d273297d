"""tf messages, and the robot's tree."""

import numpy as np
import pytest

from gtm_core.errors import InputError
from gtm_core.geometry import exp, rotation_from_vector, transform
from gtm_core.io import messages
from gtm_core.io.sensors.links import links_of
from gtm_core.io.sensors.mounts import TransformTree
from gtm_core.pipelines.frames import SECOND

POSES = {("/a" * n, "b" * n): exp(np.arange(6) / (n + 1)) for n in range(1, 10)}
MESSAGE, UP = messages.tf_message(12_345_678_901, POSES), transform(None, (0, 0, 0.1))


@pytest.mark.parametrize("little", [True, False])
def test_serialised_links_are_those_of_the_message(little):
    data = bytes(messages.typestore().serialize_cdr(MESSAGE, messages.TF, little_endian=little))
    assert links_of(data) == links_of(MESSAGE)
    assert np.allclose([link.T_parent_child for link in links_of(data)], list(POSES.values()))


@pytest.mark.parametrize("length", [0, 6, 30, -8])
def test_a_cut_message_is_refused(length):
    with pytest.raises(InputError, match="tf message"):
        links_of(messages.serialise(MESSAGE)[:length])


@pytest.mark.parametrize(
    ("parent", "pose", "static", "root", "footing"),
    [
        ("base_footprint", UP, True, "base_footprint", "base_footprint"),
        ("base_footprint", UP, False, "base_footprint", "base_link"),
        ("t265", transform(None, (0, 0, -0.3)), True, "t265", "base_link"),
        ("imu", transform(rotation_from_vector((np.pi, 0, 0))), True, "imu", "base_link"),
        ("robot1/odom", UP, False, "base_link", "base_link"),
        ("map", UP, True, "base_link", "base_link"),
    ],
)
def test_what_the_odometry_hangs_on(parent, pose, static, root, footing):
    tree = TransformTree()
    tree.add(links_of(messages.tf_message(0, {(parent, "base_link"): pose})), static)
    assert (tree.root("base_link"), tree.footing("base_link")) == (root, footing)
    assert tree.parents("base_link", SECOND) == {parent}
    assert bool(tree.parents("base_link", 60 * SECOND)) == static
