"""`gtm locate`, and the maps that it reads."""

import json

import cv2
import numpy as np
import pytest
from helpers import assert_close
from lasers import ANGLES, MOUNT, TRUTH, laser_entries, twin_rooms, write_laser, write_room_map
from recordings import write_ros2

import gtm_core
from gtm_core.geometry import planar_transform, transform
from gtm_core.io.formats.map_writer import write_map
from gtm_core.io.formats.maps import read_occupancy_map
from gtm_core.io.formats.trajectories import read_trajectory
from gtm_core.io.sensors.laser import laser_points
from gtm_core.scene.laser import box, laser_ranges, occupancy_grid


@pytest.fixture
def locate(gtm):
    def run(*words):
        status, output, errors = gtm("locate", *words, "--json")
        result = json.loads(output)
        assert status == (not result["reliable"]), errors
        return result | {"T_map_base": np.array(result["T_map_base"])}

    return run


def test_finds_the_base_in_a_map_with_a_rotated_origin(locate, tmp_path):
    world = planar_transform(40, -7, 2.2)
    files = write_laser(tmp_path / "bag"), write_room_map(tmp_path, world)
    result = locate(*files, "--picture", tmp_path / "place.png")
    assert (result["reliable"], result["doubt"], result["margin"] >= 0.1) == (True, "", True)
    assert_close(result["T_map_base"], world @ TRUTH[round(5 * result["stamp"])], 0.06, 1)
    assert 0.02 < np.sqrt(result["covariance"][0][0]) < 0.2
    assert (tmp_path / "place.png").exists()


def test_one_scan_from_python_among_people(tmp_path):
    points = laser_points(laser_entries()[1][2])[0][:, :2]
    for start in range(0, 360, 72):
        points[start : start + 12] *= (
            1.2 / np.linalg.norm(points[start : start + 12], axis=1)[:, None]
        )
    result = gtm_core.locate(points, write_room_map(tmp_path), mount=MOUNT)
    assert result.reliable
    assert_close(result.T_map_base, TRUTH[0], 0.06, 1)


def test_twin_rooms_are_told_apart_only_by_what_lies_outside(locate, tmp_path):
    entries, poses = twin_rooms(tmp_path)
    inside = locate(write_ros2(tmp_path / "inside", entries[:5]), tmp_path / "map.yaml")
    assert (inside["reliable"], "another place" in inside["doubt"]) == (False, True)
    result = locate(write_ros2(tmp_path / "whole", entries), tmp_path / "map.yaml")
    assert (result["reliable"], result["scans"] > 1) == (True, True)
    assert_close(result["T_map_base"], poses[round(5 * result["stamp"])], 0.08, 1)


def test_another_building_is_never_reliable(locate, tmp_path):
    twin_rooms(tmp_path)
    result = locate(write_laser(tmp_path / "bag"), tmp_path / "map.yaml")
    assert (result["reliable"], result["covariance"][0][0] > 100) == (False, True)


GREY = np.array([[0, 205, 254], [254, 254, 0]], np.uint8)
CLEAR = np.dstack([GREY, GREY, GREY, np.where(GREY == 205, 0, 255)]).astype(np.uint8)


@pytest.mark.parametrize(
    ("image", "keys"),
    [
        (GREY, "free_thresh: 0.25"),
        (GREY.astype(np.uint16) * 257, "free_thresh: 0.196"),
        (255 - GREY, "negate: true\nfree_thresh: 0.196"),
        (np.where(CLEAR == 205, 0, CLEAR), "mode: scale"),
        (np.select([GREY == 0, GREY == 254], [100, 0], 255).astype(np.uint8), "mode: raw"),
    ],
    ids=["trinary", "16 bits", "negated", "scale", "raw"],
)
def test_every_mode_of_a_map(tmp_path, image, keys):
    cv2.imwrite(str(tmp_path / "a b.png"), image)
    (tmp_path / "map.yaml").write_text(
        f"image: a b.png\nresolution: 5e-2\norigin: [1, 2, 0]\n{keys}"
    )
    scan_map = read_occupancy_map(tmp_path / "map.yaml")
    assert np.array_equal([scan_map.occupied, scan_map.free], [GREY[::-1] == 0, GREY[::-1] == 254])
    assert (scan_map.cell, *scan_map.T_map_grid[:2, 3]) == (0.05, 1, 2)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("map.pgm", "gone.pgm", "gone.pgm"),
        ("resolution: 0.05", "resolution: 0", "resolution"),
        ("origin", "orign", "origin must be a list of 3"),
        ("negate: 0", "mode: binary", "mode must be"),
        ("0.196", "0.0", "no free space"),
    ],
)
def test_a_bad_map_is_refused(refused, tmp_path, old, new, cause):
    file = write_room_map(tmp_path)
    file.write_text(file.read_text().replace(old, new))
    assert cause in refused("locate", tmp_path, file)


def test_a_3d_cloud_does_not_suit_a_grid(refused, drive, tmp_path):
    assert "2-D laser" in refused("locate", drive / "velodyne/000000.bin", write_room_map(tmp_path))


@pytest.mark.parametrize("name", ["015", "275", "455", "695"])
def test_intel(locate, data, name):
    folder = data / "laser/intel"
    result = locate(folder / "queries" / name, folder / "map.yaml", "--wheel-odom-topic", "/odom")
    truth = read_trajectory(folder / "truth.txt")
    assert result["reliable"]
    assert_close(result["T_map_base"], truth.poses[truth.seconds == result["stamp"]][0], 0.15, 3)


@pytest.mark.parametrize("has_cupboard", [False, True])
def test_one_cupboard_tells_the_ends_of_a_plain_room_apart(tmp_path, has_cupboard):
    walls = [box(3, 0, 6, 0.1), box(3, 4, 6, 0.1), box(0, 2, 0.1, 4), box(6, 2, 0.1, 4)]
    boxes = np.array(walls + [box(1.5, 3.8, 0.6, 0.4)] * has_cupboard)
    write_map(
        tmp_path / "map.yaml", occupancy_grid(boxes, -np.ones(2) / 2, (7, 5)), 0.05, (-0.5, -0.5, 0)
    )
    pose = planar_transform(2.5, 1.5, 0.7)
    ranges = laser_ranges(pose @ transform(None, (0, 0, 0.2)), ANGLES, boxes)
    result = gtm_core.locate((ranges * [np.cos(ANGLES), np.sin(ANGLES)]).T, tmp_path / "map.yaml")
    assert result.reliable == has_cupboard
    assert not has_cupboard or np.allclose(result.T_map_base, pose, atol=0.05)
