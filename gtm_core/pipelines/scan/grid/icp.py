"""Robust point-to-line ICP in the plane, which detects degenerate directions."""

import math

import numpy as np

from gtm_core.estimators.gauss_newton import invert_spd, product
from gtm_core.geometry import Array, planar_pose, planar_transform
from gtm_core.pipelines.scan.grid.degeneracy import DEGENERATE, WEAK, classify_directions
from gtm_core.pipelines.scan.losses import geman_mcclure_weights
from gtm_core.pipelines.scan.match import Match
from gtm_core.pipelines.scan.prior import PosePrior, prior_terms
from gtm_core.pipelines.scan.voxels import VoxelHash, build_hash, nearest_in_plane, radius_search
from gtm_core.runtime.jit import jit

ONTO_PLANE = np.array([1.0, 1.0, 0.0])
CELL_M = 0.05  # of local maps, and the spacing of the points that are aligned
_LINE_RADIUS_M = 0.2  # within which points are fitted with a line
_MIN_SEARCH_RADIUS_M = 0.15
_RANGE_STD_M = 0.015
_INLIER_DISTANCE_M = 0.07
_MAX_ITERATIONS = 20
_STD_INFLATION = 2.0  # the errors of neighbouring points are correlated
_OUT_OF_PLANE_STD = 1e-3  # metres and radians
_NO_PRIOR = np.eye(3) * 2.0**2  # only keeps a degenerate direction at its guess
_IN_PLANE = np.ix_([0, 1, 5], [0, 1, 5])


class Lines:
    """Points in the plane. The line through each is fitted on first use."""

    def __init__(self, points: Array) -> None:
        self.hash = build_hash(points * ONTO_PLANE, 2 * _LINE_RADIUS_M)[0]
        self.points, self.fits = self.hash.points, np.full((len(points), 3), -1.0)


def normals(points: Array, neighbours: Array) -> Array:
    """N x 2, of the line through the neighbours of each point. A lone point gets zeros."""
    return _normals(Lines(neighbours).hash, points)


def align(
    points: Array, target: Lines, guess: Array, radius: float, prior: PosePrior | None = None
) -> Match:
    """The guess may be `radius` metres off. A degenerate direction takes the prior's value."""
    pose = planar_pose(guess)
    lever = math.sqrt(np.vdot(points[:, :2], points[:, :2]) / len(points)) + CELL_M
    units = np.array([1, 1, 1 / lever])  # a rotation counts by how far it moves the points
    prior_pose, prior_covariance = pose.copy(), _NO_PRIOR
    if prior:
        prior_pose = planar_pose(prior.pose)
        to_step = planar_transform(0, 0, prior_pose[2])[:3, :3] / units
        prior_covariance = to_step @ prior.covariance[_IN_PLANE] @ to_step.T
    has_wheels = bool(prior and prior.has_wheels)
    axes, kinds, information, residuals = _iterate(
        target.hash,
        target.fits,
        points,
        pose,
        radius,
        lever,
        prior_pose,
        prior_covariance,
        has_wheels,
    )

    result, free = planar_transform(*pose), kinds >= (WEAK if prior else DEGENERATE)
    information[free] = information[:, free] = 0
    information[free, free] = lever**-2
    to_scan = result[:3, :3].T * units @ axes
    covariance = np.eye(6) * _OUT_OF_PLANE_STD**2
    covariance[_IN_PLANE] = to_scan @ invert_spd(information) @ to_scan.T
    fitness = np.count_nonzero(np.abs(residuals) < _INLIER_DISTANCE_M) / len(points)
    degenerate = int(np.count_nonzero(kinds == DEGENERATE))
    weak = int(np.count_nonzero(free)) - degenerate
    return Match(result, covariance, len(residuals) / len(points), fitness, degenerate, weak)


@jit
def _iterate(
    grid: VoxelHash,
    lines: Array,
    points: Array,
    pose: Array,
    width: float,
    lever: float,
    prior_pose: Array,
    prior_covariance: Array,
    has_wheels: bool,
) -> tuple[Array, Array, Array, Array]:
    """Moves `pose`. Returns the principal directions, their kinds and information, and errors."""
    error = np.empty(3)
    for _ in range(_MAX_ITERATIONS):
        jacobian, residuals, variances, offsets = _linearise(
            grid, lines, points, pose, width, lever
        )
        close = np.flatnonzero(np.abs(residuals) < width + _INLIER_DISTANCE_M)
        axes, kinds = classify_directions(jacobian, offsets, close, lever)
        used = kinds < (WEAK if has_wheels else DEGENERATE)
        weights = geman_mcclure_weights(residuals, variances, width) / _STD_INFLATION**2
        information, gradient = _normal_equations(jacobian, residuals, weights, axes, used)

        error[0], error[1] = pose[0] - prior_pose[0], pose[1] - prior_pose[1]
        error[2] = ((pose[2] - prior_pose[2] + math.pi) % (2 * math.pi) - math.pi) * lever
        extra, pull = prior_terms(error, prior_covariance)
        system = invert_spd(product(product(axes, information), axes.T.copy()) + extra)
        step = product(system, product(axes, gradient) + pull)
        for k in range(3):
            pose[k] -= step[k, 0] / (lever if k == 2 else 1.0)
        size = math.sqrt(step[0, 0] ** 2 + step[1, 0] ** 2 + step[2, 0] ** 2)
        if size < 0.05 * _RANGE_STD_M and width == 2 * _RANGE_STD_M:
            break
        width = max(2 * _RANGE_STD_M, min(width, max(0.4 * width, 1.5 * size)))
    return axes, kinds, information, residuals


@jit
def _normal_equations(
    jacobian: Array, residuals: Array, weights: Array, axes: Array, used: Array
) -> tuple[Array, Array]:
    """The information matrix and the gradient along the axes that are used."""
    rows, information, gradient = product(jacobian, axes), np.zeros((3, 3)), np.zeros((3, 1))
    for i in range(len(rows)):
        for j in range(3):
            gradient[j, 0] += used[j] * weights[i] * rows[i, j] * residuals[i]
            for k in range(3):
                information[j, k] += used[j] * used[k] * weights[i] * rows[i, j] * rows[i, k]
    return information, gradient


@jit
def _linearise(
    grid: VoxelHash, lines: Array, points: Array, pose: Array, width: float, lever: float
) -> tuple[Array, Array, Array, Array]:
    """Per point near a line: its Jacobian, distance, variance, and offset from the scanner."""
    jacobian, offsets = np.empty((len(points), 3)), np.empty((len(points), 2))
    residuals, variances = np.empty(len(points)), np.empty(len(points))
    radius = max(2 * width, _MIN_SEARCH_RADIUS_M)
    cosine, sine, found, count = math.cos(pose[2]), math.sin(pose[2]), np.empty(2048, np.int64), 0
    for i in range(len(points)):
        x = cosine * points[i, 0] - sine * points[i, 1]
        y = sine * points[i, 0] + cosine * points[i, 1]
        nearest = nearest_in_plane(grid, x + pose[0], y + pose[1], radius)
        if nearest < 0:
            continue
        if lines[nearest, 2] < 0:
            _fit_line(grid, grid.points[nearest], found, lines[nearest])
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
def _normals(grid: VoxelHash, points: Array) -> Array:
    lines, found = np.empty((len(points), 3)), np.empty(2048, np.int64)
    for i in range(len(points)):
        _fit_line(grid, points[i], found, lines[i])
    return lines[:, :2]


@jit
def _fit_line(grid: VoxelHash, point: Array, found: Array, line: Array) -> None:
    """Writes its normal and the variance across it. A lone point gets no normal."""
    points, count = grid.points, 0
    for radius in _LINE_RADIUS_M, 2.5 * _LINE_RADIUS_M:  # far walls are sampled sparsely
        count = radius_search(grid, point[0], point[1], 0.0, radius, found)
        if count >= 4:
            break
    mx = my = xx = xy = yy = 0.0
    for k in range(count):
        x, y = points[found[k], 0] - point[0], points[found[k], 1] - point[1]
        mx, my = mx + x / count, my + y / count
        xx, xy, yy = xx + x * x / count, xy + x * y / count, yy + y * y / count
    xx, xy, yy = xx - mx * mx, xy - mx * my, yy - my * my
    angle, usable = 0.5 * math.atan2(2 * xy, xx - yy), count >= 3
    line[0], line[1] = -math.sin(angle) * usable, math.cos(angle) * usable
    line[2] = max((xx + yy) / 2 - math.sqrt(((xx - yy) / 2) ** 2 + xy * xy), 0.0)
