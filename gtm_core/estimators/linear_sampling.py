"""Seeded samples of a regression, for the search's first guess and to look for a rival."""

import numpy as np

from gtm_core.estimators.gauss_newton import descent, normal_equations
from gtm_core.estimators.reliability import gain_of
from gtm_core.geometry import Array
from gtm_core.runtime.jit import fast_jit

_SURE, _BATCH, _MOST_BATCHES = 3, 1000, 300  # clean samples that are expected
_VOTES = 12  # inliers among the samples that judge a fit


def sampled_fit(terms: Array, domain: Array, threshold: float, inliers: float) -> Array:
    """The best fit found, in enough samples for one with so many inliers, or as many as it has."""
    size, count = len(domain), terms.shape[1]
    random, best, gain, drawn = np.random.default_rng(0), domain.mean(axis=1), 0.0, 0
    while drawn < _MOST_BATCHES and drawn * _BATCH * (max(inliers, gain) / count) ** size < _SURE:
        judges = terms[:, :: int(max(inliers, gain) / _VOTES) + 1].copy()
        picks, drawn = random.integers(count, size=(_BATCH, size)), drawn + 1
        fit = _polished(terms, _most_voted(terms, picks, judges, 2 * threshold), threshold)
        fit = np.fmin(np.fmax(fit, domain[:, 0]), domain[:, 1])
        if (found := gain_of(fit @ terms[:size] - terms[size], threshold)) > gain:
            best, gain = fit, found
    return best


@fast_jit
def _most_voted(terms: Array, picks: Array, judges: Array, width: float) -> Array:
    size, most = picks.shape[1], -1
    system, fit, best = np.empty((size, size + 1)), np.empty(size), np.zeros(size)
    errors = np.empty(judges.shape[1])
    for sample in range(len(picks)):
        for a in range(size):
            for c in range(size + 1):
                system[a, c] = terms[c, picks[sample, a]]
        if _solved(system, fit):
            _errors(judges, fit, errors)
            votes = 0
            for i in range(len(errors)):
                votes += abs(errors[i]) < width
            if votes > most:
                most, best, fit = votes, fit, best
    return best


@fast_jit
def _solved(system: Array, fit: Array) -> bool:
    """By elimination, with the largest pivot of each column."""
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
def _errors(terms: Array, fit: Array, errors: Array) -> None:
    for i in range(len(errors)):
        errors[i] = -terms[len(fit), i]
    for j in range(len(fit)):
        coefficient = fit[j]
        for i in range(len(errors)):
            errors[i] += terms[j, i] * coefficient


@fast_jit
def _polished(terms: Array, fit: Array, threshold: float) -> Array:
    rows, weights = terms.copy(), np.empty(terms.shape[1])
    for width in 3 * threshold, 2 * threshold, threshold:
        _errors(terms, fit, rows[-1])
        for i in range(len(weights)):
            weights[i] = abs(rows[-1, i]) < width
        fit = fit + descent(normal_equations(rows, weights))
    return fit
