"""Finds the points of a scan that lie on things that move, by free-space violations.

A static point can never lie where a beam of another scan has passed.
"""

import math
from collections import deque

import numpy as np

from gtm_core.geometry import Array, apply, inverse
from gtm_core.pipelines.scan.voxels import has_neighbour
from gtm_core.runtime.jit import jit

_KEYFRAMES = 3  # a slow mover shows only against the oldest
_SAME_POINT_M = 0.07  # within which two scans have seen the same surface
_MAX_RETREAT_M = 1.2  # by which an object is followed from the place that it has left
_MAX_SELF_RANGE_M = 1.5
_INITIAL_MASK_RANGE_M = 0.9
_MAX_INITIAL_MASK_SHARE = 0.5  # of a scan; more must be the walls of a tight space
_BIN_RAD = math.radians(1)
_MIN_WINDOW_BINS = 2  # either side of a point, so that the window holds beams on all sides


class MoverDetector:
    """Compares each keyframe with earlier ones, and keeps a mask of the robot's own parts.

    Those move in the world, but not in the scanner's frame.
    """

    def __init__(self) -> None:
        self._earlier: deque[tuple[Array, Array]] = deque(maxlen=_KEYFRAMES)  # poses and returns
        self._mask = np.zeros((0, 3))

    def restart(self) -> None:
        self._earlier.clear()

    def is_masked(self, points: Array) -> Array:
        """Also forgets the parts that are gone, such as a load that was put down."""
        if not len(self._mask):
            return np.zeros(len(points), bool)
        masked = has_neighbour(points, self._mask, _SAME_POINT_M)
        self._mask = self._mask[has_neighbour(self._mask, points[masked], _SAME_POINT_M)]
        return masked

    def add_keyframe(self, pose: Array, points: Array, detect: bool = True) -> Array:
        """Returns the points that are static, or all of them unless it is to `detect` movers."""
        if not self._earlier:  # near returns count as the robot's own, until they go away
            is_near = np.linalg.norm(points, axis=1) < _INITIAL_MASK_RANGE_M
            is_near &= is_near.mean() < _MAX_INITIAL_MASK_SHARE
            self._mask, points = points[is_near], points[~is_near]
        returns, moving = np.vstack([points, self._mask]), np.zeros(len(points), bool)
        for index in {0, len(self._earlier) - 1} if self._earlier and detect else ():
            earlier_pose, earlier = self._earlier[index]
            moved = _has_moved(returns, earlier, inverse(earlier_pose) @ pose)[: len(points)]
            near = points[moved & ~moving & (np.linalg.norm(points, axis=1) < _MAX_SELF_RANGE_M)]
            self._mask = np.vstack([self._mask, near[has_neighbour(near, earlier, _SAME_POINT_M)]])
            moving |= moved
        self._earlier.append((pose, returns))
        return points[~moving]

    def free_space_violations(self, pose: Array, points: Array) -> float:
        """The share of a scan's and the latest keyframe's points in the other's free space."""
        earlier_pose, earlier = self._earlier[-1]
        T_earlier_scan = inverse(earlier_pose) @ pose
        forward = in_free_space(apply(T_earlier_scan, points), earlier)
        backward = in_free_space(apply(inverse(T_earlier_scan), earlier), points)
        return float(np.append(forward, backward).mean())


def _has_moved(points: Array, earlier: Array, T_earlier_scan: Array) -> Array:
    """A mask of the points that were not there before, and have come from somewhere else.

    An object that approaches or crosses lies in the earlier scan's free space. One that retreats
    does not, but this scan's beams pass through the place that it has left.
    """
    from_earlier = apply(inverse(T_earlier_scan), earlier)
    vacated = from_earlier[in_free_space(from_earlier, points)]
    arrived = in_free_space(apply(T_earlier_scan, points), earlier)
    retreated = has_neighbour(points, vacated, _MAX_RETREAT_M)
    return (arrived | retreated) & ~has_neighbour(points, from_earlier, _SAME_POINT_M)


@jit
def in_free_space(points: Array, returns: Array) -> Array:
    """For each point, whether beams pass it on all sides and all end well behind it."""
    bins, first, last = np.empty((len(returns), 3)), 1 << 30, 0
    for i in range(len(returns)):
        row, column, distance = _spherical_bin(returns[i])
        bins[i, 0], bins[i, 1], bins[i, 2] = row, column, distance
        first, last = min(first, row), max(last, row)
    columns, rows = round(2 * math.pi / _BIN_RAD), max(last + 1 - first, 0)
    range_image = np.full((rows, columns), np.inf, np.float32)
    for i in range(len(returns)):
        row, column = int(bins[i, 0]) - first, int(bins[i, 1]) % columns
        range_image[row, column] = min(range_image[row, column], bins[i, 2])

    result = np.zeros(len(points), np.bool_)
    for i in range(len(points)):
        row, column, distance = _spherical_bin(points[i])
        row -= first
        window = max(_MIN_WINDOW_BINS, int(_SAME_POINT_M / (distance + _SAME_POINT_M) / _BIN_RAD))
        nearest, left, right, above, below = np.inf, False, False, False, False
        for v in range(max(row - window, 0), min(row + window + 1, rows)):
            for u in range(column - window, column + window + 1):
                beam = range_image[v, u % columns]
                if beam < np.inf:
                    nearest = min(nearest, beam)
                    left, right = left | (u >= column), right | (u <= column)
                    above, below = above | (v >= row), below | (v <= row)
        result[i] = left & right & above & below & (nearest > distance + 2 * _SAME_POINT_M)
    return result


@jit
def _spherical_bin(point: Array) -> tuple[int, int, float]:
    """The row by elevation, the column by azimuth, and the range."""
    level = math.sqrt(point[0] ** 2 + point[1] ** 2)
    elevation = math.atan2(point[2], level) if point[2] else 0.0
    azimuth = math.atan2(point[1], point[0])
    row, column = round((elevation + math.pi / 2) / _BIN_RAD), round(azimuth / _BIN_RAD)
    return row, column, math.sqrt(level**2 + point[2] ** 2)
