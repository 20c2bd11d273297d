"""The rotation and focal length of a purely rotating camera."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.errors import InputError
from gtm_core.estimators.matches import usable_matches
from gtm_core.estimators.reliability import (
    AMBIGUOUS_SCORE_SHARE,
    MIN_NOISE_THRESHOLDS,
    msac_score,
    search_outliers,
    trimmed_covariance,
)
from gtm_core.estimators.rotation_problem import MAX_K, rotation_problem, search_rotation
from gtm_core.estimators.transfer_error import linearise, refine
from gtm_core.geometry import Array, rotation_angle, rotation_from_quaternion
from gtm_core.search.engine import TIME_LIMIT_S, TOLERANCE, Certificate, Limits, check_options
from gtm_core.search.methods import Method

_MAX_OBSERVABLE_FOCAL_STD = 0.1  # relative standard deviation
_DEFAULT_FOCAL_HALF_DIAGONALS = 2.0  # assumed where it is unobservable
_MAX_ROTATION_STD_RAD = math.radians(0.5)
_MAX_RELIABLE_FOCAL_STD = 0.025  # relative
_CHEAP_SEARCH_NODES = 3000  # after a longer search, the second best must have the same focal length
_MAX_DEGENERATE_NODES = 10_000


@dataclass(frozen=True)
class RotationAndFocal:
    """`ray_target = rotation @ ray_source`, where the pixel (x, y) has the ray (x, y, focal).

    If the matches do not show the focal length, it is NaN. The roll is then still right, and the
    pan and tilt are those of the most ordinary lens that fits.
    """

    rotation: Array
    focal: float
    focal_observable: bool
    inliers: Array
    certificate: Certificate
    reliable: bool  # the inliers beat chance and fix the rotation, and no other fits as well


@dataclass(frozen=True)
class RotationFit:
    """A fitted rotation and focal length. Lengths are in the unit of the fitted points."""

    roll: float
    half_shift: Array  # of the image centre, to the view halfway between the two
    focal: float  # the best guess, also if it is not observable
    observable: bool
    errors: Array
    inliers: Array
    certificate: Certificate
    supported: bool  # more matches agree than chance explains

    def rotation(self, focal: float) -> Array:
        return _rotation(np.array([self.roll, *self.half_shift, focal**-2]))


def _rotation(variables: Array) -> Array:
    """The roll after a pan, whose quaternion is the half shift in focal lengths, and one."""
    roll, x, y, k = variables.tolist()
    x, y = x * math.sqrt(max(k, 0)), y * math.sqrt(max(k, 0))
    sine, cosine = math.sin(roll / 2), math.cos(roll / 2)
    return rotation_from_quaternion((-cosine * y - sine * x, cosine * x - sine * y, sine, cosine))


def estimate_rotation_and_focal(
    source: ArrayLike,
    target: ArrayLike,
    *,
    threshold: float = 3.0,
    focal: float | None = None,
    method: Method = "certified",
    time_limit: float | None = TIME_LIMIT_S,
    tolerance: float = TOLERANCE,
) -> RotationAndFocal:
    """From N x 2 pixels, measured from the image centre. `threshold` and `focal` are in pixels."""
    check_options(threshold, method)
    if focal is not None and not 1e-9 < focal < 1e30:
        raise InputError(f"focal must be a positive number of pixels or None, not {focal!r}")
    table, usable = usable_matches(source, target, width=2, min_count=2)
    first, second = table[:2].T, table[2:].T
    limits = Limits(time_limit, tolerance)
    fit = fit_rotation_and_focal(first, second, threshold, focal, method, limits)
    terms, radius = _normalise(first, second, threshold)
    reliable = (
        fit.supported
        and _is_well_constrained(fit, terms, radius, threshold, known_focal=bool(focal))
        and not _is_ambiguous(fit, terms, radius, threshold, limits)
    )
    return RotationAndFocal(
        fit.rotation(fit.focal),
        fit.focal if fit.observable else math.nan,
        fit.observable,
        usable.expand(fit.inliers),
        fit.certificate,
        reliable,
    )


def fit_rotation_and_focal(
    source: Array,
    target: Array,
    threshold: float,
    focal: float | None,
    method: Method,
    limits: Limits,
) -> RotationFit:
    terms, radius = _normalise(source, target, threshold)
    if min(np.ptp(source, axis=0).max(), np.ptp(target, axis=0).max()) < threshold:
        limits = replace(limits, nodes=_MAX_DEGENERATE_NODES)  # one point fits a whole manifold
    width = threshold / radius
    best, certificate = search_rotation(
        terms, (radius / focal) ** 2 if focal else None, width, method, limits
    )
    certificate = replace(
        certificate, cost=radius * certificate.cost, lower_bound=radius * certificate.lower_bound
    )
    best, k_std = refine(terms, best, width, free=3 if focal else 4)
    observable = bool(focal or 2 * _MAX_OBSERVABLE_FOCAL_STD * best[3] > k_std)
    k = best[3]
    if not observable:
        k = min(max(_DEFAULT_FOCAL_HALF_DIAGONALS**-2, k - k_std), k + k_std)
    errors = linearise(terms, best, 0)[1]
    inliers = errors < width
    return RotationFit(
        float(best[0]),
        radius * best[1:3],
        focal or radius / math.sqrt(max(k, 1e-6)),
        observable,
        radius * errors,
        inliers,
        certificate,
        _is_supported(terms, inliers, width),
    )


def _normalise(source: Array, target: Array, threshold: float) -> tuple[Array, float]:
    """The scaled terms and their unit, which sets the range of lenses and ignores stray points."""
    terms = np.array([*source.T, *target.T])
    radii = np.sort(np.hypot(terms[::2], terms[1::2]), axis=None)
    radius = float(max(min(radii[-1], 2 * radii[len(radii) // 2]), threshold, 1e-30 * radii[-1]))
    return terms / radius, radius


def _is_supported(terms: Array, inliers: Array, threshold: float) -> bool:
    # Many points matched to one count once.
    cells = np.rint(terms[:, inliers] / threshold).tolist()
    distinct = min(len(set(zip(*side, strict=True))) for side in (cells[:2], cells[2:]))
    chance = terms.shape[1] * min(
        1.0, threshold**2 / (4 * np.prod(terms[2:].clip(-2, 2).std(axis=1)) + 1e-300)
    )
    return bool(distinct >= 6 + chance + 8 * math.sqrt(chance))


def _is_well_constrained(
    fit: RotationFit, terms: Array, radius: float, threshold: float, known_focal: bool
) -> bool:
    best = np.array([fit.roll, *fit.half_shift / radius, (radius / fit.focal) ** 2])
    kept, free = terms.compress(fit.inliers, axis=1), 3 if known_focal else 4
    jacobian, count = linearise(kept, best, free)[0][:free] / math.sqrt(2), kept.shape[1]
    noise = math.sqrt(np.sum(fit.errors[fit.inliers] ** 2) / (2 * count - free))
    noise = max(noise, MIN_NOISE_THRESHOLDS * threshold / 2) / radius
    covariance = trimmed_covariance(jacobian, noise, len(fit.errors) - count, 0.0)
    if (
        fit.observable
        and not known_focal
        and covariance[3, 3] > (2 * _MAX_RELIABLE_FOCAL_STD * best[3]) ** 2
    ):
        return False
    variances, axes = np.linalg.eigh(covariance)
    steps = (np.eye(4, free) @ axes * np.sqrt(np.abs(variances))).T
    steps[:, 3] = steps[:, 3].clip(-MAX_K, MAX_K)
    inverse_rotation = _rotation(best).T
    angles = (
        rotation_angle(inverse_rotation @ _rotation(best + math.copysign(1, each[3]) * each))
        for each in steps
    )
    return math.hypot(*angles) < _MAX_ROTATION_STD_RAD


def _is_ambiguous(
    fit: RotationFit, terms: Array, radius: float, threshold: float, limits: Limits
) -> bool:
    """A repeated pattern is seen through the same lens, so other lenses may be skipped."""
    k = None if fit.certificate.nodes < _CHEAP_SEARCH_NODES else (radius / fit.focal) ** 2
    outliers = rotation_problem(terms.compress(fit.errors > 2 * threshold, axis=1), k, "certified")
    min_score = AMBIGUOUS_SCORE_SHARE * msac_score(fit.errors, threshold)
    second_best = search_outliers(outliers, threshold / radius, min_score, limits, fit.certificate)
    return second_best is not None
