"""Robust point-to-line ICP in the plane, which detects degenerate directions."""

import math

import numpy as np

from gtm_core.geometry import Array, planar_pose, planar_transform
from gtm_core.pipelines.scan.losses import geman_mcclure_weights
from gtm_core.pipelines.scan.match import Match
from gtm_core.pipelines.scan.voxels import VoxelHash, build_hash, radius_search
from gtm_core.runtime.jit import jit

CELL_M = 0.05  # of local maps, and the spacing of the points that are aligned
_LINE_RADIUS_M = 0.2  # within which points are fitted with a line
_MIN_SEARCH_RADIUS_M = 0.15
_RANGE_STD_M = 0.015
_INLIER_DISTANCE_M = 0.07
_MAX_ITERATIONS = 20
# A direction is constrained if so many points have a normal this close to their motion along it.
_MIN_CONSTRAINING_POINTS = 4
_MIN_CONSTRAINING_COSINE = 0.6
_MIN_RELATIVE_MOTION = 0.5  # a point at the centre of a rotation does not constrain it
_STD_INFLATION = 2.0  # the errors of neighbouring points are correlated
_OUT_OF_PLANE_STD = 1e-3  # metres and radians
_IN_PLANE = np.ix_([0, 1, 5], [0, 1, 5])


class Lines:
    """N x 3 points with a z of zero. The line through each is fitted on first use."""

    def __init__(self, points: Array) -> None:
        self.hash = build_hash(points, 2 * _LINE_RADIUS_M)[0]
        self.points, self.fits = self.hash.points, np.full((len(points), 3), -1.0)


def align(points: Array, target: Lines, guess: Array, radius: float) -> Match:
    """The guess may be `radius` metres off. A degenerate direction keeps its value."""
    pose, width = planar_pose(guess), radius
    lever = math.sqrt(np.mean(points[:, 0] ** 2 + points[:, 1] ** 2)) + CELL_M
    units = np.array([1, 1, 1 / lever])  # a rotation counts by how far it moves the points
    for _ in range(_MAX_ITERATIONS):
        jacobian, residuals, variances, offsets = _linearise(
            target.hash, target.fits, points, pose, width, lever
        )
        close = np.abs(residuals) < width + _INLIER_DISTANCE_M
        constrained, degenerate = _split_directions(jacobian[close], offsets[close] / lever)
        weights = geman_mcclure_weights(residuals, variances, width)
        reduced = jacobian @ constrained
        covariance = np.linalg.inv(reduced.T * weights @ reduced + np.eye(reduced.shape[1]))
        step = -constrained @ covariance @ (reduced.T @ (weights * residuals))
        pose, size = pose + step * units, math.sqrt(step @ step)
        if size < 0.05 * _RANGE_STD_M and width == 2 * _RANGE_STD_M:
            break
        width = max(2 * _RANGE_STD_M, min(width, max(0.4 * width, 1.5 * size)))

    result = planar_transform(*pose)
    to_scan = result[:3, :3].T * units
    planar = constrained @ covariance @ constrained.T * _STD_INFLATION**2
    planar = planar + degenerate @ degenerate.T * lever**2
    covariance = np.eye(6) * _OUT_OF_PLANE_STD**2
    covariance[_IN_PLANE] = to_scan @ planar @ to_scan.T
    fitness = np.count_nonzero(np.abs(residuals) < _INLIER_DISTANCE_M) / len(points)
    return Match(result, covariance, len(residuals) / len(points), fitness, degenerate.shape[1])


def _split_directions(jacobian: Array, levers: Array) -> tuple[Array, Array]:
    """Bases of the constrained directions, and of the degenerate ones."""
    _, vectors = np.linalg.eigh(jacobian.T @ jacobian)
    x, y = levers.T[:, :, None]
    motions = np.hypot(vectors[0] - y * vectors[2], vectors[1] + x * vectors[2])
    motions = np.maximum(motions, _MIN_RELATIVE_MOTION * motions.sum(axis=0) / max(len(x), 1))
    facing = (np.abs(jacobian @ vectors) > _MIN_CONSTRAINING_COSINE * motions).sum(axis=0)
    constrained = facing >= _MIN_CONSTRAINING_POINTS
    return vectors[:, constrained], vectors[:, ~constrained]


@jit
def _linearise(
    grid: VoxelHash, lines: Array, points: Array, pose: Array, width: float, lever: float
) -> tuple[Array, Array, Array, Array]:
    """For each point near a line: the Jacobian of its distance, that distance, and its variance."""
    jacobian, offsets = np.empty((len(points), 3)), np.empty((len(points), 2))
    residuals, variances = np.empty(len(points)), np.empty(len(points))
    radius = max(2 * width, _MIN_SEARCH_RADIUS_M)
    cosine, sine, found, count = math.cos(pose[2]), math.sin(pose[2]), np.empty(2048, np.int64), 0
    for i in range(len(points)):
        x = cosine * points[i, 0] - sine * points[i, 1]
        y = sine * points[i, 0] + cosine * points[i, 1]
        nearest, smallest = -1, np.inf
        for k in range(radius_search(grid, x + pose[0], y + pose[1], 0.0, radius, found)):
            square = (grid.points[found[k], 0] - x - pose[0]) ** 2
            square += (grid.points[found[k], 1] - y - pose[1]) ** 2
            if square < smallest:
                nearest, smallest = found[k], square
        if nearest < 0:
            continue
        if lines[nearest, 2] < 0:
            _fit_line(grid, nearest, found, lines)
        nx, ny = lines[nearest, 0], lines[nearest, 1]
        jacobian[count, 0], jacobian[count, 1] = nx, ny
        offsets[count, 0], offsets[count, 1] = x, y
        jacobian[count, 2] = (x * ny - y * nx) / lever
        residuals[count] = nx * (x + pose[0] - grid.points[nearest, 0])
        residuals[count] += ny * (y + pose[1] - grid.points[nearest, 1])
        variances[count] = _RANGE_STD_M**2 + lines[nearest, 2]
        count += nx != 0 or ny != 0
    return jacobian[:count], residuals[:count], variances[:count], offsets[:count]


@jit
def _fit_line(grid: VoxelHash, i: int, found: Array, lines: Array) -> None:
    """Writes its normal and the variance across it. A lone point gets no normal."""
    points, count = grid.points, 0
    for radius in _LINE_RADIUS_M, 2.5 * _LINE_RADIUS_M:  # far walls are sampled sparsely
        count = radius_search(grid, points[i, 0], points[i, 1], 0.0, radius, found)
        if count >= 4:
            break
    mx = my = xx = xy = yy = 0.0
    for k in range(count):
        x, y = points[found[k], 0] - points[i, 0], points[found[k], 1] - points[i, 1]
        mx, my = mx + x / count, my + y / count
        xx, xy, yy = xx + x * x / count, xy + x * y / count, yy + y * y / count
    xx, xy, yy = xx - mx * mx, xy - mx * my, yy - my * my
    angle, usable = 0.5 * math.atan2(2 * xy, xx - yy), count >= 3
    lines[i, 0], lines[i, 1] = -math.sin(angle) * usable, math.cos(angle) * usable
    lines[i, 2] = max((xx + yy) / 2 - math.sqrt(((xx - yy) / 2) ** 2 + xy * xy), 0.0)
