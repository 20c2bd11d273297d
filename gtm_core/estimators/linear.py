"""Robust linear regression."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.errors import InputError
from gtm_core.estimators.linear_ransac import ransac_fit
from gtm_core.estimators.matches import as_domain, as_numbers, usable_rows
from gtm_core.estimators.reliability import (
    AMBIGUOUS_SCORE_SHARE,
    beats_chance,
    is_well_constrained,
    msac_score,
)
from gtm_core.geometry import Array
from gtm_core.search.engine import (
    TIME_LIMIT_S,
    TOLERANCE,
    Certificate,
    Limits,
    check_options,
    search,
)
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
    Enclosure,
    Norm,
    SeparableProblem,
)

_MIN_INLIER_SHARE = 0.1  # down to which RANSAC's initial guess is likely to be right


@dataclass(frozen=True)
class LinearFit:
    coefficients: Array  # the minimiser of the truncated loss itself, with no refinement
    inliers: Array
    certificate: Certificate
    reliable: bool  # the inliers beat chance and fix every coefficient, and no other fit is as good


def fit_linear(
    a: ArrayLike,
    y: ArrayLike,
    *,
    threshold: float,
    bounds: ArrayLike,
    method: Method = "certified",
    time_limit: float | None = TIME_LIMIT_S,
    tolerance: float = TOLERANCE,
) -> LinearFit:
    """Minimise `sum(min(|a @ coefficients - y|, threshold))` within n x 2 `bounds` (low, high)."""
    check_options(threshold, method)
    a, y, domain = as_numbers("a", a), as_numbers("y", y).ravel(), as_domain(bounds)
    a = a[:, None] if a.ndim == 1 else a
    if a.shape != (len(y), len(domain)):
        raise InputError(f"a must be {len(y)} x {len(domain)} to suit y and bounds, not {a.shape}")
    usable = usable_rows(np.column_stack([a, y]), min_count=len(domain))
    a, y = a[usable.rows], y[usable.rows]
    problem, limits = linear_problem(a, y, domain, method), Limits(time_limit, tolerance)
    if method == "direct":
        best, certificate = search(problem, threshold, limits)
    else:
        guess = ransac_fit(problem.terms, domain, threshold, _MIN_INLIER_SHARE * len(y))
        cost = float(np.minimum(np.abs(a @ guess - y), threshold).sum())
        best, certificate = search(problem, threshold, limits, cost)
        best = best if certificate.cost < cost else guess
    errors, free = np.abs(a @ best - y), domain[:, 0] < domain[:, 1]
    a, y = a[:, free], y - a[:, ~free] @ best[~free]
    outliers = errors > 2 * threshold
    reliable = (
        beats_chance(errors, threshold, len(domain))
        and is_well_constrained(a[:, None], errors, threshold)
        and not _is_ambiguous(a[outliers], y[outliers], domain[free], threshold, errors)
    )
    return LinearFit(best, usable.expand(errors < threshold), certificate, reliable)


def _is_ambiguous(a: Array, y: Array, domain: Array, threshold: float, errors: Array) -> bool:
    """By RANSAC on the outliers, since a proof would take several times as long as the fit."""
    min_score = AMBIGUOUS_SCORE_SHARE * msac_score(errors, threshold)
    if not len(domain) or len(y) < max(min_score, len(domain)):
        return False
    inliers = AMBIGUOUS_SCORE_SHARE * np.count_nonzero(errors < threshold)
    second_best = ransac_fit(np.array([*a.T, y]), domain, threshold, inliers)
    return msac_score(a @ second_best - y, threshold) >= min_score


def linear_problem(
    a: Array, y: Array, domain: Array, method: Method
) -> EnclosedProblem | SeparableProblem:
    terms = np.array([*a.T, y])
    if method == "direct":
        return SeparableProblem(terms, domain, 1, Norm.L1, _inner, _outer)
    return EnclosedProblem(terms, domain, 1, Norm.L1, _enclosure_kernel(len(domain)), affine=True)


@functools.cache
def _enclosure_kernel(size: int) -> Enclosure:
    """A kernel for each number of variables, whose loop over them is then unrolled."""

    def _enclose(terms: Array, box: Array, out: Array, _: Array) -> None:
        for i in range(terms.shape[1]):
            value, radius, magnitude = -terms[size, i], 0.0, abs(terms[size, i])
            for j in range(size):
                derivative, part = terms[j, i] * box[HALF_WIDTH, j], terms[j, i] * box[CENTRE, j]
                value, radius = value + part, radius + abs(derivative)
                magnitude = magnitude + abs(part)
            rounding = ROUNDING * (magnitude + radius)
            out[0, VALUE, i], out[0, REMAINDER, i] = value, rounding
            out[0, LOW, i], out[0, HIGH, i] = value - radius - rounding, value + radius + rounding
        for j in range(size):  # with these stores in it too, the loop above would not vectorise
            half = box[HALF_WIDTH, j]
            for i in range(terms.shape[1]):
                out[0, JACOBIAN + j, i] = terms[j, i] * half

    return _enclose


def _inner(terms: Array, box: Array, out: Array) -> None:
    centre, size = box[CENTRE, 0], box.shape[1]
    for i in range(terms.shape[1]):
        out[0, VALUE, i] = terms[0, i] * centre - terms[size, i]


def _outer(terms: Array, box: Array, out: Array) -> None:
    for i in range(terms.shape[1]):
        out[0, LOW, i] = out[0, HIGH, i] = 0.0
    for j in range(1, box.shape[1]):
        centre, half = box[CENTRE, j], box[HALF_WIDTH, j]
        for i in range(terms.shape[1]):
            out[0, LOW, i] += terms[j, i] * centre - abs(terms[j, i]) * half
            out[0, HIGH, i] += terms[j, i] * centre + abs(terms[j, i]) * half
