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
from gtm_core.estimators.rotation_problem import (
    MAX_K,
    rotation_problem,
    search_rotation,
    squared_radii,
)
from gtm_core.estimators.transfer_error import linearise, refine
from gtm_core.geometry import Array, rotation_from_quaternion
from gtm_core.search.engine import TIME_LIMIT_S, TOLERANCE, Certificate, Limits, check_options
from gtm_core.search.methods import Method

_MAX_OBSERVABLE_FOCAL_STD = 0.1  # relative standard deviation
_DEFAULT_FOCAL_HALF_DIAGONALS = 2.0  # assumed where it is unobservable
_MAX_ROTATION_STD_RAD = math.radians(0.5)
_MAX_RELIABLE_FOCAL_STD = 0.025  # relative
_CHEAP_SEARCH_NODES = 1800  # after a longer search, the second best must have the same focal length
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
        x, y = self.half_shift.tolist()
        return rotation_from_quaternion(_quaternion(self.roll, x, y, focal**-2))


def _quaternion(roll: float, x: float, y: float, k: float) -> list[float]:
    """The roll after a pan, whose quaternion is the half shift in focal lengths, and one."""
    x, y = x * math.sqrt(max(k, 0)), y * math.sqrt(max(k, 0))
    norm = math.hypot(x, y, 1)
    sine, cosine = math.sin(roll / 2) / norm, math.cos(roll / 2) / norm
    return [-cosine * y - sine * x, cosine * x - sine * y, sine, cosine]


def _angle_between(first: list[float], second: list[float]) -> float:
    """Of the rotations of two unit quaternions."""
    chord = min(math.dist(first, second), math.dist(first, [-each for each in second]))
    return 4 * math.asin(chord / 2)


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
    points, usable = usable_matches(source, target, width=2, min_count=2)
    threshold, limits = float(threshold), Limits(time_limit, tolerance)
    terms, radius = _normalise(points, threshold)
    fit = _fit(terms, radius, threshold, focal, method, limits)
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
    terms, radius = _normalise(np.array([*source.T, *target.T], float), threshold)
    return _fit(terms, radius, threshold, focal, method, limits)


def _fit(
    terms: Array,
    radius: float,
    threshold: float,
    focal: float | None,
    method: Method,
    limits: Limits,
) -> RotationFit:
    width, extents = threshold / radius, (terms.max(axis=1) - terms.min(axis=1)).tolist()
    if min(max(extents[:2]), max(extents[2:])) < width:
        limits = replace(limits, nodes=_MAX_DEGENERATE_NODES)  # one point fits a whole manifold
    best, certificate = search_rotation(
        terms, (radius / focal) ** 2 if focal else None, width, method, limits
    )
    certificate = replace(
        certificate, cost=radius * certificate.cost, lower_bound=radius * certificate.lower_bound
    )
    best, k_std = refine(terms, best, width, 3 if focal else 4)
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


def _normalise(points: Array, threshold: float) -> tuple[Array, float]:
    """The scaled terms and their unit, which sets the range of lenses and ignores stray points."""
    squares = np.sort(squared_radii(points), axis=None)
    median, largest = math.sqrt(squares[len(squares) // 2]), math.sqrt(squares[-1])
    radius = max(min(largest, 2 * median), threshold, 1e-30 * largest)
    return points / radius, radius


def _is_supported(terms: Array, inliers: Array, threshold: float) -> bool:
    # Many points matched to one count once.
    cells = np.rint(terms.T.compress(inliers, axis=0) / threshold).view(complex)
    distinct = min(len(set(side)) for side in cells.T.tolist())
    x_std, y_std = terms[2:].clip(-2, 2).std(axis=1).tolist()
    chance = terms.shape[1] * min(1.0, threshold**2 / (4 * x_std * y_std + 1e-300))
    return distinct >= 6 + chance + 8 * math.sqrt(chance)


def _is_well_constrained(
    fit: RotationFit, terms: Array, radius: float, threshold: float, known_focal: bool
) -> bool:
    best = np.array([fit.roll, *fit.half_shift / radius, (radius / fit.focal) ** 2])
    kept, free = terms.compress(fit.inliers, axis=1), 3 if known_focal else 4
    jacobian, count = linearise(kept, best, free)[0][:free] / math.sqrt(2), kept.shape[1]
    errors = fit.errors[fit.inliers]
    noise = math.sqrt(errors @ errors / (2 * count - free))
    noise = max(noise, MIN_NOISE_THRESHOLDS * threshold / 2) / radius
    covariance = trimmed_covariance(jacobian, noise, len(fit.errors) - count, 0.0)
    if (
        fit.observable
        and not known_focal
        and covariance[3, 3] > (2 * _MAX_RELIABLE_FOCAL_STD * best[3]) ** 2
    ):
        return False
    variances, axes = np.linalg.eigh(covariance)
    steps = np.zeros((free, 4))
    steps[:, :free] = (axes * np.sqrt(np.abs(variances))).T
    roll, x, y, k = best.tolist()
    centre, angles = _quaternion(roll, x, y, k), []
    for d_roll, dx, dy, dk in steps.tolist():
        sign = math.copysign(1, dk)  # towards a larger k, which exists
        moved = roll + sign * d_roll, x + sign * dx, y + sign * dy, k + min(abs(dk), MAX_K)
        angles.append(_angle_between(centre, _quaternion(*moved)))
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
