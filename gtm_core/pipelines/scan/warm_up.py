"""Takes small clouds through the compiled code, so that the first real one need not wait."""

from dataclasses import replace
from functools import partial

import numpy as np

from gtm_core.estimators.field_problem import field_problem, field_residuals
from gtm_core.estimators.length_consistency import consistent_matches
from gtm_core.estimators.rigid_problem import rigid_problem, rigid_terms
from gtm_core.geometry import Array
from gtm_core.pipelines.frames import Scan
from gtm_core.pipelines.scan.cloud.icp import align
from gtm_core.pipelines.scan.cloud.pyramid import Cloud
from gtm_core.pipelines.scan.grid.icp import CELL_M
from gtm_core.pipelines.scan.grid.occupancy_map import OccupancyMap
from gtm_core.pipelines.scan.grid.point_map import PointMap
from gtm_core.pipelines.scan.grid.sampling import normal_space_sample
from gtm_core.pipelines.scan.movers import MoverDetector
from gtm_core.pipelines.scan.prior import is_one_object, prior_terms
from gtm_core.pipelines.scan.registration import register
from gtm_core.pipelines.scan.sweep import Sweep
from gtm_core.runtime.precompile import run_steps
from gtm_core.search.engine import Limits, search
from gtm_core.settings.groups import RegistrationParameters

_VOXEL_M = 0.6


def warm_up(
    parameters: RegistrationParameters,
    is_2d: bool,
    odometry: bool = False,
    map_search: bool = False,
) -> None:
    """For one kind of scanner, since the two kinds share few kernels."""
    steps = (
        ("the 2-D ICP", _align_2d, is_2d),
        ("the 2-D search", _search_2d, is_2d and odometry),
        ("the search of a whole map", _search_map, is_2d and map_search),
        ("the 3-D search", _search_3d, not is_2d),
        ("the descriptors and the 3-D ICP", _align_3d, not is_2d),
        ("the pruning of matches", _prune_matches, not is_2d),
        ("the deskewing and the detection of movers", _prepare_scan, odometry),
        ("the registration", partial(_register, parameters), not is_2d),
    )
    run_steps({name: step for name, step, needed in steps if needed})


def _room() -> Array:
    points = np.random.default_rng(0).uniform(-1, 1, (2000, 3))
    return points * (4, 3, 2) / np.abs(points).max(axis=1, keepdims=True)


def _flat_scan() -> Array:
    return _room()[:60] * (0.25, 0.25, 0)


def _align_2d() -> None:
    PointMap(points := _flat_scan()).align(points, np.eye(4), 0.1)


def _search_3d() -> None:
    terms = rigid_terms(np.eye(3), np.eye(3), _VOXEL_M, "normalised")
    search(rigid_problem(terms, "certified"), _VOXEL_M, Limits(nodes=1, tolerance=3))


def _search_map() -> None:
    outline = np.random.default_rng(0).uniform(-1, 1, (200, 3)) * (1, 1, 0)
    outline /= np.abs(outline).max(axis=1, keepdims=True)
    normal_space_sample(outline)
    OccupancyMap.of_points(outline).search(outline, None, RegistrationParameters())


def _align_3d() -> None:
    cloud = Cloud(room := _room(), _VOXEL_M)
    cloud.features("histograms")
    align(room[:100], cloud.surface, np.eye(4), _VOXEL_M)
    is_one_object(room[:10, :2].copy(), 1)  # ICP asks only about a weak direction
    prior_terms(np.zeros(6), np.eye(6))  # and has a prior only in odometry


def _prune_matches() -> None:
    consistent_matches(points := _room()[:100], points, _VOXEL_M, 10)


def _search_2d() -> None:
    points = _flat_scan()
    problem = field_problem(PointMap(points).field, points[:, :2], np.array([[0.0, 0.1]] * 3))
    field_residuals(problem.terms, problem.table, np.zeros(3))
    search(problem, CELL_M, Limits(nodes=1, tolerance=len(points)))


def _prepare_scan() -> None:
    points, movers = _flat_scan(), MoverDetector()
    Sweep(Scan(stamp=0, points=points, times=points[:, 0]), CELL_M).deskewed(np.zeros(6))
    for _ in range(2):
        movers.add_keyframe(np.eye(4), points)


def _register(parameters: RegistrationParameters) -> None:
    for level in {True, parameters.level}:
        register(_room(), _room(), replace(parameters, voxel=_VOXEL_M, threshold=0.0, level=level))
