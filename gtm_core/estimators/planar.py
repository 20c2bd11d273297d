"""The relative pose of a camera that moves on a plane."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.estimators import epipolar
from gtm_core.estimators.defaults import PLANAR_THRESHOLD
from gtm_core.estimators.matches import usable_matches
from gtm_core.estimators.planar_problem import (
    planar_problem,
    planar_residuals,
    planar_terms,
    search_planar,
)
from gtm_core.estimators.reliability import (
    AMBIGUOUS_SCORE_SHARE,
    msac_score,
    search_outliers,
    trimmed_covariance,
)
from gtm_core.geometry import Array
from gtm_core.search.engine import TIME_LIMIT_S, TOLERANCE, Certificate, Limits, check_options
from gtm_core.search.methods import Method

_STRAIGHT_AHEAD_COSINE = math.cos(math.radians(5))  # such a heading needs no second start
_FULL_VOTE_PARALLAX_RAD = 3e-3  # a match with less parallax has less weight in the cheirality vote

# The tests behind `reliable`.
_MIN_INLIERS = 8  # above chance
_SUBSAMPLE_SIZE = 100
_MIN_MOVING_SHARE = 0.3  # of inliers with parallax; a camera that stands in traffic has fewer
_MIN_EXTENT_RAD = 0.2  # a smaller patch fits other motions, which the covariance does not show
_MIN_NOISE_RAD = 2e-4  # a seventh of a pixel at a focal length of 700
_MAX_ROTATION_STD_RAD = math.radians(0.7)
_MAX_HEADING_STD_RAD = math.radians(3)
# Distant points fit any heading, so a second motion is judged on the first one's outliers alone.
_MIN_EXCLUSIVE_SCORE_SHARE = 0.25
_SUBSAMPLED_SCORE = 30  # the matches are subsampled until a second motion needs about this score


@dataclass(frozen=True)
class PlanarMotion:
    """`x_target = rotation @ x_source + length * translation`, with an unknown length."""

    rotation: Array
    translation: Array
    inliers: Array
    certificate: Certificate
    reliable: bool  # the inliers beat chance and fix the motion, and no other motion fits as well


@dataclass(frozen=True)
class TwoViewFit:
    rotation: Array
    basis: Array  # columns: two tangents of the unit translation, and the translation
    errors: Array  # Sampson errors, or the planar residuals if not refined
    inliers: Array
    kernel_width: float  # of the final robust kernel
    parallax: Array
    inverse_depths: Array

    @property
    def translation(self) -> Array:
        return self.basis[:, 2].copy()


def estimate_planar_motion(
    source: ArrayLike,
    target: ArrayLike,
    *,
    threshold: float = PLANAR_THRESHOLD,
    refine: bool = True,
    method: Method = "certified",
    time_limit: float | None = TIME_LIMIT_S,
    tolerance: float = TOLERANCE,
) -> PlanarMotion:
    """The motion between two views of a level camera, from N x 2 normalised image points.

    `threshold` truncates the epipolar residual. `refine` frees pitch, roll and climb after the
    search. `tolerance` is the gap, in thresholds, at which the optimum counts as proven.
    """
    check_options(threshold, method)
    first, second, usable = usable_matches(source, target, width=2, min_count=2)
    points = np.array([first[:, 0], first[:, 1], second[:, 0], second[:, 1]])
    limits = Limits(time_limit, tolerance)
    fit, certificate = fit_two_views(points, np.eye(3), threshold, method, limits, refine)
    constrained = _is_well_constrained(fit, points)
    reliable = constrained and not _is_ambiguous(fit, points, limits, certificate)
    inliers = usable.expand(fit.inliers)
    return PlanarMotion(fit.rotation, fit.translation, inliers, certificate, reliable)


def fit_two_views(
    points: Array,
    R_level_camera: Array,
    threshold: float,
    method: Method,
    limits: Limits,
    refine: bool = True,
) -> tuple[TwoViewFit, Certificate]:
    """Search, refinement and cheirality. The level frame's y axis points down."""
    rays = R_level_camera[:, :2] @ points.reshape(2, 2, -1) + R_level_camera[:, 2:]
    terms = planar_terms(*rays)
    yaw, heading, certificate = search_planar(terms, threshold, method, limits)
    rotation = R_level_camera.T @ _rotation_about_y(yaw) @ R_level_camera
    basis = R_level_camera.T @ _rotation_about_y(heading)
    if not refine:
        errors = planar_residuals(terms, yaw, heading)
        return _resolve_translation_sign(points, rotation, basis, errors, threshold), certificate

    fits = [epipolar.refine(points, rotation, basis)]
    if abs(fits[0][1][:, 2] @ R_level_camera[2]) < _STRAIGHT_AHEAD_COSINE:
        # A little roll can pull the planar heading into a false basin, so try straight ahead too.
        fits.append(epipolar.refine(points, rotation, np.ascontiguousarray(R_level_camera.T)))
        width = min(fit[3] for fit in fits)
        fits.sort(key=lambda fit: np.minimum(np.abs(fit[2]), width).sum())
    rotation, basis, errors, width = fits[0]
    rotation = _resolve_twisted_pair(points[:, np.abs(errors) < width], rotation, basis[:, 2])
    fit = _resolve_translation_sign(points, rotation, basis, errors, width)
    return replace(fit, inliers=fit.inliers & (fit.parallax > -fit.kernel_width)), certificate


def _resolve_twisted_pair(points: Array, rotation: Array, translation: Array) -> Array:
    """Picks from the twisted pair, whose wrong rotation puts every point behind one camera.

    With the right rotation, both rays of a match leave the baseline on the same side.
    """
    first, second = rotation[:, :2] @ points[:2] + rotation[:, 2:], points[2:]
    along = (translation @ first) * (translation[:2] @ second + translation[2])
    same_side = (first[:2] * second).sum(axis=0) + first[2] > along
    if 2 * np.count_nonzero(same_side) >= len(same_side):
        return rotation
    return (2 * np.outer(translation, translation) - np.eye(3)) @ rotation


def _resolve_translation_sign(
    points: Array, rotation: Array, basis: Array, errors: Array, width: float
) -> TwoViewFit:
    """The fit with the sign of translation that puts its inliers in front of the cameras."""
    inliers = np.abs(errors) < width
    depths = epipolar.parallax(points, rotation, basis[:, 2].copy())
    if np.clip(depths[0], -_FULL_VOTE_PARALLAX_RAD, _FULL_VOTE_PARALLAX_RAD) @ inliers < 0:
        basis, depths = -basis, -depths
    return TwoViewFit(rotation, basis, errors, inliers, width, *depths)


def _rotation_about_y(angle: float) -> Array:
    sine, cosine = math.sin(angle), math.cos(angle)
    return np.array([[cosine, 0.0, sine], [0.0, 1.0, 0.0], [-sine, 0.0, cosine]])


def _is_well_constrained(fit: TwoViewFit, points: Array) -> bool:
    """Whether the inliers beat chance, show parallax, cover the image, and fix the motion."""
    width, count = min(fit.kernel_width, epipolar.MAX_KERNEL_WIDTH / 2), points.shape[1]
    rows = np.empty((6, count))
    epipolar.sampson(points, fit.rotation, fit.basis, rows)
    within = np.abs(rows[5]) < width
    moving = np.count_nonzero(within & (fit.parallax > 2 * width))
    mismatched = epipolar.mismatched_inliers(points, fit.rotation, fit.basis, width, count // 3)
    chance = np.count_nonzero(mismatched)
    inliers = np.count_nonzero(within & (fit.parallax > -2 * width))
    if moving <= chance + 7 * math.sqrt(chance) + _MIN_INLIERS:
        return False
    sample = points.take(np.flatnonzero(within)[:: inliers // _SUBSAMPLE_SIZE + 1], axis=1)
    rotating = epipolar.count_pure_rotation_inliers(sample, fit.rotation, 2 * width)
    translating = min(moving, (1 - rotating / sample.shape[1]) * np.count_nonzero(within))
    if translating - chance < _MIN_MOVING_SHARE * (inliers - chance):
        return False
    min_extent = min(_MIN_EXTENT_RAD, _interquartile_extent(points[:2]) / 3)
    if _interquartile_extent(sample[:2]) < min_extent:
        return False
    rows = rows.compress(within & fit.inliers, axis=1)
    noise = max(math.sqrt(rows[5] @ rows[5] / max(rows.shape[1] - 5, 1)), _MIN_NOISE_RAD)
    covariance = trimmed_covariance(rows[:5, None], noise, int(count - inliers), float(chance))
    variances = covariance.diagonal()
    return bool(
        variances[:3].sum() < _MAX_ROTATION_STD_RAD**2
        and variances[3:].sum() < _MAX_HEADING_STD_RAD**2
    )


def _interquartile_extent(points: Array) -> float:
    """The diagonal of the box of the interquartile ranges."""
    ordered = np.sort(points[:, :: points.shape[1] // _SUBSAMPLE_SIZE + 1])
    return math.dist(ordered[:, ordered.shape[1] // 4], ordered[:, 3 * ordered.shape[1] // 4])


def _is_ambiguous(fit: TwoViewFit, points: Array, limits: Limits, first: Certificate) -> bool:
    """Whether another motion explains the outliers nearly as well."""
    threshold = min(2 * fit.kernel_width, epipolar.MAX_KERNEL_WIDTH)
    min_score = _MIN_EXCLUSIVE_SCORE_SHARE * msac_score(fit.errors, threshold)
    outliers = points.compress(np.abs(fit.errors) > threshold, axis=1)
    stride = int(min_score / _SUBSAMPLED_SCORE) + 1
    x0, y0, x1, y1 = outliers[:, ::stride]
    problem = planar_problem(planar_terms((x0, y0, 1), (x1, y1, 1)), "certified")
    found = search_outliers(problem, threshold, min_score / stride, limits, first)
    if found is None:
        return False
    rotation, basis, *_ = epipolar.refine(outliers, *map(_rotation_about_y, found))
    epipolar.sampson(points, rotation, basis, rows := np.empty((6, points.shape[1])))
    second_only = msac_score(rows[5, np.abs(fit.errors) > threshold], threshold)
    first_only = msac_score(fit.errors[np.abs(rows[5]) > threshold], threshold)
    return second_only > max(min_score, AMBIGUOUS_SCORE_SHARE * first_only)
