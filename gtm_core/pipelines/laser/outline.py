"""Walls as a 2-D laser sees them, and point-to-line ICP against them."""

import functools
import math

import numpy as np

from gtm_core.estimators.distance_field import DistanceField
from gtm_core.geometry import Array, planar_pose, planar_transform
from gtm_core.pipelines.lidar.icp import Alignment
from gtm_core.pipelines.lidar.voxels import Grid, build_grid, within
from gtm_core.runtime.jit import jit

FEWEST_BEAMS = 20
CELL = 0.05  # metres
_FLAT = 1e-4  # metres of height
_NEIGHBOURS = 0.2  # metres, within which points make a line
_NOISE, _ON_LINE = 0.015, 0.07  # metres
_FACING = 0.6  # the cosine between a wall's normal and its motion, for it to hold a direction
_HOLDERS = 4  # points that must do so
_OPTIMISM = 2.0  # neighbouring points err alike, so the fit overrates itself by this factor
_UNSEEN = 1e-3  # metres and radians of a step out of the plane
_IN_PLANE = np.ix_([0, 1, 5], [0, 1, 5])
_MOST_CELLS = 2000  # along a side of the field


def is_flat(points: Array) -> bool:
    return not len(points) or bool(
        np.ptp(points[:: len(points) // 64 + 1, 2]) < _FLAT and np.ptp(points[:, 2]) < _FLAT
    )


class Outline:
    """Takes N x 3 points with a z of zero."""

    def __init__(self, points: Array) -> None:
        self._grid = build_grid(points, 2 * _NEIGHBOURS)[0]
        self.points, self._lines = self._grid.points, np.full((len(points), 3), -1.0)

    @functools.cached_property
    def field(self) -> DistanceField:
        extent = float(np.ptp(self.points, axis=0).max())
        return DistanceField.around(self.points[:, :2], max(CELL, extent / _MOST_CELLS))

    def align(self, points: Array, start: Array, reach: float) -> Alignment:
        """`reach` is how many metres it may be off at first. An open direction keeps its start."""
        pose, width = planar_pose(start), reach
        radius = math.sqrt(np.mean(points[:, 0] ** 2 + points[:, 1] ** 2)) + CELL
        units = np.array([1, 1, 1 / radius])  # a turn counts by how far it moves the points
        for _ in range(20):
            rows, errors, variances = _pair(self._grid, self._lines, points, pose, width, radius)
            close = np.abs(errors) < width + _ON_LINE
            held, free = _directions(rows[close])
            scales = width**2 + 4 * variances
            weights = (scales / (scales + errors**2)) ** 2 / (variances + 0.25 * width**2)
            reduced = rows @ held
            covariance = np.linalg.inv(reduced.T * weights @ reduced + np.eye(held.shape[1]))
            step = -held @ covariance @ (reduced.T @ (weights * errors))
            pose, size = pose + step * units, math.sqrt(step @ step)
            if size < 0.05 * _NOISE and width == 2 * _NOISE:
                break
            width = max(2 * _NOISE, min(width, max(0.4 * width, 1.5 * size)))
        result = planar_transform(*pose)
        to_scan = result[:3, :3].T * units
        planar = held @ covariance @ held.T * _OPTIMISM**2 + free @ free.T * radius**2
        covariance = np.eye(6) * _UNSEEN**2
        covariance[_IN_PLANE] = to_scan @ planar @ to_scan.T
        fitting = np.count_nonzero(np.abs(errors) < _ON_LINE) / len(points)
        return Alignment(result, covariance, len(errors) / len(points), fitting, free.shape[1])


def _directions(rows: Array) -> tuple[Array, Array]:
    """Bases of the directions that enough walls really face, and of the others."""
    _, vectors = np.linalg.eigh(rows.T @ rows)
    held = np.count_nonzero(np.abs(rows @ vectors) > _FACING, axis=0) >= _HOLDERS
    return vectors[:, held], vectors[:, ~held]


@jit
def _pair(
    grid: Grid, lines: Array, points: Array, pose: Array, width: float, radius: float
) -> tuple[Array, Array, Array]:
    """For each point near a line: the slopes of its distance, that distance, and its variance."""
    rows, errors, variances = (
        np.empty((len(points), 3)),
        np.empty(len(points)),
        np.empty(len(points)),
    )
    cosine, sine, found, count = math.cos(pose[2]), math.sin(pose[2]), np.empty(2048, np.int64), 0
    for i in range(len(points)):
        x = cosine * points[i, 0] - sine * points[i, 1]
        y = sine * points[i, 0] + cosine * points[i, 1]
        nearest, least = -1, np.inf
        for k in range(within(grid, x + pose[0], y + pose[1], 0.0, max(2 * width, 0.15), found)):
            square = (grid.points[found[k], 0] - x - pose[0]) ** 2
            square += (grid.points[found[k], 1] - y - pose[1]) ** 2
            if square < least:
                nearest, least = found[k], square
        if nearest < 0:
            continue
        if lines[nearest, 2] < 0:
            _fit_line(grid, nearest, found, lines)
        nx, ny = lines[nearest, 0], lines[nearest, 1]
        rows[count, 0], rows[count, 1], rows[count, 2] = nx, ny, (x * ny - y * nx) / radius
        errors[count] = nx * (x + pose[0] - grid.points[nearest, 0])
        errors[count] += ny * (y + pose[1] - grid.points[nearest, 1])
        variances[count] = _NOISE**2 + lines[nearest, 2]
        count += nx != 0 or ny != 0
    return rows[:count], errors[:count], variances[:count]


@jit
def _fit_line(grid: Grid, i: int, found: Array, lines: Array) -> None:
    """Writes its normal and the variance across it. A lone point gets no normal."""
    points, count = grid.points, 0
    for radius in _NEIGHBOURS, 2.5 * _NEIGHBOURS:  # far walls are sampled thinly
        count = within(grid, points[i, 0], points[i, 1], 0.0, radius, found)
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
