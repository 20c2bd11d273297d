"""Robust linear regression."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.errors import InputError
from gtm_core.estimators.matches import as_domain, as_numbers, spread_mask, stands_out, usable_rows
from gtm_core.geometry import Array
from gtm_core.search.engine import TIME_LIMIT, TOLERANCE, Certificate, Limits, check_options, search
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


@dataclass(frozen=True)
class LinearFit:
    coefficients: Array  # the minimiser of the truncated loss itself, with no refinement
    inliers: Array
    certificate: Certificate
    reliable: bool  # the inliers fix every coefficient, and far outnumber the samples just beyond


def fit_linear(
    a: ArrayLike,
    y: ArrayLike,
    *,
    threshold: float,
    bounds: ArrayLike,
    method: Method = "certified",
    time_limit: float | None = TIME_LIMIT,
    tolerance: float = TOLERANCE,
) -> LinearFit:
    """Minimise `sum(min(|a @ coefficients - y|, threshold))` within n x 2 `bounds` (low, high)."""
    check_options(threshold, method)
    a, y, domain = as_numbers("a", a), as_numbers("y", y).ravel(), as_domain(bounds)
    a = a[:, None] if a.ndim == 1 else a
    if a.shape != (len(y), len(domain)):
        raise InputError(f"a must be {len(y)} x {len(domain)} to suit y and bounds, not {a.shape}")
    usable = usable_rows(np.column_stack([a, y]), at_least=len(domain))
    a, y = a[usable], y[usable]
    best, certificate = search(
        linear_problem(a, y, domain, method), threshold, Limits(time_limit, tolerance)
    )
    errors = np.abs(a @ best - y)
    inliers = errors < threshold
    reliable = stands_out(errors, threshold, len(domain)) and np.linalg.matrix_rank(
        a[inliers]
    ) == len(domain)
    return LinearFit(best, spread_mask(inliers, usable), certificate, bool(reliable))


def linear_problem(
    a: Array, y: Array, domain: Array, method: Method
) -> EnclosedProblem | SeparableProblem:
    terms = np.array([*a.T, y])
    if method == "direct":
        return SeparableProblem(terms, domain, 1, Norm.L1, _inner, _outer)
    return EnclosedProblem(terms, domain, 1, Norm.L1, _enclose)


def _enclose(terms: Array, box: Array, out: Array, _: Array) -> None:
    size, count = box.shape[1], terms.shape[1]
    values, spreads, magnitudes = out[0, VALUE], out[0, HIGH], out[0, REMAINDER]
    for i in range(count):
        values[i], spreads[i], magnitudes[i] = -terms[size, i], 0.0, abs(terms[size, i])
    for j in range(size):
        centre, half = box[CENTRE, j], box[HALF, j]
        for i in range(count):
            values[i] += terms[j, i] * centre
            spreads[i] += abs(terms[j, i]) * half
            magnitudes[i] += abs(terms[j, i]) * (abs(centre) + half)
            out[0, SLOPE + j, i] = terms[j, i] * half
    for i in range(count):
        magnitudes[i] *= ROUNDING
        spread = spreads[i] + magnitudes[i]
        out[0, LOW, i], out[0, HIGH, i] = values[i] - spread, values[i] + spread


def _inner(terms: Array, box: Array, out: Array) -> None:
    centre, size = box[CENTRE, 0], box.shape[1]
    for i in range(terms.shape[1]):
        out[0, VALUE, i] = terms[0, i] * centre - terms[size, i]


def _outer(terms: Array, box: Array, out: Array) -> None:
    for i in range(terms.shape[1]):
        out[0, LOW, i] = out[0, HIGH, i] = 0.0
    for j in range(1, box.shape[1]):
        centre, half = box[CENTRE, j], box[HALF, j]
        for i in range(terms.shape[1]):
            out[0, LOW, i] += terms[j, i] * centre - abs(terms[j, i]) * half
            out[0, HIGH, i] += terms[j, i] * centre + abs(terms[j, i]) * half
