"""Follows a scan's beams through a grid, to see which of them the map explains."""

import math

import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import jit

HIT, CONFLICT, UNMAPPED, SHORT = range(4)
_MIN_STEP_CELLS = 0.5


@jit
def classify_beams(
    distances: Array, scale: float, starts: Array, ends: Array, tolerance: float, clearance: float
) -> Array:
    """Whether each beam is a HIT, a CONFLICT, UNMAPPED or SHORT.

    `distances` has the distance to a wall and to free space, in `scale` units per cell. All else is
    in cells. A wall within `clearance` of a beam's start or end does not block it.
    """
    walls, free, kinds = distances[0], distances[1], np.empty(len(ends), np.int8)
    for i in range(len(ends)):
        x, y, dx, dy = ends[i, 0], ends[i, 1], ends[i, 0] - starts[i, 0], ends[i, 1] - starts[i, 1]
        back = min(clearance / (math.sqrt(dx * dx + dy * dy) + 1e-9), 1.0)
        # The back of a mapped wall is not its face, though it lies close to that.
        is_mapped = _is_within(free, x - back * dx, y - back * dy, tolerance * scale)
        if _is_within(walls, x, y, tolerance * scale):
            kinds[i] = HIT if is_mapped else UNMAPPED
        elif _is_blocked(walls, scale, starts[i], ends[i], clearance):
            kinds[i] = CONFLICT
        else:
            kinds[i] = SHORT if is_mapped and _is_within(free, x, y, 0.0) else UNMAPPED
    return kinds


@jit
def _is_within(distances: Array, x: float, y: float, limit: float) -> bool:
    row, column = round(y), round(x)
    if 0 <= row < distances.shape[0] and 0 <= column < distances.shape[1]:
        return bool(distances[row, column] <= limit)
    return False


@jit
def _is_blocked(walls: Array, scale: float, start: Array, end: Array, clearance: float) -> bool:
    dx, dy = end[0] - start[0], end[1] - start[1]
    length, travelled = math.sqrt(dx * dx + dy * dy), clearance / 2
    while travelled < length - clearance:
        x, y = round(start[0] + dx * travelled / length), round(start[1] + dy * travelled / length)
        step = clearance  # beside the grid
        if 0 <= x < walls.shape[1] and 0 <= y < walls.shape[0]:
            if not walls[y, x]:
                return True
            step = max(walls[y, x] / scale - 1, _MIN_STEP_CELLS)
        travelled += step
    return False
