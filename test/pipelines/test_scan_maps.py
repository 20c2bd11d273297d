"""Every kind of ScanMap aligns and searches alike."""

import numpy as np
import pytest
from helpers import assert_close
from lasers import write_room_map
from scans import POSES, scans

from gtm_core.geometry import apply, inverse, planar_transform, transform
from gtm_core.io.formats.maps import read_map
from gtm_core.pipelines.scan.cloud.cloud_map import CloudMap
from gtm_core.pipelines.scan.grid.point_map import PointMap
from gtm_core.pipelines.scan.match import SearchWindow
from gtm_core.pipelines.scan.submap import Keyframe, Submap
from gtm_core.scene.room import Room
from gtm_core.settings.groups import RegistrationParameters

DEFAULTS, HALF_WIDTHS = RegistrationParameters(), np.array([1.0, 1.0, 0.8])
FIRST, SECOND = planar_transform(0.2, 0, 0.1), planar_transform(0.7, 0.3, 0.6)


def laser_points(pose):
    angles = np.linspace(-3.1, 3.1, 360)
    ranges = Room().ranges(pose @ transform(None, (0, 0, 0.2)), angles)
    return (ranges * [np.cos(angles), np.sin(angles), 0 * angles]).T


@pytest.fixture(scope="module", params=["points", "occupancy grid", "cloud"])
def case(request, tmp_path_factory):
    """A map, a scan, and the scan's pose in the map's grid."""
    if request.param == "cloud":
        first, second = (each.points for each in scans(POSES[[36, 40]]))
        return CloudMap(apply(POSES[36], first)), second, POSES[40]
    if request.param == "points":
        return PointMap(apply(FIRST, laser_points(FIRST))), laser_points(SECOND), SECOND
    grid = read_map(write_room_map(tmp_path_factory.mktemp("map")))
    return grid, laser_points(SECOND), inverse(grid.T_map_grid) @ SECOND


def test_align_corrects_a_near_guess(case):
    scan_map, points, truth = case
    match = scan_map.align(points, truth @ planar_transform(0.1, -0.08, 0.02), 0.25)
    assert_close(match.pose, truth, 0.05, 0.5)
    assert (match.certificate, match.degenerate_directions) == (None, 0)


def test_search_needs_no_guess(case):
    scan_map, points, truth = case
    match = scan_map.search(points, None, DEFAULTS)
    assert_close(match.pose, truth, 0.05, 0.5)
    assert (match.doubt, match.certificate.certified, match.margin >= 0.1) == ("", True, True)


def test_search_finds_a_pose_in_its_window_and_none_outside(case):
    scan_map, points, truth = case
    near, far = (truth @ planar_transform(*offset) for offset in ((0.5, -0.4, 0.7), (0, 0, 2.5)))
    assert_close(
        scan_map.search(points, SearchWindow(near, HALF_WIDTHS), DEFAULTS).pose, truth, 0.05, 0.5
    )
    outside = scan_map.search(points, SearchWindow(far, HALF_WIDTHS), DEFAULTS)
    assert outside.doubt or outside.fitness < 0.5


def test_a_submap_keeps_its_latest_keyframes_with_their_poses():
    submap = Submap(PointMap, max_keyframes=2)
    submap.add(Keyframe(np.eye(4), laser_points(FIRST) + (50, 0, 0)), 0.05)
    for pose in FIRST, SECOND:
        submap.add(Keyframe(pose, laser_points(pose)), 0.05)
    assert np.array_equal([each.pose for each in submap.keyframes], [FIRST, SECOND])
    assert submap.map.align(laser_points(SECOND), SECOND, 0.1).fitness > 0.9
    assert submap.map.align(laser_points(FIRST) + (50, 0, 0), np.eye(4), 0.1).overlap == 0
