"""Follows a scan's beams through a grid, to see which of them the map explains."""

import math

from gtm_core.geometry import Array
from gtm_core.runtime.jit import jit

_MIN_STEP_CELLS = 0.5


@jit
def count_beams(
    distances: Array, scale: float, starts: Array, ends: Array, tolerance: float, clearance: float
) -> tuple[int, int, int]:
    """The beams that end on a wall, that pass through one, and that end in unknown space.

    `distances` has the distance to a wall and to free space, in `scale` units per cell. All else is
    in cells. A wall within `clearance` of a beam's start or end does not block it.
    """
    _, rows, columns = distances.shape
    hits = conflicts = unmapped = 0
    for i in range(len(ends)):
        x, y = round(ends[i, 0]), round(ends[i, 1])
        is_inside = 0 <= x < columns and 0 <= y < rows
        if is_inside and distances[0, y, x] <= tolerance * scale:
            hits += 1
        elif _is_blocked(distances[0], scale, starts[i], ends[i], clearance):
            conflicts += 1
        else:
            unmapped += not is_inside or distances[1, y, x] > 0
    return hits, conflicts, unmapped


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
