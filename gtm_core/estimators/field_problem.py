"""2-D scan matching without correspondences: a residual is the distance field at a scan point.

The field is interpolated bilinearly, and beyond the grid it grows with the distance from its edge.
The variables are x and y from the field's origin, and yaw.
"""

import math
from typing import Any

import numpy as np

from gtm_core.estimators.distance_field import DistanceField
from gtm_core.geometry import Array
from gtm_core.runtime.jit import fast_jit, inlined
from gtm_core.search.problem import (
    CENTRE,
    HALF_WIDTH,
    HIGH,
    JACOBIAN,
    LOW,
    REMAINDER,
    ROUNDING,
    VALUE,
    EnclosedProblem,
    Norm,
)

_RANGE, _LAYER, _CELL = 2, 3, 4  # the rows after x and y
_WIDE_BOX_CELLS = 3.0  # a box with a larger half-width needs no interpolation
_TABLE_ROUNDING = 1.001  # covers the table's rounding to float32


def field_problem(
    field: DistanceField, points: Array, domain: Array, layers: Array | int = 0
) -> EnclosedProblem:
    ranges = np.hypot(*points.T)
    terms = np.array(np.broadcast_arrays(*points.T, ranges, layers, field.cell), float, order="C")
    strides = np.array([1, 1, 1 / max(float(ranges.mean()), field.cell)])
    return EnclosedProblem(terms, domain, 1, Norm.L1, _enclose, table=field.table, strides=strides)


@fast_jit
def field_residuals(terms: Array, table: Array, pose: Array) -> Array:
    cosine, sine, result = math.cos(pose[2]), math.sin(pose[2]), np.empty(terms.shape[1])
    for i in range(len(result)):
        x = cosine * terms[0, i] - sine * terms[1, i] + pose[0]
        y = sine * terms[0, i] + cosine * terms[1, i] + pose[1]
        layer, cell = np.uint64(terms[_LAYER, i]), terms[_CELL, i]
        result[i] = _interpolate(table, layer, x, y, cell, 1 / cell)
    return result


@inlined
def _interpolate(
    table: Array, layer: Any, x: float, y: float, cell: float, per_cell: float
) -> float:
    u, v = x * per_cell, y * per_cell
    p, q = min(max(u, 0.0), table.shape[2] - 1.0), min(max(v, 0.0), table.shape[1] - 1.0)
    j, k = np.uint64(min(p, table.shape[2] - 2.0)), np.uint64(min(q, table.shape[1] - 2.0))
    right, up, one = p - j, q - k, np.uint64(1)
    lower = table[layer, k, j] * (1 - right) + table[layer, k, j + one] * right
    upper = table[layer, k + one, j] * (1 - right) + table[layer, k + one, j + one] * right
    inside = lower + up * (upper - lower)
    return math.sqrt(inside * inside + ((u - p) ** 2 + (v - q) ** 2) * cell * cell)


def _enclose(terms: Array, box: Array, out: Array, table: Array) -> None:
    """A distance is 1-Lipschitz: it changes by no more than the point moves.

    The interpolation lies within half a cell's diagonal of the true distance, so that bound is
    widened by a whole diagonal. The interpolation itself changes by no more than the L1 norm of the
    move, which is the tighter bound in a small box.
    """
    if not terms.shape[1]:
        return
    cell, tx, ty, half_yaw = terms[_CELL, 0], box[CENTRE, 0], box[CENTRE, 1], box[HALF_WIDTH, 2]
    cosine, sine, per_cell = math.cos(box[CENTRE, 2]), math.sin(box[CENTRE, 2]), 1 / cell
    l2_radius = math.sqrt(box[HALF_WIDTH, 0] ** 2 + box[HALF_WIDTH, 1] ** 2) + math.sqrt(2.0) * cell
    chord, l1_radius = min(half_yaw, 2.0), box[HALF_WIDTH, 0] + box[HALF_WIDTH, 1]
    l1_chord = min(half_yaw, 1.0) + min(0.5 * half_yaw * half_yaw, 2.0)  # at least |sin| + 1 - cos
    if l1_radius > _WIDE_BOX_CELLS * cell:
        return _enclose_by_nearest_cell(terms, tx, ty, cosine, sine, l2_radius, chord, out, table)
    for i in range(terms.shape[1]):
        x = cosine * terms[0, i] - sine * terms[1, i]
        y = sine * terms[0, i] + cosine * terms[1, i]
        value = _interpolate(table, np.uint64(terms[_LAYER, i]), x + tx, y + ty, cell, per_cell)
        l1_bound = l1_radius + (abs(x) + abs(y)) * l1_chord
        radius = _TABLE_ROUNDING * min(l2_radius + terms[_RANGE, i] * chord, l1_bound)
        radius += ROUNDING * (terms[_RANGE, i] + abs(tx) + abs(ty) + value + cell)
        out[0, VALUE, i], out[0, REMAINDER, i] = value, radius
        out[0, LOW, i], out[0, HIGH, i] = max(value - radius, 0.0), value + radius
        out[0, JACOBIAN, i] = out[0, JACOBIAN + 1, i] = out[0, JACOBIAN + 2, i] = 0.0


@inlined
def _enclose_by_nearest_cell(
    terms: Array,
    tx: float,
    ty: float,
    cosine: float,
    sine: float,
    l2_radius: float,
    chord: float,
    out: Array,
    table: Array,
) -> None:
    """Reads the nearest cell, which is also within half a diagonal of the true distance."""
    cell, (_, height, width), count = terms[_CELL, 0], table.shape, terms.shape[1]
    values, outside_squares = out[0, VALUE], out[0, LOW]
    flat, per_cell = table.reshape(-1), 1 / cell
    for i in range(count):
        u = (cosine * terms[0, i] - sine * terms[1, i] + tx) * per_cell
        v = (sine * terms[0, i] + cosine * terms[1, i] + ty) * per_cell
        p, q = min(max(u, 0.0), width - 1.0), min(max(v, 0.0), height - 1.0)
        values[i] = (terms[_LAYER, i] * height + np.rint(q)) * width + np.rint(p)
        outside_squares[i] = ((u - p) ** 2 + (v - q) ** 2) * cell * cell
    for i in range(count):
        values[i] = flat[np.uint32(values[i])]
    for i in range(count):
        values[i] = math.sqrt(values[i] ** 2 + outside_squares[i])
        radius = _TABLE_ROUNDING * (l2_radius + terms[_RANGE, i] * chord)
        out[0, LOW, i], out[0, HIGH, i] = max(values[i] - radius, 0.0), values[i] + radius
        out[0, REMAINDER, i] = radius
    for row in range(JACOBIAN, JACOBIAN + 3):
        for i in range(count):
            out[0, row, i] = 0.0
