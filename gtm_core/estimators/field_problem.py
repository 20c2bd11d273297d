"""The planar pose of points in a map, with no matches: a residual is a point's distance field.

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
    HALF,
    HIGH,
    LOW,
    REMAINDER,
    ROUNDING,
    SLOPE,
    VALUE,
    EnclosedProblem,
    Norm,
)

_RANGE, _LAYER, _CELL = 2, 3, 4  # the rows after x and y
_WIDE = 3.0  # cells of half width, from which a box needs no interpolation
_STORED = 1.001  # covers the rounding of the table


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
        result[i] = _distance(
            table, np.uint64(terms[_LAYER, i]), x, y, terms[_CELL, i], 1 / terms[_CELL, i]
        )
    return result


@inlined
def _distance(table: Array, layer: Any, x: float, y: float, cell: float, per_cell: float) -> float:
    u, v = x * per_cell, y * per_cell
    p, q = min(max(u, 0.0), table.shape[2] - 1.0), min(max(v, 0.0), table.shape[1] - 1.0)
    j, k = np.uint64(min(p, table.shape[2] - 2.0)), np.uint64(min(q, table.shape[1] - 2.0))
    right, up, one = p - j, q - k, np.uint64(1)
    lower = table[layer, k, j] * (1 - right) + table[layer, k, j + one] * right
    upper = table[layer, k + one, j] * (1 - right) + table[layer, k + one, j + one] * right
    inside = lower + up * (upper - lower)
    return math.sqrt(inside * inside + ((u - p) ** 2 + (v - q) ** 2) * cell * cell)


def _enclose(terms: Array, box: Array, out: Array, table: Array) -> None:
    """A distance changes by no more than the point moves.

    The interpolation lies within half a cell's diagonal of the true distance, which costs a whole
    diagonal. It also changes by no more than the moves along x and y together, which is the
    better bound in a small box.
    """
    if not terms.shape[1]:
        return
    cell, tx, ty, turn = terms[_CELL, 0], box[CENTRE, 0], box[CENTRE, 1], box[HALF, 2]
    cosine, sine, per_cell = math.cos(box[CENTRE, 2]), math.sin(box[CENTRE, 2]), 1 / cell
    straight = math.sqrt(box[HALF, 0] ** 2 + box[HALF, 1] ** 2) + math.sqrt(2.0) * cell
    chord, both = min(turn, 2.0), box[HALF, 0] + box[HALF, 1]
    swing = min(turn, 1.0) + min(0.5 * turn * turn, 2.0)  # at least |sin| + 1 - cos
    if both > _WIDE * cell:
        return _enclose_roughly(terms, tx, ty, cosine, sine, straight, chord, out, table)
    for i in range(terms.shape[1]):
        x = cosine * terms[0, i] - sine * terms[1, i]
        y = sine * terms[0, i] + cosine * terms[1, i]
        value = _distance(table, np.uint64(terms[_LAYER, i]), x + tx, y + ty, cell, per_cell)
        slack = _STORED * min(straight + terms[_RANGE, i] * chord, both + (abs(x) + abs(y)) * swing)
        slack += ROUNDING * (terms[_RANGE, i] + abs(tx) + abs(ty) + value + cell)
        out[0, VALUE, i], out[0, REMAINDER, i] = value, slack
        out[0, LOW, i], out[0, HIGH, i] = max(value - slack, 0.0), value + slack
        out[0, SLOPE, i] = out[0, SLOPE + 1, i] = out[0, SLOPE + 2, i] = 0.0


@inlined
def _enclose_roughly(
    terms: Array,
    tx: float,
    ty: float,
    cosine: float,
    sine: float,
    straight: float,
    chord: float,
    out: Array,
    table: Array,
) -> None:
    """By the nearest cell, which is as close to the true distance."""
    cell, (_, height, width), count = terms[_CELL, 0], table.shape, terms.shape[1]
    values, beyond, flat, per_cell = out[0, VALUE], out[0, LOW], table.reshape(-1), 1 / cell
    for i in range(count):
        u = (cosine * terms[0, i] - sine * terms[1, i] + tx) * per_cell
        v = (sine * terms[0, i] + cosine * terms[1, i] + ty) * per_cell
        p, q = min(max(u, 0.0), width - 1.0), min(max(v, 0.0), height - 1.0)
        values[i] = (terms[_LAYER, i] * height + np.rint(q)) * width + np.rint(p)
        beyond[i] = ((u - p) ** 2 + (v - q) ** 2) * cell * cell
    for i in range(count):
        values[i] = flat[np.uint32(values[i])]
    for i in range(count):
        values[i] = math.sqrt(values[i] ** 2 + beyond[i])
        slack = _STORED * (straight + terms[_RANGE, i] * chord)
        out[0, LOW, i], out[0, HIGH, i] = max(values[i] - slack, 0.0), values[i] + slack
        out[0, REMAINDER, i] = slack
    for row in range(SLOPE, SLOPE + 3):
        for i in range(count):
            out[0, row, i] = 0.0
