"""The paper's TL-2. With `q = R (p + t)`, the rotation drops out of `|p + t|^2 - |q|^2`."""

from typing import Literal

import numpy as np

from gtm_core.geometry import Array
from gtm_core.search.methods import Method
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

Residual = Literal["normalised", "printed"]
_SQUARE, _SCALE = 3, 4  # the rows after the three of p


def rigid_terms(source: Array, target: Array, threshold: float, residual: Residual) -> Array:
    """Noise grows the printed residual by `2 |q|` per metre. Divided by that, it is in metres."""
    square = np.sum(target**2, axis=1)
    scale = (
        0.5 / np.maximum(np.sqrt(square), threshold) if residual == "normalised" else 0 * square + 1
    )
    return np.array([*source.T, square, scale])


def rigid_residuals(terms: Array, shift: Array) -> Array:
    return (np.sum((terms[:3] + shift[:, None]) ** 2, axis=0) - terms[_SQUARE]) * terms[_SCALE]


def rigid_problem(terms: Array, method: Method) -> EnclosedProblem | SeparableProblem:
    """Outside the domain every residual grows outwards, so the optimum lies within it."""
    reach = np.sqrt(terms[_SQUARE])
    domain = np.column_stack([(-terms[:3] - reach).min(axis=1), (reach - terms[:3]).max(axis=1)])
    terms = np.ascontiguousarray(terms)
    if method == "direct":
        return SeparableProblem(terms, domain, 1, Norm.L1, _inner, _outer)
    return EnclosedProblem(terms, domain, 1, Norm.L1, _enclose)


def _enclose(terms: Array, box: Array, out: Array, _: Array) -> None:
    """The range is exact. The linear part misses only the offset's square, from 0 to `2 sag`."""
    cx, cy, cz = box[CENTRE, 0], box[CENTRE, 1], box[CENTRE, 2]
    wx, wy, wz = box[HALF, 0], box[HALF, 1], box[HALF, 2]
    sag = 0.5 * (wx * wx + wy * wy + wz * wz)
    for i in range(terms.shape[1]):
        x, y, z, square, scale = (
            terms[0, i] + cx,
            terms[1, i] + cy,
            terms[2, i] + cz,
            terms[_SQUARE, i],
            terms[_SCALE, i],
        )
        near = max(abs(x) - wx, 0.0) ** 2 + max(abs(y) - wy, 0.0) ** 2 + max(abs(z) - wz, 0.0) ** 2
        far = (abs(x) + wx) ** 2 + (abs(y) + wy) ** 2 + (abs(z) + wz) ** 2
        rounding = ROUNDING * (far + square + cx * cx + cy * cy + cz * cz)
        out[0, VALUE, i] = (x * x + y * y + z * z + sag - square) * scale
        out[0, LOW, i] = (near - square - rounding) * scale
        out[0, HIGH, i] = (far - square + rounding) * scale
        out[0, REMAINDER, i] = (sag + rounding) * scale
        out[0, SLOPE, i], out[0, SLOPE + 1, i] = 2 * wx * x * scale, 2 * wy * y * scale
        out[0, SLOPE + 2, i] = 2 * wz * z * scale


def _inner(terms: Array, box: Array, out: Array) -> None:
    centre = box[CENTRE, 0]
    for i in range(terms.shape[1]):
        out[0, VALUE, i] = (terms[0, i] + centre) ** 2 * terms[_SCALE, i]


def _outer(terms: Array, box: Array, out: Array) -> None:
    cy, cz, wy, wz = box[CENTRE, 1], box[CENTRE, 2], box[HALF, 1], box[HALF, 2]
    for i in range(terms.shape[1]):
        y, z, square = abs(terms[1, i] + cy), abs(terms[2, i] + cz), terms[_SQUARE, i]
        out[0, LOW, i] = (max(y - wy, 0.0) ** 2 + max(z - wz, 0.0) ** 2 - square) * terms[_SCALE, i]
        out[0, HIGH, i] = ((y + wy) ** 2 + (z + wz) ** 2 - square) * terms[_SCALE, i]
