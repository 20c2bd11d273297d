"""Robust linear regression."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.errors import InputError
from gtm_core.estimators.linear_sampling import sampled_fit
from gtm_core.estimators.matches import as_domain, as_numbers, usable_rows
from gtm_core.estimators.reliability import RIVAL, gain_of, is_determined, stands_out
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
    Enclosure,
    Norm,
    SeparableProblem,
)

_GUESSED = 0.1  # the share of inliers down to which the first guess is likely to be right


@dataclass(frozen=True)
class LinearFit:
    coefficients: Array  # the minimiser of the truncated loss itself, with no refinement
    inliers: Array
    certificate: Certificate
    reliable: bool  # the inliers stand out, fix every coefficient, and have no rival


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
    a, y = a[usable.rows], y[usable.rows]
    problem, limits = linear_problem(a, y, domain, method), Limits(time_limit, tolerance)
    if method == "direct":
        best, certificate = search(problem, threshold, limits)
    else:
        guess = sampled_fit(problem.terms, domain, threshold, _GUESSED * len(y))
        cost = float(np.minimum(np.abs(a @ guess - y), threshold).sum())
        best, certificate = search(problem, threshold, limits, cost)
        best = best if certificate.cost < cost else guess
    errors, free = np.abs(a @ best - y), domain[:, 0] < domain[:, 1]
    a, y = a[:, free], y - a[:, ~free] @ best[~free]
    others = errors > 2 * threshold
    reliable = (
        stands_out(errors, threshold, len(domain))
        and is_determined(a[:, None], errors, threshold)
        and not _has_rival(a[others], y[others], domain[free], threshold, errors)
    )
    return LinearFit(best, usable.spread(errors < threshold), certificate, reliable)


def _has_rival(a: Array, y: Array, domain: Array, threshold: float, errors: Array) -> bool:
    """By samples, since a proof would take several times as long as the fit."""
    needed = RIVAL * gain_of(errors, threshold)
    if not len(domain) or len(y) < max(needed, len(domain)):
        return False
    inliers = RIVAL * np.count_nonzero(errors < threshold)
    rival = sampled_fit(np.array([*a.T, y]), domain, threshold, inliers)
    return gain_of(a @ rival - y, threshold) >= needed


def linear_problem(
    a: Array, y: Array, domain: Array, method: Method
) -> EnclosedProblem | SeparableProblem:
    terms = np.array([*a.T, y])
    if method == "direct":
        return SeparableProblem(terms, domain, 1, Norm.L1, _inner, _outer)
    return EnclosedProblem(terms, domain, 1, Norm.L1, _enclosure(len(domain)), affine=True)


@functools.cache
def _enclosure(size: int) -> Enclosure:
    """A kernel for each number of variables, whose loop over them is then unrolled."""

    def _enclose(terms: Array, box: Array, out: Array, _: Array) -> None:
        for i in range(terms.shape[1]):
            value, spread, magnitude = -terms[size, i], 0.0, abs(terms[size, i])
            for j in range(size):
                slope, part = terms[j, i] * box[HALF, j], terms[j, i] * box[CENTRE, j]
                value, spread, magnitude = value + part, spread + abs(slope), magnitude + abs(part)
            rounding = ROUNDING * (magnitude + spread)
            out[0, VALUE, i], out[0, REMAINDER, i] = value, rounding
            out[0, LOW, i], out[0, HIGH, i] = value - spread - rounding, value + spread + rounding
        for j in range(size):  # with these stores in it too, the loop above would not vectorise
            half = box[HALF, j]
            for i in range(terms.shape[1]):
                out[0, SLOPE + j, i] = terms[j, i] * half

    return _enclose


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
