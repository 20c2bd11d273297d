"""Takes small clouds through the compiled code, so that the first real one need not wait."""

from dataclasses import replace

import numpy as np

from gtm_core.estimators.field_problem import field_problem, field_residuals
from gtm_core.estimators.length_consistency import consistent_matches
from gtm_core.estimators.precompile import compile_search_in_background
from gtm_core.geometry import Array
from gtm_core.pipelines.frames import Scan
from gtm_core.pipelines.scan.cloud.icp import align
from gtm_core.pipelines.scan.cloud.pyramid import Cloud
from gtm_core.pipelines.scan.grid.icp import CELL_M
from gtm_core.pipelines.scan.grid.occupancy_map import OccupancyMap
from gtm_core.pipelines.scan.grid.point_map import PointMap
from gtm_core.pipelines.scan.grid.sampling import normal_space_sample
from gtm_core.pipelines.scan.movers import MoverDetector
from gtm_core.pipelines.scan.registration import register
from gtm_core.pipelines.scan.sweep import Sweep
from gtm_core.search.engine import Limits, search
from gtm_core.search.problem import EnclosedProblem
from gtm_core.settings.groups import RegistrationParameters

_VOXEL_M = 0.6


def warm_up(parameters: RegistrationParameters, odometry: bool = False) -> None:
    """For a registration; with `odometry`, for tracking both kinds of scanner too."""
    room = np.random.default_rng(0).uniform(-1, 1, (2000, 3))
    room *= (4, 3, 2) / np.abs(room).max(axis=1, keepdims=True)
    with compile_search_in_background():
        cloud = Cloud(room, _VOXEL_M)
        keypoints = cloud.features("histograms").points
        consistent_matches(keypoints, keypoints, _VOXEL_M, 10)
        align(room[:100], cloud.surface, np.eye(4), _VOXEL_M)
        problem = _warm_up_2d(room[:60] * (0.25, 0.25, 0)) if odometry else None
    if problem:
        search(problem, CELL_M, Limits(nodes=1, tolerance=60))
    for level in {True, parameters.level}:
        register(room, room, replace(parameters, voxel=_VOXEL_M, threshold=0.0, level=level))


def warm_up_map_search() -> None:
    """For the search of a whole 2-D map."""
    outline = np.random.default_rng(0).uniform(-1, 1, (200, 3)) * (1, 1, 0)
    outline /= np.abs(outline).max(axis=1, keepdims=True)
    normal_space_sample(outline)
    OccupancyMap.of_points(outline).search(outline, None, RegistrationParameters())


def _warm_up_2d(points: Array) -> EnclosedProblem:
    Sweep(Scan(stamp=0, points=points, times=points[:, 0]), CELL_M).deskewed(np.zeros(6))
    movers = MoverDetector()
    for _ in range(2):
        movers.add_keyframe(np.eye(4), points)
    point_map = PointMap(points)
    point_map.align(points, np.eye(4), 0.1)
    problem = field_problem(point_map.field, points[:, :2], np.array([[0.0, 0.1]] * 3))
    field_residuals(problem.terms, problem.table, np.zeros(3))
    return problem
