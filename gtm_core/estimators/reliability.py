"""Whether an optimum is also the answer: it must beat chance, be determined, and have no rival."""

import math
from dataclasses import replace

import numpy as np

from gtm_core.estimators.gauss_newton import inverted, normal_equations
from gtm_core.geometry import Array
from gtm_core.runtime.jit import fast_jit
from gtm_core.search.engine import Certificate, Limits, search
from gtm_core.search.problem import EnclosedProblem, SeparableProblem

RIVAL = 0.75  # the share of the answer's gain from which another answer is as good
LEAST_NOISE = 0.1  # thresholds. Inliers that happen to fit exactly still need some spread.
_DEVIATION = 1.5  # thresholds by which a determined answer may leave a residual uncertain
_LUCK, _FEWEST_BOXES = 3, 3000


def gain_of(errors: Array, threshold: float) -> float:
    """How far the truncated loss lies below its largest value, in thresholds."""
    return float(np.maximum(1 - np.abs(errors) / threshold, 0).sum())


def stands_out(errors: Array, threshold: float, variables: int) -> bool:
    """Whether there are more inliers than a search finds by luck among samples as dense as those
    just beyond the threshold.
    """
    chance = _by_chance(errors, threshold)
    luck = chance + (2 + variables) * np.sqrt(chance) + 2 * variables
    return bool(np.count_nonzero(errors < threshold) > luck)


def _by_chance(errors: Array, threshold: float) -> float:
    return int(np.count_nonzero((errors > 2 * threshold) & (errors < 10 * threshold))) / 8


def covariance_of(slopes: Array, noise: float, outliers: int, chance: float = 0.0) -> Array:
    """Of a fit to variables x components x inliers, without the few that have most say in it.

    Those may be outliers, which a search gathers wherever the true inliers leave it free. `chance`
    is how many fit any answer.
    """
    doubted = min(int(chance + 3 * math.sqrt(chance)) + _LUCK, outliers, slopes.shape[2])
    return _trimmed_covariance(np.ascontiguousarray(slopes), doubted) * noise**2


@fast_jit
def _trimmed_covariance(slopes: Array, doubted: int) -> Array:
    size, components, count = slopes.shape
    rows, kept = slopes.reshape(size, components * count), np.ones((components, count))
    system = normal_equations(rows, kept.ravel())
    floors = np.array([1e-13 * system[a, a] + 1e-200 for a in range(size)])
    while True:
        for a in range(size):
            system[a, a] += floors[a]
        covariance, say = inverted(system), np.zeros(count)
        for a in range(size):
            for b in range(a + 1):
                factor = covariance[a, b] * (2 - (a == b))
                for w in range(components):
                    first, second, weights = slopes[a, w], slopes[b, w], kept[w]
                    for i in range(count):
                        say[i] += factor * first[i] * second[i] * weights[i]
        if not doubted or doubted * say.max() < 0.5:  # without them, no variance would even double
            return covariance
        for _ in range((doubted + 2) // 3):
            loudest, doubted = say.argmax(), doubted - 1
            say[loudest] = -1.0
            for w in range(components):
                kept[w, loudest] = 0.0
        system = normal_equations(rows, kept.ravel())


def is_determined(slopes: Array, errors: Array, threshold: float) -> bool:
    """Whether the inliers fix the variables, and so the residuals of nine samples in ten.

    `slopes` are samples x components x variables.
    """
    inliers, (_, components, size) = errors < threshold, slopes.shape
    if not size:
        return True
    fixing = slopes[inliers].reshape(-1, size)
    scaled = fixing / (np.linalg.norm(fixing, axis=0) + 1e-100)
    if len(fixing) <= size or np.linalg.eigvalsh(scaled.T @ scaled)[0] < 1e-12:
        return False
    noise = np.sqrt(errors[inliers] @ errors[inliers] / (len(fixing) - size))
    noise = max(noise, LEAST_NOISE * threshold / np.sqrt(components))
    chance = _by_chance(errors, threshold) / 6 ** (components - 1)  # the shell outgrows the ball
    covariance = covariance_of(
        slopes[inliers].T, noise, len(errors) - len(fixing) // components, chance
    )
    sample = slopes[:: len(slopes) // 500 + 1]
    variances = np.einsum("ijk,ijk->i", sample @ covariance, sample)
    return bool(np.mean(variances < (_DEVIATION * threshold) ** 2) >= 0.9)


def second_answer(
    others: EnclosedProblem | SeparableProblem,
    threshold: float,
    gain: float,
    limits: Limits,
    first: Certificate,
) -> Array | None:
    """The optimum of the terms that the first answer leaves unexplained, if it has this gain.

    The search may take a few times the boxes of the first. It then has a proof, as a rule.
    """
    count = others.terms.shape[1]
    if count <= gain:
        return None
    left = limits.after(first)
    left = replace(left, tolerance=0.05 * gain + 1e-9, nodes=3 * first.nodes + _FEWEST_BOXES)
    point, certificate = search(others, threshold, left, ceiling := (count - gain) * threshold)
    return point if certificate.cost < ceiling else None
