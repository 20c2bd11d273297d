"""Lower bounds on a scan's truncated distance loss, for boxes of planar poses in a fixed map.

Lengths are in cells. A box of level `l` is `2**l` cells wide, and has one interval of headings.
From level 0 up, a point's bound is one byte of a table of window minima. Below level 0 it is the
interpolated distance, less how far the point can move.
"""

import math
from typing import Any, NamedTuple

import cv2
import numpy as np

from gtm_core.estimators.distance_field import distance_transform
from gtm_core.geometry import Array
from gtm_core.runtime.jit import fast_jit, inlined, jit
from gtm_core.runtime.simd import BLOCK, sum_blocks

TOP_LEVEL = 4
MAX_POINTS = 256  # so that the sum of their bytes fits 16 bits
_PHASES = 4  # offsets of a window along each axis; with more, the windows would be tighter
_SUBCELLS = 64  # the transform is rounded down to this part of a cell
_RANGE_BOXES = 4  # a byte reaches this many widths of its box beyond the threshold
_ROUNDING_CELLS = 1e-3  # far above all rounding in float64
_PHASE_BITS, _ROWS, _COLUMNS, _PADDING, _START = range(5)


class DistancePyramid(NamedTuple):
    """The loss is defined by `distances`, interpolated bilinearly and truncated at the threshold.

    Beyond the grid, a distance grows with the distance from its edge.
    """

    distances: Array  # bytes by layer, y and x, rounded up, in the scale of level 0
    minima: Array  # bytes by level, layer, phase in y and x, and window in y and x; rounded down
    layouts: Array  # of `minima`, by level
    scales: Array  # bytes per cell, by level
    threshold: float


def build_pyramid(masks: list[Array], threshold: float) -> DistancePyramid:
    """Each mask gives a layer, of the distances to its cells."""
    widths = 2 ** np.arange(TOP_LEVEL + 1)
    scales = 255 / (threshold + _RANGE_BOXES * widths)
    phases = np.minimum(widths, _PHASES)
    # A block that leaves its table reads other bytes. That is sound, as the padding puts all its
    # points farther from the grid than any byte can say.
    padding = (np.ceil(255 / scales / widths).astype(int) + BLOCK + 3) * widths
    rows, columns = ((count + 2 * padding) // widths + 1 for count in masks[0].shape)
    starts = np.cumsum([0, *(len(masks) * phases**2 * rows * columns)])
    layouts = np.column_stack([np.log2(phases).astype(int), rows, columns, padding, starts[:-1]])
    distances = np.empty((len(masks), *masks[0].shape), np.uint8)
    minima = np.zeros(starts[-1] + BLOCK * columns[0], np.uint8)

    # One buffer serves all levels, as a large map's would otherwise double the peak memory.
    exact, buffer = (
        np.empty(masks[0].shape, np.uint16),
        np.empty((rows * columns * widths**2).max(), np.uint8),
    )
    for layer, mask in enumerate(masks):
        distance_transform(np.ascontiguousarray(mask), float(_SUBCELLS), exact)
        _quantise(exact, scales[0] / _SUBCELLS, True, 0, distances[layer])
        for level, (width, count) in enumerate(zip(widths, phases, strict=True)):
            grid = buffer[: rows[level] * columns[level] * width**2].reshape(
                rows[level] * width, -1
            )
            _quantise(exact, scales[level] / _SUBCELLS, False, padding[level], grid)
            # A bilinear patch is least at a corner, so the corners around a window bound it.
            spacing = width // count
            cv2.erode(grid, np.ones((width + spacing + 1,) * 2, np.uint8), grid, anchor=(0, 0))
            tables = minima[starts[level] : starts[level + 1]]
            tables = tables.reshape(len(masks), count, count, rows[level], columns[level])
            for y, x in np.ndindex(count, count):
                tables[layer, y, x] = grid[y * spacing :: width, x * spacing :: width]
    return DistancePyramid(distances, minima, layouts, scales, float(threshold))


@jit
def _quantise(exact: Array, scale: float, round_up: bool, padding: int, out: Array) -> None:
    """Into bytes, with the edge repeated as padding."""
    last_row, last_column = exact.shape[0] - 1, exact.shape[1] - 1
    levels = np.empty(min(int(256 / scale) + 2, 2**16), np.uint8)
    for value in range(len(levels)):
        levels[value] = min(math.ceil(value * scale) if round_up else int(value * scale), 255)
    for y in range(out.shape[0]):
        row = exact[min(max(y - padding, 0), last_row)]
        for x in range(out.shape[1]):
            out[y, x] = levels[min(row[min(max(x - padding, 0), last_column)], len(levels) - 1)]


@inlined
def index_points(
    pyramid: DistancePyramid,
    level: int,
    points: Array,
    layers: Array,
    corner: Array,
    yaw: float,
    half_yaw: float,
    offsets: Array,
    slacks: Array,
) -> int:
    """Rotates the 2 x N points once for all boxes of a level that share these headings.

    Writes where each point reads for the box at `corner`, and the bytes by which the headings can
    bring it nearer. Returns how many points can still tell anything.
    """
    bits, rows, columns, padding, start = pyramid.layouts[level]
    phases, per_phase, count = 1 << bits, (1 << bits) / (1 << level), 0
    cosine, sine, l1_chord = math.cos(yaw), math.sin(yaw), half_yaw + half_yaw**2 / 2
    for i in range(points.shape[1]):
        x = cosine * points[0, i] - sine * points[1, i]
        y = sine * points[0, i] + cosine * points[1, i]
        # The interpolation changes by at most the L1 norm of a move. And its corners, where the
        # distance is exact, lie at a weighted mean square of at most 1/2 from the moved point.
        moved = min((abs(x) + abs(y)) * l1_chord, math.sqrt((x * x + y * y) * half_yaw**2 + 0.5))
        slack = math.ceil((moved + 1 / _SUBCELLS + _ROUNDING_CELLS) * pyramid.scales[level])
        u = math.floor((x + corner[0] + padding) * per_phase)
        v = math.floor((y + corner[1] + padding) * per_phase)
        table = (layers[i] * phases + (v & phases - 1)) * phases + (u & phases - 1)
        offsets[count] = start + (table * rows + (v >> bits)) * columns + (u >> bits)
        slacks[count] = min(slack, 255)
        count += slack < 255
    return count


@inlined
def bound_block(
    pyramid: DistancePyramid, level: int, offsets: Array, slacks: Array, x: Any, y: Any, sums: Array
) -> None:
    """The bounds of 4 x 4 boxes, row by row, in the level's bytes. `x` and `y` count boxes."""
    columns, cap = pyramid.layouts[level, _COLUMNS], int(pyramid.threshold * pyramid.scales[level])
    sum_blocks(pyramid.minima, y * columns + x, columns, offsets, slacks, cap, sums)


@fast_jit
def bound_small_box(
    pyramid: DistancePyramid,
    points: Array,
    layers: Array,
    centre: tuple[float, float, float],
    width: float,
    half_yaw: float,
    scratch: Array,
) -> tuple[float, float]:
    """The box's bound, and the loss at its centre. `scratch` is 5 x N."""
    (_, rows, columns), table = pyramid.distances.shape, pyramid.distances.reshape(-1)
    cosine, sine, l1_chord = math.cos(centre[2]), math.sin(centre[2]), half_yaw + half_yaw**2 / 2
    cell_per_byte, count = 1 / pyramid.scales[0], points.shape[1]
    slope = 1 + cell_per_byte + 1 / _SUBCELLS  # along each axis, with the table's rounding
    for i in range(count):  # three loops, as only the reading cannot be vectorised
        x = cosine * points[0, i] - sine * points[1, i]
        y = sine * points[0, i] + cosine * points[1, i]
        u = min(max(x + centre[0], 0.0), columns - 1.0)
        v = min(max(y + centre[1], 0.0), rows - 1.0)
        column, row = min(np.floor(u), columns - 2.0), min(np.floor(v), rows - 2.0)
        scratch[0, i] = (layers[i] * rows + row) * columns + column
        scratch[1, i], scratch[2, i] = u - column, v - row
        scratch[3, i] = (x + centre[0] - u) ** 2 + (y + centre[1] - v) ** 2
        scratch[4, i] = slope * (width + (abs(x) + abs(y)) * l1_chord) + 1e-9
    right, up = np.uint64(1), np.uint64(columns)
    for i in range(count):
        at, share = np.uint64(np.int64(scratch[0, i])), scratch[1, i]
        lower = table[at] * (1 - share) + table[at + right] * share
        upper = table[at + up] * (1 - share) + table[at + up + right] * share
        scratch[0, i] = (lower + scratch[2, i] * (upper - lower)) * cell_per_byte
    bound = loss = 0.0
    for i in range(count):
        distance = math.sqrt(scratch[0, i] ** 2 + scratch[3, i])
        loss += min(distance, pyramid.threshold)
        bound += min(max(distance - scratch[4, i], 0.0), pyramid.threshold)
    return bound, loss
