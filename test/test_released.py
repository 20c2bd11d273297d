"""What a release offered still holds, and what it wrote still opens. Never edit test/released."""

import json
from pathlib import Path

import numpy as np
import pytest
import surface
import yaml
from helpers import poses_in

from gtm_core.io.formats.clouds import read_points
from gtm_core.io.formats.parameters import read_parameters
from gtm_core.io.formats.trajectories import read_trajectory
from gtm_core.settings.nodes import GROUPS
from gtm_ros.launch_arguments import launch_arguments

ROOT = Path(__file__).parents[1]
RELEASED = ROOT / "test/released"
V1, V2 = RELEASED / "v1", RELEASED / "v2"


def launch_lines():
    return [f"launch {node} {name}" for node in GROUPS for name in launch_arguments(node)]


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("python", surface.python_lines),
        ("command", surface.command_lines),
        ("parameter", surface.parameter_lines),
        ("launch", launch_lines),
        ("interface", lambda: surface.interface_lines(ROOT)),
    ],
)
def test_the_surface_is_kept(kind, lines):
    assert not surface.released(ROOT, kind) - set(lines())


def test_the_outputs_keep_their_files_columns_and_keys(gtm, drive, turn, tmp_path):
    lines = surface.output_lines(gtm, drive, turn, tmp_path)
    assert not surface.released(ROOT, "output") - set(lines)


@pytest.mark.parametrize(
    "file", sorted(RELEASED.glob("*/config/*")), ids=lambda file: f"{file.parts[-3]} {file.stem}"
)
def test_parameter_files_open_whole(file):
    for node, section in yaml.safe_load(file.read_text()).items():
        assert read_parameters(file, node.removeprefix("/**/")) == section["ros__parameters"]


def test_a_run_opens(gtm, drive, tmp_path):
    poses = poses_in(V1 / "run")
    assert np.allclose(poses[-1, :3, 3], [0.001110217, 0.005134036, 4.471085865])
    assert np.allclose(read_trajectory(V1 / "run").poses, poses, atol=1e-7)
    words = "eval", V1 / "run", drive / "poses.txt", "--json", "--plot", tmp_path / "plot.png"
    assert json.loads(gtm(*words)[1])["translation_percent"] < 1


def test_a_bag_opens(gtm, tmp_path):
    assert gtm("odom", V1 / "drive.mcap", "--out", tmp_path, "--camera-height", 1.65)[0] == 0
    assert poses_in(tmp_path)[:, 2, 3] == pytest.approx([0, 0.9, 1.8], abs=0.1)


def test_a_laser_bag_and_its_run_open(gtm, tmp_path):
    stored = read_trajectory(V2 / "run").poses
    assert np.allclose(stored[-1, :3, 3], [0.9032073093, 0.0002866449929, 0])
    assert np.allclose(stored, poses_in(V2 / "run"), atol=1e-7)
    assert gtm("lidar", V2 / "laser.mcap", "--out", tmp_path, "--pose-frame", "base")[0] == 0
    assert poses_in(tmp_path) == pytest.approx(stored, abs=0.03)


@pytest.mark.parametrize("suffix", ["ply", "pcd", "xyz"])
def test_an_aligned_cloud_opens(suffix):
    points = read_points(V1 / f"aligned.{suffix}")
    assert len(points) == 216
    assert points[-1] == pytest.approx([-5.474165, -0.201625, -1.756410], abs=1e-5)
