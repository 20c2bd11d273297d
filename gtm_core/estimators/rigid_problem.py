"""The paper's TL-2. With `q = R (p + t)`, the rotation drops out of `|p + t|^2 - |q|^2`."""

from typing import Literal

import numpy as np

from gtm_core.geometry import Array
from gtm_core.search.methods import Method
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

Residual = Literal["normalised", "printed"]
_SQUARE, _SCALE = 3, 4  # the rows after the three of p: |q|^2, and the residual's scale


def rigid_terms(source: Array, target: Array, threshold: float, residual: Residual) -> Array:
    """Noise grows the printed residual by `2 |q|` per metre. Divided by that, it is in metres."""
    square = np.sum(target**2, axis=1)
    scale = (
        0.5 / np.maximum(np.sqrt(square), threshold) if residual == "normalised" else 0 * square + 1
    )
    return np.array([*source.T, square, scale])


def rigid_residuals(terms: Array, translation: Array) -> Array:
    squares = np.sum((terms[:3] + translation[:, None]) ** 2, axis=0)
    return (squares - terms[_SQUARE]) * terms[_SCALE]


def rigid_problem(terms: Array, method: Method) -> EnclosedProblem | SeparableProblem:
    """Outside the domain every residual grows outwards, so the optimum lies within it."""
    ranges = np.sqrt(terms[_SQUARE])
    domain = np.column_stack([(-terms[:3] - ranges).min(axis=1), (ranges - terms[:3]).max(axis=1)])
    terms = np.ascontiguousarray(terms)
    if method == "direct":
        return SeparableProblem(terms, domain, 1, Norm.L1, _inner, _outer)
    return EnclosedProblem(terms, domain, 1, Norm.L1, _enclose)


def _enclose(terms: Array, box: Array, out: Array, _: Array) -> None:
    """The interval is exact. The linear model omits the squared offset, from 0 to `2 remainder`."""
    cx, cy, cz = box[CENTRE, 0], box[CENTRE, 1], box[CENTRE, 2]
    wx, wy, wz = box[HALF_WIDTH, 0], box[HALF_WIDTH, 1], box[HALF_WIDTH, 2]
    remainder = 0.5 * (wx * wx + wy * wy + wz * wz)
    for i in range(terms.shape[1]):
        x, y, z = terms[0, i] + cx, terms[1, i] + cy, terms[2, i] + cz
        square, scale = terms[_SQUARE, i], terms[_SCALE, i]
        near = max(abs(x) - wx, 0.0) ** 2 + max(abs(y) - wy, 0.0) ** 2 + max(abs(z) - wz, 0.0) ** 2
        far = (abs(x) + wx) ** 2 + (abs(y) + wy) ** 2 + (abs(z) + wz) ** 2
        rounding = ROUNDING * (far + square + cx * cx + cy * cy + cz * cz)
        out[0, VALUE, i] = (x * x + y * y + z * z + remainder - square) * scale
        out[0, LOW, i] = (near - square - rounding) * scale
        out[0, HIGH, i] = (far - square + rounding) * scale
        out[0, REMAINDER, i] = (remainder + rounding) * scale
        out[0, JACOBIAN, i], out[0, JACOBIAN + 1, i] = 2 * wx * x * scale, 2 * wy * y * scale
        out[0, JACOBIAN + 2, i] = 2 * wz * z * scale


def _inner(terms: Array, box: Array, out: Array) -> None:
    centre = box[CENTRE, 0]
    for i in range(terms.shape[1]):
        out[0, VALUE, i] = (terms[0, i] + centre) ** 2 * terms[_SCALE, i]


def _outer(terms: Array, box: Array, out: Array) -> None:
    cy, cz, wy, wz = box[CENTRE, 1], box[CENTRE, 2], box[HALF_WIDTH, 1], box[HALF_WIDTH, 2]
    for i in range(terms.shape[1]):
        y, z, square = abs(terms[1, i] + cy), abs(terms[2, i] + cz), terms[_SQUARE, i]
        out[0, LOW, i] = (max(y - wy, 0.0) ** 2 + max(z - wz, 0.0) ** 2 - square) * terms[_SCALE, i]
        out[0, HIGH, i] = ((y + wy) ** 2 + (z + wz) ** 2 - square) * terms[_SCALE, i]
