"""The tests behind `reliable`: an optimum must beat chance, be well constrained, and be unique."""

import math
from collections.abc import Callable

import numpy as np

from gtm_core.estimators.gauss_newton import invert_spd, normal_equations
from gtm_core.geometry import Array
from gtm_core.runtime.jit import fast_jit
from gtm_core.search.bound import truncated_loss
from gtm_core.search.engine import Certificate, Limits, search
from gtm_core.search.problem import EnclosedProblem, SeparableProblem

AMBIGUOUS_SCORE_SHARE = 0.75  # of the best score, from which a second solution is as good
MIN_NOISE_THRESHOLDS = 0.1  # a floor, as inliers may happen to fit exactly
_MAX_RESIDUAL_STD_THRESHOLDS = 1.5  # of a residual, as predicted by the fit's covariance
_EXTRA_SUSPECTS = 3  # inliers that are suspected of being outliers, beyond those expected by chance
_MIN_SECOND_SEARCH_NODES = 3000


class Deferred:
    """A field of a result that may be given as a function, which runs when it is first read."""

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, result: object, _: type) -> bool:
        if result is None:
            raise AttributeError(self._name)  # tells dataclasses that the field has no default
        if callable(value := vars(result)[self._name]):
            value = vars(result)[self._name] = value()
        return value

    def __set__(self, result: object, value: bool | Callable[[], bool]) -> None:
        vars(result)[self._name] = value


@fast_jit
def msac_score(errors: Array, threshold: float) -> float:
    """A soft inlier count: how far the truncated loss lies below its maximum, in thresholds."""
    return len(errors) - truncated_loss(errors, len(errors), threshold) / threshold


def beats_chance(errors: Array, threshold: float, variables: int) -> bool:
    """Whether there are more inliers than a search would find among random samples."""
    chance = _chance_inliers(errors, threshold)
    max_by_chance = chance + (2 + variables) * np.sqrt(chance) + 2 * variables
    return bool(np.count_nonzero(errors < threshold) > max_by_chance)


def _chance_inliers(errors: Array, threshold: float) -> float:
    """The expected number of false inliers, from the density of errors beyond the threshold."""
    return int(np.count_nonzero((errors > 2 * threshold) & (errors < 10 * threshold))) / 8


@fast_jit
def trimmed_covariance(jacobian: Array, noise: float, outliers: int, chance: float) -> Array:
    """The covariance of a fit, without the few inliers of highest leverage.

    Those may be outliers, which a search picks up in any direction that the true inliers leave
    free. `jacobian` is variables x components x inliers, and contiguous. `chance` inliers would
    fit any solution.
    """
    size, components, count = jacobian.shape
    suspects = min(int(chance + 3 * math.sqrt(chance)) + _EXTRA_SUSPECTS, outliers, count)
    rows, kept = jacobian.reshape(size, components * count), np.ones((components, count))
    system = normal_equations(rows, kept.ravel())
    floors = np.array([1e-13 * system[a, a] + 1e-200 for a in range(size)])
    while True:
        for a in range(size):
            system[a, a] += floors[a]
        covariance, leverages = invert_spd(system), np.zeros(count)
        for a in range(size):
            for b in range(a + 1):
                factor = covariance[a, b] * (2 - (a == b))
                for w in range(components):
                    first, second, weights = jacobian[a, w], jacobian[b, w], kept[w]
                    for i in range(count):
                        leverages[i] += factor * first[i] * second[i] * weights[i]
        # Stops if no variance would even double without the suspects.
        if not suspects or suspects * leverages.max() < 0.5:
            return covariance * (noise * noise)
        for _ in range((suspects + 2) // 3):
            highest, suspects = leverages.argmax(), suspects - 1
            leverages[highest] = -1.0
            for w in range(components):
                kept[w, highest] = 0.0
        system = normal_equations(rows, kept.ravel())


def is_well_constrained(jacobian: Array, errors: Array, threshold: float) -> bool:
    """Whether the inliers constrain the variables enough to predict nine residuals in ten.

    `jacobian` is samples x components x variables.
    """
    inliers, (_, components, size) = errors < threshold, jacobian.shape
    if not size:
        return True
    inlier_rows = jacobian[inliers].reshape(-1, size)
    scaled = inlier_rows / (np.linalg.norm(inlier_rows, axis=0) + 1e-100)
    if len(inlier_rows) <= size or np.linalg.eigvalsh(scaled.T @ scaled)[0] < 1e-12:
        return False
    noise = np.sqrt(errors[inliers] @ errors[inliers] / (len(inlier_rows) - size))
    noise = max(noise, MIN_NOISE_THRESHOLDS * threshold / np.sqrt(components))
    # With each further component, the shell that is counted grows relative to the inliers' ball.
    chance = _chance_inliers(errors, threshold) / 6 ** (components - 1)
    outliers = len(errors) - len(inlier_rows) // components
    covariance = trimmed_covariance(jacobian[inliers].T.copy(), float(noise), outliers, chance)
    sample = jacobian[:: len(jacobian) // 500 + 1]
    variances = np.einsum("ijk,ijk->i", sample @ covariance, sample)
    return bool(np.mean(variances < (_MAX_RESIDUAL_STD_THRESHOLDS * threshold) ** 2) >= 0.9)


def search_outliers(
    outliers: EnclosedProblem | SeparableProblem,
    threshold: float,
    min_score: float,
    limits: Limits,
    first: Certificate,
) -> Array | None:
    """The optimum over the best solution's outliers, if it reaches `min_score`.

    The search may take a few times the nodes of the first, which usually suffices for a proof.
    """
    count = outliers.terms.shape[1]
    if count <= min_score:
        return None
    max_nodes, ceiling = 3 * first.nodes + _MIN_SECOND_SEARCH_NODES, (count - min_score) * threshold
    remaining = Limits(
        limits.after(first).seconds, 0.05 * min_score + 1e-9, max_nodes, limits.memory
    )
    point, certificate = search(outliers, threshold, remaining, ceiling)
    return point if certificate.cost < ceiling else None
