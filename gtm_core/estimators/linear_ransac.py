"""Seeded RANSAC for regression, which gives the search's first incumbent and the second best."""

import numpy as np

from gtm_core.estimators.gauss_newton import gauss_newton_step, normal_equations
from gtm_core.estimators.reliability import msac_score
from gtm_core.geometry import Array
from gtm_core.runtime.jit import fast_jit

_MIN_CLEAN_SAMPLES = 3  # sampling stops once so many all-inlier samples are expected
_BATCH_SAMPLES = 1000
_MAX_BATCHES = 300
_SUBSET_INLIERS = 12  # expected in the subset on which hypotheses are scored


def ransac_fit(terms: Array, domain: Array, threshold: float, inliers: float) -> Array:
    """The best fit, after enough samples to find one with `inliers`, or to beat the best so far."""
    size, count = len(domain), terms.shape[1]
    random, best, score, batches = np.random.default_rng(0), domain.mean(axis=1), 0.0, 0
    while batches < _MAX_BATCHES:
        expected = max(inliers, score)
        if batches * _BATCH_SAMPLES * (expected / count) ** size >= _MIN_CLEAN_SAMPLES:
            break
        subset = terms[:, :: int(expected / _SUBSET_INLIERS) + 1].copy()
        picks, batches = random.integers(count, size=(_BATCH_SAMPLES, size)), batches + 1
        fit = _refit(terms, _best_hypothesis(terms, picks, subset, 2 * threshold), threshold)
        fit = np.fmin(np.fmax(fit, domain[:, 0]), domain[:, 1])
        if (found := msac_score(fit @ terms[:size] - terms[size], threshold)) > score:
            best, score = fit, found
    return best


@fast_jit
def _best_hypothesis(terms: Array, picks: Array, subset: Array, width: float) -> Array:
    size, best_count = picks.shape[1], -1
    system, fit, best = np.empty((size, size + 1)), np.empty(size), np.zeros(size)
    errors = np.empty(subset.shape[1])
    for sample in range(len(picks)):
        for a in range(size):
            for c in range(size + 1):
                system[a, c] = terms[c, picks[sample, a]]
        if _solve(system, fit):
            _write_residuals(subset, fit, errors)
            consensus = 0
            for i in range(len(errors)):
                consensus += abs(errors[i]) < width
            if consensus > best_count:
                best_count, best, fit = consensus, fit, best
    return best


@fast_jit
def _solve(system: Array, fit: Array) -> bool:
    """Gauss-Jordan elimination with partial pivoting. False if the system is singular."""
    size = len(fit)
    for a in range(size):
        pivot = a
        for b in range(a + 1, size):
            pivot = b if abs(system[b, a]) > abs(system[pivot, a]) else pivot
        if abs(system[pivot, a]) < 1e-30:
            return False
        scale = 1 / system[pivot, a]
        for c in range(a, size + 1):
            system[pivot, c], system[a, c] = system[a, c], system[pivot, c] * scale
        for b in range(size):
            factor = system[b, a] * (b != a)
            for c in range(a, size + 1):
                system[b, c] -= factor * system[a, c]
    for a in range(size):
        fit[a] = system[a, size]
    return True


@fast_jit
def _write_residuals(terms: Array, fit: Array, errors: Array) -> None:
    for i in range(len(errors)):
        errors[i] = -terms[len(fit), i]
    for j in range(len(fit)):
        coefficient = fit[j]
        for i in range(len(errors)):
            errors[i] += terms[j, i] * coefficient


@fast_jit
def _refit(terms: Array, fit: Array, threshold: float) -> Array:
    rows, weights = terms.copy(), np.empty(terms.shape[1])
    for width in 3 * threshold, 2 * threshold, threshold:
        _write_residuals(terms, fit, rows[-1])
        for i in range(len(weights)):
            weights[i] = abs(rows[-1, i]) < width
        fit = fit + gauss_newton_step(normal_equations(rows, weights))
    return fit
