"""2-point RANSAC on the planar model, scored by the truncated loss that the search minimises."""

import math
import time
from dataclasses import dataclass

import numpy as np

from benchmarks.baselines.sampling import CONFIDENCE, MAX_SAMPLES, solve_planar
from gtm_core.estimators.planar_problem import planar_residuals
from gtm_core.geometry import Array
from gtm_core.runtime.jit import fast_jit, jit
from gtm_core.runtime.parallel import in_background
from gtm_core.search.engine import Certificate, Limits
from gtm_core.search.methods import Method

_BATCH_TERMS = 100_000  # samples times matches, between checks of the stopping rule
_SECOND_THREAD_FROM_S = 1e-3  # about when the branch-and-bound starts its second thread


@dataclass(order=True)
class _Hypothesis:
    cost: float = math.inf
    yaw: float = 0.0
    heading: float = 0.0


def ransac_planar(
    terms: Array,
    threshold: float,
    method: Method,
    limits: Limits,
    *,
    seed: int = 0,
    seconds: float | None = None,
) -> tuple[float, float, Certificate]:
    """A replacement for `search_planar`, which ignores `method` and `limits` and certifies nothing.

    It stops by RANSAC's usual confidence rule, or else samples for `seconds` if those are given.
    """
    started = time.perf_counter()
    deadline = None if seconds is None else started + seconds
    parallel = seconds is not None and seconds > _SECOND_THREAD_FROM_S
    jobs = [in_background(_sample, terms, threshold, 2 * seed + 1, deadline)] if parallel else []
    results = [_sample(terms, threshold, 2 * seed, deadline), *(job.result() for job in jobs)]
    best, samples = min(results)[0], sum(count for _, count in results)
    cost = min(best.cost, terms.shape[1] * threshold)
    certificate = Certificate(cost, 0.0, False, samples, time.perf_counter() - started)
    # Into the search's domain. Reversing the heading only flips the residuals' sign.
    return math.remainder(best.yaw, math.tau), math.remainder(best.heading, math.pi), certificate


def _sample(
    terms: Array, threshold: float, seed: int, deadline: float | None
) -> tuple[_Hypothesis, int]:
    """The best hypothesis, and the number of samples drawn."""
    best, drawn, batch = _Hypothesis(), 0, _BATCH_TERMS // max(terms.shape[1], 1000) + 1
    while terms.shape[1] >= 2:
        found = _best_of_batch(terms, float(threshold), batch, 1_000_003 * seed + drawn)
        best, drawn = min(best, _Hypothesis(*found)), drawn + batch
        if deadline is not None:
            if time.perf_counter() >= deadline:
                break
        elif drawn >= _samples_needed(terms, threshold, best):
            break
    return best, drawn


def _samples_needed(terms: Array, threshold: float, best: _Hypothesis) -> float:
    inlier_share = np.mean(np.abs(planar_residuals(terms, best.yaw, best.heading)) < threshold)
    failure = 1 - 0.999 * inlier_share**2 - 1e-15
    return min(MAX_SAMPLES, math.log(1 - CONFIDENCE) / math.log(failure))


@jit
def _best_of_batch(
    terms: Array, threshold: float, samples: int, seed: int
) -> tuple[float, float, float]:
    """The lowest loss of the samples' solutions, with its yaw and heading."""
    np.random.seed(seed)  # noqa: NPY002, numba's own generator, of which each thread has one
    count, pair, solutions = terms.shape[1], np.empty((2, 4)), np.empty((2, 2))
    best = np.inf, 0.0, 0.0
    for _ in range(samples):
        first, second = np.random.randint(count), np.random.randint(count - 1)  # noqa: NPY002
        for c in range(4):
            pair[0, c], pair[1, c] = terms[c, first], terms[c, second + (second >= first)]
        solve_planar(pair, solutions)
        if math.isfinite(solutions[0, 0] + solutions[1, 0]):
            for k, cost in enumerate(_losses(terms, solutions, threshold)):
                if cost < best[0]:
                    best = cost, solutions[k, 0], solutions[k, 1]
    return best


@fast_jit
def _losses(terms: Array, solutions: Array, threshold: float) -> tuple[float, float]:
    """The truncated loss of both solutions of a sample, in one vectorised pass."""
    a0, a1, a2, a3 = _sines_and_cosines(solutions[0, 0], solutions[0, 1])
    b0, b1, b2, b3 = _sines_and_cosines(solutions[1, 0], solutions[1, 1])
    first = second = 0.0
    for i in range(terms.shape[1]):
        t0, t1, t2, t3 = terms[0, i], terms[1, i], terms[2, i], terms[3, i]
        first += min(abs(a0 * t0 + a1 * t1 + a2 * t2 + a3 * t3), threshold)
        second += min(abs(b0 * t0 + b1 * t1 + b2 * t2 + b3 * t3), threshold)
    return first, second


@fast_jit
def _sines_and_cosines(yaw: float, heading: float) -> tuple[float, float, float, float]:
    return math.sin(yaw - heading), math.cos(yaw - heading), math.sin(heading), math.cos(heading)
