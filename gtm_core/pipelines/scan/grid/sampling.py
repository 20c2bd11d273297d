"""Chooses the points of a scan that a search uses."""

import math

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.scan.grid.icp import normals
from gtm_core.pipelines.scan.voxels import first_in_voxel

SEARCH_SPACING_M = 0.15  # between the points that are searched with
_MAX_POINTS = 200
_MIN_PARALLEL_COSINE = math.cos(math.radians(20))
_MIN_CORRIDOR_SHARE = 0.55  # of the points, that lie on parallel walls
_MIN_OTHER_POINTS = 40  # more than a few people give
_WALL_POINTS_PER_OTHER = 0.5
_MIN_ASYMMETRIC_POINTS = 8
_POINTS_PER_ASYMMETRIC = 3


def sparse_sample(
    points: Array, spacing: float = SEARCH_SPACING_M, max_count: float = _MAX_POINTS
) -> Array:
    """The indices of points at least so far apart, and farther if there would be too many."""
    while len(chosen := first_in_voxel(points, spacing)) > max(max_count, 4):
        spacing *= 1.15
    return chosen


def normal_space_sample(points: Array) -> Array | None:
    """Indices that thin a corridor's walls out, as only the rest tells its places apart.

    None if this is no corridor, or if it shows too little else.
    """
    chosen = first_in_voxel(points, SEARCH_SPACING_M)
    directions = normals(points[chosen], points)
    across = np.linalg.eigh(directions.T @ directions)[1][:, -1]
    is_wall = np.abs(directions @ across) > _MIN_PARALLEL_COSINE
    walls, others = chosen[is_wall], chosen[~is_wall]
    if is_wall.mean() < _MIN_CORRIDOR_SHARE or len(others) < _MIN_OTHER_POINTS:
        return None
    count = _MAX_POINTS / (1 + _WALL_POINTS_PER_OTHER)
    others = others[sparse_sample(points[others], max_count=count)]
    walls = walls[sparse_sample(points[walls], max_count=_WALL_POINTS_PER_OTHER * len(others))]
    return np.concatenate([others, walls])


def symmetry_breaking_sample(points: Array, asymmetric: Array) -> Array | None:
    """Indices of which these make up a quarter. None if they are too few to tell."""
    if len(asymmetric) < _MIN_ASYMMETRIC_POINTS:
        return None
    chosen = sparse_sample(points, max_count=_MAX_POINTS / (1 + 1 / _POINTS_PER_ASYMMETRIC))
    picks = np.linspace(0, len(asymmetric), len(chosen) // _POINTS_PER_ASYMMETRIC, False)
    return np.concatenate([asymmetric[picks.astype(int)], chosen])
