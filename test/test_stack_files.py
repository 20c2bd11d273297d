"""The files in config/stack, against what the other projects' sources require."""

from pathlib import Path

import pytest

from gtm_core.io.formats.parameters import read_parameters
from gtm_core.io.formats.text import read_yaml

STACK = Path(__file__).parents[1] / "config/stack"


def section(file, node):
    content = read_yaml(STACK / f"{file}.yaml")[node]
    return content.get(node, content)["ros__parameters"]


@pytest.mark.parametrize(
    ("server", "name"),
    [  # all that name the odometry's frame, from Jazzy to Lyrical
        ("amcl", "odom_frame_id"),
        ("behavior_server", "local_frame"),
        ("collision_detector", "odom_frame_id"),
        ("collision_monitor", "odom_frame_id"),
        ("docking_server", "fixed_frame"),
        ("following_server", "fixed_frame"),
        ("local_costmap", "global_frame"),
        ("slam_toolbox", "odom_frame"),
    ],
)
def test_all_of_nav2_moves_to_our_odometry_frame(server, name):
    for node in "planar_odom", "scan_registration":
        ours = read_parameters(STACK / "navigation.yaml", node)
        assert section("navigation", server)[name] == ours["odom_frame"]


def test_the_ekf_has_another_source_for_all_that_we_measure():
    ekf = section("robot_localization", "/**/ekf_filter_node")
    assert ekf["odom1"] != ekf["odom0"]
    assert ekf["odom1_config"] == ekf["odom0_config"]
