"""The relative pose of a camera that moves on a plane."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.estimators import epipolar
from gtm_core.estimators.defaults import PLANAR_THRESHOLD
from gtm_core.estimators.matches import spread_mask, usable_matches
from gtm_core.estimators.planar_problem import planar_residuals, planar_terms, search_planar
from gtm_core.geometry import Array
from gtm_core.search.engine import TIME_LIMIT, TOLERANCE, Certificate, Limits, check_options
from gtm_core.search.methods import Method

_AHEAD = math.cos(math.radians(5))
_FULL_VOTE = 3e-3  # a match with less parallax has less say in the direction of travel
_MIN_SUPPORT = 8


@dataclass(frozen=True)
class PlanarMotion:
    """`x_target = rotation @ x_source + length * translation`, with an unknown length."""

    rotation: Array
    translation: Array
    inliers: Array
    certificate: Certificate
    reliable: bool  # more matches agree than chance explains, and their parallax fixes the heading


@dataclass(frozen=True)
class TwoViewFit:
    rotation: Array
    frame: Array  # columns: two directions across the translation, and the translation
    errors: Array
    inliers: Array
    width: float  # of the final weight
    parallax: Array
    inverse_depths: Array

    @property
    def translation(self) -> Array:
        return self.frame[:, 2].copy()


def estimate_planar_motion(
    source: ArrayLike,
    target: ArrayLike,
    *,
    threshold: float = PLANAR_THRESHOLD,
    refine: bool = True,
    method: Method = "certified",
    time_limit: float | None = TIME_LIMIT,
    tolerance: float = TOLERANCE,
) -> PlanarMotion:
    """The motion between two views of a level camera, from N x 2 normalised image points.

    `threshold` truncates the epipolar residual. `refine` frees pitch, roll and climb after the
    search. `tolerance` is the gap, in thresholds, at which the optimum counts as proven.
    """
    check_options(threshold, method)
    first, second, usable = usable_matches(source, target, width=2, at_least=2)
    points = np.array([first[:, 0], first[:, 1], second[:, 0], second[:, 1]])
    limits = Limits(time_limit, tolerance)
    fit, certificate = fit_two_views(points, np.eye(3), threshold, method, limits, refine)
    inliers = spread_mask(fit.inliers, usable)
    return PlanarMotion(fit.rotation, fit.translation, inliers, certificate, _reliable(fit, points))


def fit_two_views(
    points: Array,
    level: Array,
    threshold: float,
    method: Method,
    limits: Limits,
    refine: bool = True,
) -> tuple[TwoViewFit, Certificate]:
    """Search, refinement and cheirality. `level` turns the camera's frame into a level one."""
    terms = planar_terms(*(level[:, :2] @ points.reshape(2, 2, -1) + level[:, 2:]))
    yaw, heading, certificate = search_planar(terms, threshold, method, limits)
    rotation, frame = level.T @ _about_y(yaw) @ level, level.T @ _about_y(heading)
    if not refine:
        errors = planar_residuals(terms, yaw, heading)
        return _oriented(points, rotation, frame, errors, threshold), certificate

    fits = [epipolar.refine(points, rotation, frame)]
    if abs(fits[0][1][:, 2] @ level[2]) < _AHEAD:
        # A little roll can pull the planar heading into a false basin, so try straight ahead too.
        fits.append(epipolar.refine(points, rotation, np.ascontiguousarray(level.T)))
        width = min(fit[3] for fit in fits)
        fits.sort(key=lambda fit: np.minimum(np.abs(fit[2]), width).sum())
    rotation, frame, errors, width = fits[0]
    rotation = _untwisted(points[:, np.abs(errors) < width], rotation, frame[:, 2])
    fit = _oriented(points, rotation, frame, errors, width)
    return replace(fit, inliers=fit.inliers & (fit.parallax > -fit.width)), certificate


def _untwisted(points: Array, rotation: Array, translation: Array) -> Array:
    """Half a turn about the translation fits as well, but puts every point behind one camera.

    With the right rotation, both rays of a match leave the baseline on the same side.
    """
    first, second = rotation[:, :2] @ points[:2] + rotation[:, 2:], points[2:]
    along = (translation @ first) * (translation[:2] @ second + translation[2])
    same_side = (first[:2] * second).sum(axis=0) + first[2] > along
    if 2 * np.count_nonzero(same_side) >= len(same_side):
        return rotation
    return (2 * np.outer(translation, translation) - np.eye(3)) @ rotation


def _oriented(
    points: Array, rotation: Array, frame: Array, errors: Array, width: float
) -> TwoViewFit:
    """The fit with the sign of translation that puts its inliers in front of the cameras."""
    inliers = np.abs(errors) < width
    depths = epipolar.parallax(points, rotation, frame[:, 2].copy())
    if np.clip(depths[0], -_FULL_VOTE, _FULL_VOTE) @ inliers < 0:
        frame, depths = -frame, -depths
    return TwoViewFit(rotation, frame, errors, inliers, width, *depths)


def _about_y(angle: float) -> Array:
    sine, cosine = math.sin(angle), math.cos(angle)
    return np.array([[cosine, 0.0, sine], [0.0, 1.0, 0.0], [-sine, 0.0, cosine]])


def _reliable(fit: TwoViewFit, points: Array) -> bool:
    """Whether clearly more matches support the motion than would with their partners swapped."""
    width = min(fit.width, epipolar.WIDEST / 2)
    supporters = epipolar.support(points, fit.rotation, fit.frame, width, 0)
    by_chance = np.count_nonzero(
        epipolar.support(points, fit.rotation, fit.frame, width, points.shape[1] // 3)
    )
    places = np.sort((points[0] + np.pi * points[1])[supporters])
    distinct = np.count_nonzero(places[1:] != places[:-1])
    return bool(distinct > by_chance + 7 * math.sqrt(by_chance) + _MIN_SUPPORT)
