"""The relative pose of a camera that moves on a plane."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.estimators import epipolar
from gtm_core.estimators.defaults import PLANAR_THRESHOLD
from gtm_core.estimators.epipolar import TwoViewFit
from gtm_core.estimators.matches import usable_matches
from gtm_core.estimators.planar_problem import (
    LEVEL,
    planar_pose,
    planar_residuals,
    planar_terms,
    search_planar,
)
from gtm_core.estimators.planar_reliability import is_reliable
from gtm_core.estimators.reliability import (
    Deferred,
)
from gtm_core.geometry import Array
from gtm_core.search.engine import TIME_LIMIT_S, TOLERANCE, Certificate, Limits, check_options
from gtm_core.search.methods import Method

_STRAIGHT_AHEAD_COSINE = math.cos(math.radians(5))  # such a heading needs no second start


@dataclass(frozen=True)
class PlanarMotion:
    """`x_target = rotation @ x_source + length * translation`, with an unknown length."""

    rotation: Array
    translation: Array
    inliers: Array
    certificate: Certificate
    # The inliers beat chance and fix the motion, and no other motion fits as well. This takes a
    # second search, which runs when the field is first read.
    reliable: Deferred = Deferred()  # noqa: RUF009, a descriptor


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
    points, usable = usable_matches(source, target, width=2, min_count=2)
    limits = Limits(time_limit, tolerance)
    fit, certificate = fit_two_views(points, LEVEL, threshold, method, limits, refine)
    reliable = partial(is_reliable, fit, points, limits, certificate)
    inliers = usable.expand(fit.inliers)
    return PlanarMotion(fit.rotation.copy(), fit.translation, inliers, certificate, reliable)


def fit_two_views(
    points: Array,
    R_level_camera: Array,
    threshold: float,
    method: Method,
    limits: Limits,
    refine: bool = True,
) -> tuple[TwoViewFit, Certificate]:
    """Search, refinement and cheirality. The level frame's y axis points down."""
    terms = planar_terms(points, R_level_camera)
    yaw, heading, certificate = search_planar(terms, threshold, method, limits)
    rotation, basis = planar_pose(yaw, heading, R_level_camera)
    if refine:
        rotation, basis, errors, width = _refine(points, rotation, basis, R_level_camera)
        epipolar.resolve_twisted_pair(points, rotation, basis, errors, width)
    else:
        errors, width = planar_residuals(terms, yaw, heading), float(threshold)
    depths = epipolar.parallax(points, rotation, basis[:, 2].copy())
    inliers = np.empty(len(errors), bool)
    min_parallax = -width if refine else -math.inf
    epipolar.resolve_translation_sign(basis, depths, errors, width, min_parallax, inliers)
    return TwoViewFit(rotation, basis, errors, inliers, width, depths[0], depths[1]), certificate


def _refine(
    points: Array, rotation: Array, basis: Array, R_level_camera: Array
) -> tuple[Array, Array, Array, float]:
    fit = epipolar.refine(points, rotation, basis)
    if abs(fit[1][:, 2] @ R_level_camera[2]) >= _STRAIGHT_AHEAD_COSINE:
        return fit
    # A little roll can pull the planar heading into a false basin, so try straight ahead too.
    ahead = epipolar.refine(points, rotation, R_level_camera.T.copy())
    width = min(fit[3], ahead[3])
    return min(fit, ahead, key=lambda each: np.minimum(np.abs(each[2]), width).sum())
