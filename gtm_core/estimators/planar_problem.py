"""The paper's TL-1: the epipolar residual of a camera that rotates about its y axis.

With yaw `a` and heading `b` of the translation, `r = h(a - b) + g(b)`, where each of `h` and `g`
is `p sin + q cos`. The certified search branches on yaw and heading, because the loss has a long
valley along the heading. The paper's search keeps its own variables, `a - b` and `b`.
"""

import math
from itertools import pairwise, product
from typing import Any

import numpy as np

from gtm_core.estimators.epipolar import rotated_ray
from gtm_core.estimators.gauss_newton import rotate_in_place
from gtm_core.geometry import Array
from gtm_core.runtime.jit import helper, jit
from gtm_core.search.engine import Certificate, Limits, search
from gtm_core.search.fused import (
    MAGNITUDE,
    THRESHOLD,
    Pair,
    Totals,
    add_derivative,
    add_term,
    relative_rounding,
    store_derivative,
)
from gtm_core.search.methods import Method
from gtm_core.search.problem import (
    CENTRE,
    HALF_WIDTH,
    HIGH,
    JACOBIAN,
    LOW,
    REMAINDER,
    VALUE,
    EnclosedProblem,
    Norm,
    SeparableProblem,
)

LEVEL = np.eye(3)  # the `R_level_camera` of a level camera
# Reversing the translation only flips the residual's sign, so half the headings suffice.
_DOMAIN = np.nextafter([[-np.pi, np.pi], [-np.pi / 2, np.pi / 2]], [-np.inf, np.inf])
# Boxes of 30 degrees. The bounds over larger ones are too loose to discard any.
_YAWS = np.linspace(_DOMAIN[0, 0], _DOMAIN[0, 1], 13)
_HEADINGS = np.linspace(_DOMAIN[1, 0], _DOMAIN[1, 1], 7)
_PARTITION = np.array(list(product(pairwise(_YAWS), pairwise(_HEADINGS))))


@jit
def planar_terms(points: Array, R_level_camera: Array) -> Array:
    """The coefficients of `h` and `g`, from 4 x N matches. The level frame's y axis points down."""
    terms = np.empty(points.shape)
    for i in range(points.shape[1]):
        x0, y0, z0 = rotated_ray(R_level_camera, points[0, i], points[1, i])
        x1, y1, z1 = rotated_ray(R_level_camera, points[2, i], points[3, i])
        terms[0, i], terms[1, i], terms[2, i], terms[3, i] = y1 * z0, y1 * x0, z1 * y0, -x1 * y0
    return terms


@jit
def planar_pose(yaw: float, heading: float, R_level_camera: Array) -> tuple[Array, Array]:
    """The rotation and the translation's basis, as in epipolar.py, in the camera's frame."""
    rotation, basis = np.empty((3, 3)), np.empty((3, 3))
    for i in range(3):
        for j in range(3):
            rotation[i, j], basis[i, j] = i == j, R_level_camera[j, i]
    x, y, z = R_level_camera[1, 0], R_level_camera[1, 1], R_level_camera[1, 2]
    rotate_in_place(rotation, yaw * x, yaw * y, yaw * z)
    rotate_in_place(basis, heading * x, heading * y, heading * z)
    return rotation, basis


def planar_residuals(terms: Array, yaw: float, heading: float) -> Array:
    angle = yaw - heading
    weights = np.array([math.sin(angle), math.cos(angle), math.sin(heading), math.cos(heading)])
    return weights @ terms


def planar_problem(terms: Array, method: Method) -> EnclosedProblem | SeparableProblem:
    if method == "direct":
        return SeparableProblem(terms, _DOMAIN, 1, Norm.L1, _inner, _outer)
    return EnclosedProblem(terms, _DOMAIN, 1, Norm.L1, _enclose, fused=_bound, partition=_PARTITION)


def search_planar(
    terms: Array, threshold: float, method: Method, limits: Limits
) -> tuple[float, float, Certificate]:
    """The yaw and heading of least loss."""
    (first, heading), certificate = search(planar_problem(terms, method), threshold, limits)
    return first + heading if method == "direct" else first, heading, certificate


@helper
def _box_factors(terms: Array, box: Array) -> tuple[Any, Any, Any]:
    """Uses the residual's exact expansion in the offsets `u` of yaw and `v` of heading:

        r cos v + (g' - h') sin v + h' sin u
        + h' ((cos v - 1) sin u - (cos u - 1) sin v) + h ((cos u - 1) cos v + sin u sin v)

    The first line gives the linear model, in `sin u` and `sin v`. The rest is bounded by
    `|sin x| <= |x|` and by the versine `1 - cos x <= x^2 / 2`.

    Rounding: r, h and their derivatives are sums of up to four products. They take 6 roundings, and
    their majorant is the term's magnitude. An end of the interval adds r, five of them times a
    weight (2 more roundings), and the allowance (6 more for that sum). That makes 14 roundings, of
    the magnitude times one plus the weights.
    """
    heading, angle = box[CENTRE, 1], box[CENTRE, 0] - box[CENTRE, 1]
    sin_u, sin_v = min(box[HALF_WIDTH, 0], 1.0), min(box[HALF_WIDTH, 1], 1.0)
    versine_u = min(0.5 * box[HALF_WIDTH, 0] * box[HALF_WIDTH, 0], 2.0)
    versine_v = min(0.5 * box[HALF_WIDTH, 1] * box[HALF_WIDTH, 1], 2.0)
    h_weight, dh_weight = versine_u + sin_u * sin_v, versine_v * sin_u + versine_u * sin_v
    rounding = relative_rounding(terms) * (1 + sin_u + sin_v + versine_v + h_weight + dh_weight)
    real = terms.dtype.type
    return (
        (
            real(math.sin(angle)),
            real(math.cos(angle)),
            real(math.sin(heading)),
            real(math.cos(heading)),
        ),
        (real(sin_u), real(sin_v)),
        (real(versine_v), real(h_weight), real(dh_weight), real(rounding)),
    )


@helper
def _enclose_term(
    terms: Array, i: int, magnitude: float, factors: Any
) -> tuple[float, float, float, Pair]:
    """The residual, its radius, its remainder, and its derivatives by yaw and heading."""
    (sin_angle, cos_angle, sin_heading, cos_heading), (sin_u, sin_v), weights = factors
    h = terms[0, i] * sin_angle + terms[1, i] * cos_angle
    dh = terms[0, i] * cos_angle - terms[1, i] * sin_angle
    value = h + terms[2, i] * sin_heading + terms[3, i] * cos_heading
    d_heading = terms[2, i] * cos_heading - terms[3, i] * sin_heading - dh
    remainder = abs(value) * weights[0] + abs(h) * weights[1] + abs(dh) * weights[2]
    remainder += magnitude * weights[3]
    return value, abs(dh) * sin_u + abs(d_heading) * sin_v + remainder, remainder, (dh, d_heading)


def _enclose(terms: Array, box: Array, out: Array, _: Array) -> None:
    factors = _box_factors(terms, box)
    sin_u, sin_v = factors[1]
    for i in range(terms.shape[1]):
        magnitude = abs(terms[0, i]) + abs(terms[1, i]) + abs(terms[2, i]) + abs(terms[3, i])
        value, radius, remainder, (d_yaw, d_heading) = _enclose_term(terms, i, magnitude, factors)
        out[0, VALUE, i], out[0, LOW, i], out[0, HIGH, i] = value, value - radius, value + radius
        out[0, REMAINDER, i] = remainder
        out[0, JACOBIAN, i], out[0, JACOBIAN + 1, i] = d_yaw * sin_u, d_heading * sin_v


def _bound(terms: Array, _: Array, box: Array, per_variable: Array, cache: Array) -> Totals:
    factors, zero = _box_factors(terms, box), terms.dtype.type(0)
    totals = zero, zero, zero, zero
    yaw = heading = zero, zero
    for i in range(terms.shape[1]):
        value, radius, remainder, derivatives = _enclose_term(
            terms, i, terms[MAGNITUDE, i], factors
        )
        enclosure = abs(value), abs(value) - radius, abs(value) + radius, remainder
        totals, chord = add_term(totals, enclosure, terms[THRESHOLD, i])
        yaw = add_derivative(yaw, chord, value, derivatives[0])
        heading = add_derivative(heading, chord, value, derivatives[1])
    store_derivative(per_variable, 0, yaw, factors[1][0])
    store_derivative(per_variable, 1, heading, factors[1][1])
    return totals


def _inner(terms: Array, box: Array, out: Array) -> None:
    sine, cosine = math.sin(box[CENTRE, 0]), math.cos(box[CENTRE, 0])
    for i in range(terms.shape[1]):
        out[0, VALUE, i] = terms[0, i] * sine + terms[1, i] * cosine


def _outer(terms: Array, box: Array, out: Array) -> None:
    """The exact range of `g`: its values at the ends, or its amplitude where it peaks between."""
    sine, cosine = math.sin(box[CENTRE, 1]), math.cos(box[CENTRE, 1])
    sin_half, cos_half = math.sin(box[HALF_WIDTH, 1]), math.cos(box[HALF_WIDTH, 1])
    for i in range(terms.shape[1]):
        g = terms[2, i] * sine + terms[3, i] * cosine
        variation = abs(terms[2, i] * cosine - terms[3, i] * sine) * sin_half
        amplitude = math.sqrt(terms[2, i] ** 2 + terms[3, i] ** 2)
        out[0, LOW, i] = -amplitude if -g > amplitude * cos_half else g * cos_half - variation
        out[0, HIGH, i] = amplitude if g > amplitude * cos_half else g * cos_half + variation
