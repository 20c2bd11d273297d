"""Users' own residuals, on the same search as the built-in ones."""

from dataclasses import dataclass, replace

import numpy as np

from gtm_core.errors import InputError
from gtm_core.estimators.custom_problem import Problem, Residuals, components
from gtm_core.estimators.reliability import (
    AMBIGUOUS_SCORE_SHARE,
    beats_chance,
    is_well_constrained,
    msac_score,
    search_outliers,
)
from gtm_core.geometry import Array
from gtm_core.interval.operations import HIGH, LOW, UNDEFINED
from gtm_core.interval.ranges import enclosure, variables
from gtm_core.search.engine import (
    TIME_LIMIT_S,
    TOLERANCE,
    Certificate,
    Limits,
    check_options,
    search,
)
from gtm_core.search.methods import Method


@dataclass(frozen=True)
class Minimum:
    x: Array
    inliers: Array
    certificate: Certificate  # it holds if the problem's ranges do
    reliable: bool  # the inliers beat chance and fix every variable, and no other solution fits


def minimize(
    problem: Problem,
    *,
    threshold: float,
    method: Method = "certified",
    time_limit: float | None = TIME_LIMIT_S,
    tolerance: float = TOLERANCE,
) -> Minimum:
    """The global minimiser of the sum of the residuals, each truncated at `threshold`."""
    check_options(threshold, method)
    with np.errstate(all="ignore"):
        residuals, limits = Residuals(problem), Limits(time_limit, tolerance)
        enclosed = residuals.enclosed()
        searched = residuals.separable() if method == "direct" else enclosed
        best, certificate = search(searched, threshold, limits)
        errors = residuals.errors(best)
        outliers = replace(enclosed, terms=enclosed.terms.compress(errors > 2 * threshold, axis=1))
        min_score = AMBIGUOUS_SCORE_SHARE * msac_score(errors, threshold)
        reliable = (
            beats_chance(errors, threshold, len(best))
            and is_well_constrained(_jacobian(residuals, best), errors, threshold)
            and search_outliers(outliers, threshold, min_score, limits, certificate) is None
        )
    # Where numbers overflow, the compiled tape can give another cost than the user's functions.
    cost = float(np.minimum(errors, threshold).sum())
    lower = min(certificate.lower_bound, cost)
    proven = certificate.certified and cost - lower <= 1.001 * tolerance * threshold
    certificate = replace(certificate, cost=cost, lower_bound=lower, certified=proven)
    return Minimum(best, errors < threshold, certificate, reliable)


def _jacobian(residuals: Residuals, v: Array) -> Array:
    """By central differences: samples x components x free variables."""
    (low, high), columns = residuals.domain.T, []
    for step in np.diag(1e-7 * (high - low))[high > low]:
        ends = np.minimum(v + step, high), np.maximum(v - step, low)
        columns.append((residuals.at(ends[0]) - residuals.at(ends[1])) / np.ptp(ends, axis=0).max())
    shape = len(columns), *residuals.at(v).shape
    return np.nan_to_num(np.reshape(columns, shape).T, posinf=0, neginf=0).clip(-1e100, 1e100)


def check_bounds(problem: Problem, *, boxes: int = 200, seed: int = 0) -> None:
    """Raise an `InputError` if sampling finds a value of `h` or `g` outside its stated range."""
    parts = (
        ("h", problem.h, problem.h_range or problem.h, slice(1)),
        ("g", problem.g, problem.g_range or problem.g, slice(1, None)),
    )
    with np.errstate(all="ignore"):
        (low, high), random = Residuals(problem).domain.T, np.random.default_rng(seed)
        for _ in range(boxes):
            shrink = 10 ** (random.uniform(-1, 0, len(low)) - random.integers(4))
            half = (high - low) / 2 * shrink
            centre = random.uniform(low + half, np.maximum(high - half, low + half))
            offsets = random.uniform(-1, 1, (4, len(low)))
            for name, function, ranges, part in parts:
                stated = components(ranges(*variables(centre, half)[part]))
                for v in centre + half * np.vstack([offsets, np.sign(offsets)]):
                    if miss := _first_violation(function(*v[part]), stated):
                        raise InputError(
                            f"{name} leaves its range for {miss}, at {v[part]} in the box "
                            f"{centre[part]} +- {half[part]}; widen {name}_range"
                        )


def _first_violation(result: object, stated: object) -> str:
    """Names the first value that lies outside its stated range, if any."""
    for w, (value, interval) in enumerate(zip(components(result), components(stated), strict=True)):
        table, slack = enclosure(interval), 1e-12 * (1 + np.abs(value))
        outside = (value < table[LOW] - slack) | (value > table[HIGH] + slack)
        if len(samples := np.flatnonzero(outside | (table[UNDEFINED] > 0) & np.isfinite(value))):
            return f"sample {samples[0]}, component {w}"
    return ""
