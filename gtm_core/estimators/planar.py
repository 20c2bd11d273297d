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
from gtm_core.estimators.reliability import RIVAL, covariance_of, gain_of, second_answer
from gtm_core.geometry import Array
from gtm_core.search.engine import TIME_LIMIT, TOLERANCE, Certificate, Limits, check_options
from gtm_core.search.methods import Method

_AHEAD = math.cos(math.radians(5))
_FULL_VOTE = 3e-3  # a match with less parallax has less say in the direction of travel
_MIN_SUPPORT, _SAMPLE = 8, 100
_OWN = 0.25  # of the gain that a rival has to itself; distant points fit both
_TELLING = 30  # the gain to which the matches are thinned, in the search for a rival
_MOVING = 0.3  # of the inliers must show parallax; in traffic, a standing camera's have fewer
_PATCH = 0.2  # radians. A smaller patch has other motions that fit, far from the linear error.
_LEAST_NOISE = 2e-4  # a seventh of a pixel at a focal length of 700
_TURN_DEVIATION, _HEADING_DEVIATION = math.radians(0.7), math.radians(3)


@dataclass(frozen=True)
class PlanarMotion:
    """`x_target = rotation @ x_source + length * translation`, with an unknown length."""

    rotation: Array
    translation: Array
    inliers: Array
    certificate: Certificate
    reliable: bool  # the inliers beat chance, fix the turn and the heading, and have no rival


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
    reliable = _is_determined(fit, points) and not _has_rival(fit, points, limits, certificate)
    inliers = usable.spread(fit.inliers)
    return PlanarMotion(fit.rotation, fit.translation, inliers, certificate, reliable)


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


def _is_determined(fit: TwoViewFit, points: Array) -> bool:
    """Clearly more matches must support the motion than would with their partners swapped."""
    width, count = min(fit.width, epipolar.WIDEST / 2), points.shape[1]
    rows = np.empty((6, count))
    epipolar.sampson(points, fit.rotation, fit.frame, rows)
    fitting = np.abs(rows[5]) < width
    moving = np.count_nonzero(fitting & (fit.parallax > 2 * width))
    chance = np.count_nonzero(epipolar.support(points, fit.rotation, fit.frame, width, count // 3))
    inliers = np.count_nonzero(fitting & (fit.parallax > -2 * width))
    if moving <= chance + 7 * math.sqrt(chance) + _MIN_SUPPORT:
        return False
    sample = points.take(np.flatnonzero(fitting)[:: inliers // _SAMPLE + 1], axis=1)
    still = epipolar.turned_only(sample, fit.rotation, 2 * width) / sample.shape[1]
    if min(moving, (1 - still) * np.count_nonzero(fitting)) - chance < _MOVING * (inliers - chance):
        return False
    if _spread(sample[:2]) < min(_PATCH, _spread(points[:2]) / 3):
        return False
    rows = rows.compress(fitting & fit.inliers, axis=1)
    noise = max(math.sqrt(rows[5] @ rows[5] / max(rows.shape[1] - 5, 1)), _LEAST_NOISE)
    variances = covariance_of(rows[:5, None], noise, int(count - inliers), float(chance)).diagonal()
    return bool(
        variances[:3].sum() < _TURN_DEVIATION**2 and variances[3:].sum() < _HEADING_DEVIATION**2
    )


def _spread(points: Array) -> float:
    """The size of the box that holds the middle half along each axis."""
    ordered = np.sort(points[:, :: points.shape[1] // _SAMPLE + 1])
    return math.dist(ordered[:, ordered.shape[1] // 4], ordered[:, 3 * ordered.shape[1] // 4])


def _has_rival(fit: TwoViewFit, points: Array, limits: Limits, first: Certificate) -> bool:
    threshold = min(2 * fit.width, epipolar.WIDEST)
    gain = gain_of(fit.errors, threshold)
    others = points.compress(np.abs(fit.errors) > threshold, axis=1)
    stride = int(_OWN * gain / _TELLING) + 1
    x0, y0, x1, y1 = others[:, ::stride]
    problem = planar_problem(planar_terms((x0, y0, 1), (x1, y1, 1)), "certified")
    found = second_answer(problem, threshold, _OWN * gain / stride, limits, first)
    if found is None:
        return False
    rotation, frame, *_ = epipolar.refine(others, _about_y(found[0]), _about_y(found[1]))
    epipolar.sampson(points, rotation, frame, rows := np.empty((6, points.shape[1])))
    own = gain_of(rows[5, np.abs(fit.errors) > threshold], threshold)
    return own > max(
        _OWN * gain, RIVAL * gain_of(fit.errors[np.abs(rows[5]) > threshold], threshold)
    )
