"""The whole pose of matched points when z is up in both sets: `r = |Rz(yaw) p + t - q|`.

The variables are yaw and the three of `t`.
"""

import math

import numpy as np

from gtm_core.geometry import Array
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
    SeparableProblem,
)

_X, _Y, _TO_X, _TO_Y, _RISE, _RANGE = range(6)


def level_problem(source: Array, target: Array, threshold: float) -> EnclosedProblem:
    """The domain is the full turn, and every `t` that leaves any match an inlier."""
    ranges, rises = np.hypot(source[:, 0], source[:, 1]), target[:, 2] - source[:, 2]
    terms = np.array([*source.T[:2], *target.T[:2], rises, ranges], order="C")
    reach = np.array([ranges, ranges, 0 * ranges]) + threshold
    shifts = terms[_TO_X:_RANGE]
    domain = np.column_stack([(shifts - reach).min(axis=1), (shifts + reach).max(axis=1)])
    domain = np.nextafter(np.vstack([[-math.pi, math.pi], domain]), [-np.inf, np.inf])
    strides = np.array([1 / max(float(ranges.mean()), threshold), 1, 1, 1])
    return EnclosedProblem(terms, domain, 1, Norm.L1, _enclose, strides=strides)


def separable(problem: EnclosedProblem) -> SeparableProblem:
    return SeparableProblem(problem.terms, problem.domain, 3, Norm.L2, _inner, _outer)


def _enclose(terms: Array, box: Array, out: Array, _: Array) -> None:
    """The range is that of the distance. The linear part is the offset's projection on its
    direction at the centre, which never exceeds the distance.
    """
    tx, ty, tz = box[CENTRE, 1], box[CENTRE, 2], box[CENTRE, 3]
    turn, wx, wy, wz = box[HALF, 0], box[HALF, 1], box[HALF, 2], box[HALF, 3]
    cosine, sine = math.cos(box[CENTRE, 0]), math.sin(box[CENTRE, 0])
    swing, sag = min(turn, 1.0), min(0.5 * turn * turn, 2.0)  # at least |sin| and 1 - cos
    bend = 0.5 * turn * turn  # at least the arc's distance from its tangent
    size = abs(tx) + abs(ty) + abs(tz) + wx + wy + wz
    for i in range(terms.shape[1]):
        x = cosine * terms[_X, i] - sine * terms[_Y, i]
        y = sine * terms[_X, i] + cosine * terms[_Y, i]
        ex, ey, ez = x + tx - terms[_TO_X, i], y + ty - terms[_TO_Y, i], tz - terms[_RISE, i]
        sx, sy = wx + abs(y) * swing + abs(x) * sag, wy + abs(x) * swing + abs(y) * sag
        value = math.sqrt(ex * ex + ey * ey + ez * ez)
        near = max(abs(ex) - sx, 0.0) ** 2 + max(abs(ey) - sy, 0.0) ** 2
        near += max(abs(ez) - wz, 0.0) ** 2
        rounding = ROUNDING * (size + value + 16 * terms[_RANGE, i])
        share = 1 / (value + 1e-150)  # squares underflow below that
        out[0, VALUE, i] = value
        out[0, LOW, i] = max(math.sqrt(near) - rounding, 0.0)
        out[0, HIGH, i] = value + sx + sy + wz + rounding
        out[0, REMAINDER, i] = terms[_RANGE, i] * bend + rounding
        out[0, SLOPE, i] = (ey * x - ex * y) * share * turn
        out[0, SLOPE + 1, i], out[0, SLOPE + 2, i] = ex * share * wx, ey * share * wy
        out[0, SLOPE + 3, i] = ez * share * wz


def _inner(terms: Array, box: Array, out: Array) -> None:
    cosine, sine = math.cos(box[CENTRE, 0]), math.sin(box[CENTRE, 0])
    for i in range(terms.shape[1]):
        out[0, VALUE, i] = cosine * terms[_X, i] - sine * terms[_Y, i]
        out[1, VALUE, i] = sine * terms[_X, i] + cosine * terms[_Y, i]
        out[2, VALUE, i] = 0.0


def _outer(terms: Array, box: Array, out: Array) -> None:
    for axis in range(3):
        centre, half = box[CENTRE, 1 + axis], box[HALF, 1 + axis]
        for i in range(terms.shape[1]):
            offset = centre - terms[_TO_X + axis, i]
            out[axis, LOW, i], out[axis, HIGH, i] = offset - half, offset + half
