"""The 4-DoF pose between gravity-aligned matched points: `r = |Rz(yaw) p + t - q|`.

The variables are yaw and the three components of `t`.
"""

import math

import numpy as np

from gtm_core.geometry import Array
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
    SeparableProblem,
)

_X, _Y, _TARGET_X, _TARGET_Y, _DELTA_Z, _RANGE = range(6)


def gravity_aligned_problem(source: Array, target: Array, threshold: float) -> EnclosedProblem:
    """The domain holds every yaw, and every `t` for which any match can be an inlier."""
    ranges, delta_z = np.hypot(source[:, 0], source[:, 1]), target[:, 2] - source[:, 2]
    terms = np.array([*source.T[:2], *target.T[:2], delta_z, ranges], order="C")
    radii = np.array([ranges, ranges, 0 * ranges]) + threshold
    centres = terms[_TARGET_X:_RANGE]
    domain = np.column_stack([(centres - radii).min(axis=1), (centres + radii).max(axis=1)])
    domain = np.nextafter(np.vstack([[-math.pi, math.pi], domain]), [-np.inf, np.inf])
    strides = np.array([1 / max(float(ranges.mean()), threshold), 1, 1, 1])
    return EnclosedProblem(terms, domain, 1, Norm.L1, _enclose, strides=strides)


def separable(problem: EnclosedProblem) -> SeparableProblem:
    return SeparableProblem(problem.terms, problem.domain, 3, Norm.L2, _inner, _outer)


def _enclose(terms: Array, box: Array, out: Array, _: Array) -> None:
    """The interval encloses the distance. The linear model is the error vector's projection on its
    direction at the centre, which never exceeds the distance.
    """
    tx, ty, tz = box[CENTRE, 1], box[CENTRE, 2], box[CENTRE, 3]
    half_yaw, wx = box[HALF_WIDTH, 0], box[HALF_WIDTH, 1]
    wy, wz = box[HALF_WIDTH, 2], box[HALF_WIDTH, 3]
    cosine, sine = math.cos(box[CENTRE, 0]), math.sin(box[CENTRE, 0])
    # Upper bounds of |sin| and 1 - cos.
    max_sine = min(half_yaw, 1.0)
    versine = min(0.5 * half_yaw * half_yaw, 2.0)
    arc_error = 0.5 * half_yaw * half_yaw  # bounds the arc's distance from its tangent
    magnitude = abs(tx) + abs(ty) + abs(tz) + wx + wy + wz
    for i in range(terms.shape[1]):
        x = cosine * terms[_X, i] - sine * terms[_Y, i]
        y = sine * terms[_X, i] + cosine * terms[_Y, i]
        ex, ey = x + tx - terms[_TARGET_X, i], y + ty - terms[_TARGET_Y, i]
        ez = tz - terms[_DELTA_Z, i]
        sx = wx + abs(y) * max_sine + abs(x) * versine
        sy = wy + abs(x) * max_sine + abs(y) * versine
        value = math.sqrt(ex * ex + ey * ey + ez * ez)
        min_square = max(abs(ex) - sx, 0.0) ** 2 + max(abs(ey) - sy, 0.0) ** 2
        min_square += max(abs(ez) - wz, 0.0) ** 2
        rounding = ROUNDING * (magnitude + value + 16 * terms[_RANGE, i])
        inverse = 1 / (value + 1e-150)  # squares underflow below that
        out[0, VALUE, i] = value
        out[0, LOW, i] = max(math.sqrt(min_square) - rounding, 0.0)
        out[0, HIGH, i] = value + sx + sy + wz + rounding
        out[0, REMAINDER, i] = terms[_RANGE, i] * arc_error + rounding
        out[0, JACOBIAN, i] = (ey * x - ex * y) * inverse * half_yaw
        out[0, JACOBIAN + 1, i], out[0, JACOBIAN + 2, i] = ex * inverse * wx, ey * inverse * wy
        out[0, JACOBIAN + 3, i] = ez * inverse * wz


def _inner(terms: Array, box: Array, out: Array) -> None:
    cosine, sine = math.cos(box[CENTRE, 0]), math.sin(box[CENTRE, 0])
    for i in range(terms.shape[1]):
        out[0, VALUE, i] = cosine * terms[_X, i] - sine * terms[_Y, i]
        out[1, VALUE, i] = sine * terms[_X, i] + cosine * terms[_Y, i]
        out[2, VALUE, i] = 0.0


def _outer(terms: Array, box: Array, out: Array) -> None:
    for axis in range(3):
        centre, half = box[CENTRE, 1 + axis], box[HALF_WIDTH, 1 + axis]
        for i in range(terms.shape[1]):
            offset = centre - terms[_TARGET_X + axis, i]
            out[axis, LOW, i], out[axis, HIGH, i] = offset - half, offset + half
