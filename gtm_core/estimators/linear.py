"""Robust linear regression."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.errors import InputError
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
    Norm,
    SeparableProblem,
)

_SURE, _BATCH, _MOST_BATCHES = 3, 500, 100  # clean samples of a rival that are expected
_VOTES = 12  # inliers of a rival among the samples that judge a fit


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
    best, certificate = search(
        linear_problem(a, y, domain, method), threshold, Limits(time_limit, tolerance)
    )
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
    """By seeded samples, since a proof would take several times as long as the fit."""
    size, needed = len(domain), RIVAL * gain_of(errors, threshold)
    if not size or len(y) < max(needed, size):
        return False
    share = min(RIVAL * np.count_nonzero(errors < threshold) / len(y), 1.0)
    random, judges = np.random.default_rng(0), slice(None, None, int(needed / _VOTES) + 1)
    for _ in range(min(int(_SURE / share**size / _BATCH) + 1, _MOST_BATCHES)):
        picks = random.integers(len(y), size=(_BATCH, size))
        systems = a[picks] + 1e-12 * np.abs(a).mean(axis=0) * random.normal(size=(size, size))
        fits = np.linalg.solve(systems, y[picks, None])[..., 0]
        votes = np.count_nonzero(np.abs(fits @ a[judges].T - y[judges]) < 2 * threshold, axis=1)
        fit = fits[votes.argmax()]
        for width in 3 * threshold, 2 * threshold, threshold:
            near = np.abs(a @ fit - y) < width
            fit = np.linalg.lstsq(a[near], y[near], rcond=None)[0].clip(*domain.T)
        if gain_of(a @ fit - y, threshold) >= needed:
            return True
    return False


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
