"""The rotation and focal length of a camera that turns on the spot."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.errors import InputError
from gtm_core.estimators.matches import usable_matches
from gtm_core.estimators.reliability import (
    LEAST_NOISE,
    RIVAL,
    covariance_of,
    gain_of,
    second_answer,
)
from gtm_core.estimators.rotation_problem import WIDEST_LENS, rotation_problem, search_rotation
from gtm_core.estimators.transfer import linearised, refine
from gtm_core.geometry import Array, rotation_angle, rotation_from_quaternion
from gtm_core.search.engine import TIME_LIMIT, TOLERANCE, Certificate, Limits, check_options
from gtm_core.search.methods import Method

_OBSERVABLE = 0.1  # the relative deviation of a focal length that still counts as measured
_USUAL_FOCAL = 2.0  # in half diagonals
_TURN_DEVIATION, _FOCAL_DEVIATION = math.radians(0.5), 0.025  # of an answer that is determined
_CHEAP = 3000  # boxes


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
    reliable: bool  # the inliers beat chance, fix the rotation, and have no rival


@dataclass(frozen=True)
class TurnFit:
    """Lengths are in the unit of the points that were fitted."""

    roll: float
    half_shift: Array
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
    time_limit: float | None = TIME_LIMIT,
    tolerance: float = TOLERANCE,
) -> RotationAndFocal:
    """From N x 2 pixels, measured from the image centre. `threshold` and `focal` are in pixels."""
    check_options(threshold, method)
    if focal is not None and not 1e-9 < focal < 1e30:
        raise InputError(f"focal must be a positive number of pixels or None, not {focal!r}")
    first, second, usable = usable_matches(source, target, width=2, at_least=2)
    limits = Limits(time_limit, tolerance)
    fit = fit_turn(first, second, threshold, focal, method, limits)
    terms, radius = _scaled(first, second, threshold)
    reliable = (
        fit.supported
        and _is_determined(fit, terms, radius, threshold, known_focal=bool(focal))
        and not _has_rival(fit, terms, radius, threshold, limits)
    )
    return RotationAndFocal(
        fit.rotation(fit.focal),
        fit.focal if fit.observable else math.nan,
        fit.observable,
        usable.spread(fit.inliers),
        fit.certificate,
        reliable,
    )


def fit_turn(
    source: Array,
    target: Array,
    threshold: float,
    focal: float | None,
    method: Method,
    limits: Limits,
) -> TurnFit:
    terms, radius = _scaled(source, target, threshold)
    if min(np.ptp(source, axis=0).max(), np.ptp(target, axis=0).max()) < threshold:
        limits = replace(limits, nodes=10_000)  # one point fits a whole surface of answers
    width = threshold / radius
    best, certificate = search_rotation(
        terms, (radius / focal) ** 2 if focal else None, width, method, limits
    )
    certificate = replace(
        certificate, cost=radius * certificate.cost, lower_bound=radius * certificate.lower_bound
    )
    best, k_deviation = refine(terms, best, width, free=3 if focal else 4)
    observable = bool(focal or 2 * _OBSERVABLE * best[3] > k_deviation)
    k = (
        best[3]
        if observable
        else min(max(_USUAL_FOCAL**-2, best[3] - k_deviation), best[3] + k_deviation)
    )
    errors = linearised(terms, best, 0)[1]
    inliers = errors < width
    return TurnFit(
        float(best[0]),
        radius * best[1:3],
        focal or radius / math.sqrt(max(k, 1e-6)),
        observable,
        radius * errors,
        inliers,
        certificate,
        _is_supported(terms, inliers, width),
    )


def _scaled(source: Array, target: Array, threshold: float) -> tuple[Array, float]:
    """The terms and their unit, which sets the range of lenses. Strays have no say in it."""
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


def _is_determined(
    fit: TurnFit, terms: Array, radius: float, threshold: float, known_focal: bool
) -> bool:
    best = np.array([fit.roll, *fit.half_shift / radius, (radius / fit.focal) ** 2])
    kept, free = terms.compress(fit.inliers, axis=1), 3 if known_focal else 4
    slopes, count = linearised(kept, best, free)[0][:free] / math.sqrt(2), kept.shape[1]
    noise = math.sqrt(np.sum(fit.errors[fit.inliers] ** 2) / (2 * count - free))
    noise = max(noise, LEAST_NOISE * threshold / 2) / radius
    covariance = covariance_of(slopes, noise, len(fit.errors) - count)
    if (
        fit.observable
        and not known_focal
        and covariance[3, 3] > (2 * _FOCAL_DEVIATION * best[3]) ** 2
    ):
        return False
    variances, axes = np.linalg.eigh(covariance)
    steps = (np.eye(4, free) @ axes * np.sqrt(np.abs(variances))).T
    steps[:, 3] = steps[:, 3].clip(-WIDEST_LENS, WIDEST_LENS)
    turn = _rotation(best).T
    angles = (
        rotation_angle(turn @ _rotation(best + math.copysign(1, each[3]) * each)) for each in steps
    )
    return math.hypot(*angles) < _TURN_DEVIATION


def _has_rival(fit: TurnFit, terms: Array, radius: float, threshold: float, limits: Limits) -> bool:
    """A repeated pattern is seen through the same lens, so a long search tries no other."""
    k = None if fit.certificate.nodes < _CHEAP else (radius / fit.focal) ** 2
    others = rotation_problem(terms.compress(fit.errors > 2 * threshold, axis=1), k, "certified")
    gain = RIVAL * gain_of(fit.errors, threshold)
    return second_answer(others, threshold / radius, gain, limits, fit.certificate) is not None
