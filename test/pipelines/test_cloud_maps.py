"""Clouds of unequal size, the gravity-aligned search, and finding a LiDAR in a cloud."""

import json

import numpy as np
import pytest
from helpers import assert_close, relative

import gtm_core
from benchmarks.cloud_sets import pair_sets
from gtm_core.geometry import apply, planar_transform, transform
from gtm_core.io.formats.clouds import write_points
from gtm_core.pipelines.scan.voxels import downsample
from gtm_core.scene.room import Room
from gtm_core.scene.street import T_BASE_LIDAR, Street, drive

BASES = drive(120)
POSES, WORLD = BASES @ T_BASE_LIDAR, planar_transform(300, -40, 2.5)


def scan(index, seed=0):
    points = Street(seed=seed).scan(POSES[index])[0]
    return points[np.linalg.norm(points, axis=1) < 35]


@pytest.fixture(scope="module")
def town():
    clouds = [apply(WORLD @ POSES[index], scan(index)) for index in range(0, 120, 8)]
    return downsample(np.vstack(clouds), 0.2)


@pytest.mark.parametrize("level", [False, True])
def test_a_scan_against_a_map_either_way_round(town, level):
    there = gtm_core.register_clouds(scan(44), town, level=level)
    back = gtm_core.register_clouds(town, scan(44), level=level)
    assert (there.reliable, back.reliable) == (True, True)
    assert_close(there.T_target_source, WORLD @ POSES[44], 0.05, 0.2)
    assert_close(np.linalg.inv(back.T_target_source), WORLD @ POSES[44], 0.05, 0.2)


def test_level_is_refused_by_clouds_that_are_not(gtm, tmp_path):
    write_points(tmp_path / "a.ply", scan(36))
    write_points(tmp_path / "b.ply", scan(44))
    write_points(tmp_path / "tilted.ply", scan(44)[:, [1, 2, 0]])
    status, output, _ = gtm("register", tmp_path / "b.ply", tmp_path / "a.ply", "--level", "--json")
    assert status == 0
    found = np.array(json.loads(output)["T_target_source"])
    assert_close(found, relative(POSES[[36, 44]])[1], 0.03, 0.1)
    assert gtm("register", tmp_path / "tilted.ply", tmp_path / "a.ply", "--level")[0] == 1


def test_the_command_finds_the_base_in_a_cloud(gtm, town, tmp_path):
    write_points(tmp_path / "town.pcd", town)
    write_points(tmp_path / "scan.pcd", scan(60))
    mount = "--mount", "{} {} {} 0 0 0".format(*T_BASE_LIDAR[:3, 3])
    files = tmp_path / "scan.pcd", tmp_path / "town.pcd", "--picture", tmp_path / "place.png"
    status, output, _ = gtm("locate", *files, *mount, "--json")
    result = json.loads(output)
    assert (status, result["margin"] >= 0.25, (tmp_path / "place.png").exists()) == (0, True, True)
    assert_close(np.array(result["T_map_base"]), WORLD @ BASES[60], 0.05, 0.2)


def test_a_place_that_occurs_twice_or_not_at_all(town):
    twice = np.vstack([town, apply(planar_transform(-30, 0, 1), town)])
    result = gtm_core.locate(scan(60), twice)
    assert (result.reliable, "another place" in result.doubt) == (False, True)
    assert not gtm_core.locate(scan(60, seed=3), town).reliable


def test_a_2d_cloud_is_a_map_for_a_2d_laser_only(town):
    angles, pose = np.linspace(-3, 3, 360), planar_transform(0.5, 0.2, 0.7)
    ranges = Room().ranges(pose @ transform(None, (0, 0, 0.2)), angles)
    points = (ranges * [np.cos(angles), np.sin(angles)]).T
    percent, corner = Room().occupancy_grid()
    result = gtm_core.locate(points, (np.argwhere(percent == 100)[:, ::-1] + 0.5) * 0.05 + corner)
    assert result.reliable
    assert_close(result.T_map_base, pose, 0.06, 1)
    with pytest.raises(gtm_core.InputError, match="occupancy grid"):
        gtm_core.locate(points, town)


@pytest.mark.parametrize(
    ("name", "count"), [("ETH", 2), ("Rooms", 3), ("NCLT, in its map", 1), ("Two LiDARs", 3)]
)
def test_real_sets(data, name, count):
    (pairs,) = (each for each in pair_sets(data) if each.name == name)
    for pair in pairs.pairs[:count]:
        result = gtm_core.register_clouds(*pair.clouds())
        assert result.reliable
        assert pair.is_right(result.T_target_source, pairs.degrees, pairs.metres)
