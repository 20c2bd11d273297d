"""Estimates a pose from matches: the global search initialises it, and the factors refine it."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from gtm_core.estimators.planar import TwoViewFit, fit_two_views
from gtm_core.geometry import Array, inverse, median, transform
from gtm_core.pipelines.frames import R_BASE_OPTICAL
from gtm_core.pipelines.motion import vehicle
from gtm_core.pipelines.motion.calibration import undistorted
from gtm_core.pipelines.visual.bundle_adjustment import Edge, solve
from gtm_core.pipelines.visual.estimate import PoseEstimate, Prediction
from gtm_core.pipelines.visual.flow import Matches
from gtm_core.pipelines.visual.ground_search import MIN_DEPRESSION_SINE
from gtm_core.pipelines.visual.observations import INLIER_SIGMAS, MIN_INLIERS
from gtm_core.pipelines.visual.view import View, parallax_per_inverse_depth
from gtm_core.search.engine import Certificate, Limits
from gtm_core.search.methods import Method
from gtm_core.settings.groups import VisualParameters

_SEARCH_LIMITS = Limits(seconds=None, nodes=30_000)  # no clock, so that runs are repeatable
_ITERATIONS = 6
_EPIPOLAR_INLIER_SIGMAS = 6.0
_SAME_POSE_PX = 2.0
_BEHIND_PX = 4.0  # of parallax in the wrong direction, which no noise explains
_MIN_SHARED_INLIER_RATIO = 0.9  # of the search's inliers; a fit with fewer gets a second start
_NOMINAL_MEDIAN_ERROR_SIGMAS = 1.2  # of a 2-D Gaussian
_MAX_NOISE_SCALE = 2.5
_DEPTH_RESET_COST = 3.0  # by which any fit's cost falls for each landmark that loses its prior
_PURE_ROTATION_RATIO = 8.0  # of rotational flow to parallax; beyond it, depths are unobservable

# The check that the ground is static and level.
_MOVING_GROUND_SIGMAS = 2.0
_MAX_MOVING_GROUND_RATIO = 0.2
_GROUND_TOLERANCE = 0.15  # relative, in inverse depth
_GROUND_TOLERANCE_PX = 0.5
_OFF_GROUND_COST = 20.0


def estimate_pose(
    prediction: Prediction,
    view: View,
    matches: Matches,
    noise_px: float,
    parameters: VisualParameters,
) -> PoseEstimate | None:
    """Refines the predicted pose and the searched one, and returns the better fit.

    The search needs no initial guess, but it follows the majority, which may be a passer-by.
    """
    if len(matches) < MIN_INLIERS:
        return None
    fit, certificate = search_motion(prediction, view, matches, parameters)
    inliers = np.abs(fit.errors) < _EPIPOLAR_INLIER_SIGMAS * noise_px / view.camera.fx
    if np.count_nonzero(inliers) < MIN_INLIERS:
        return None
    searched = _with_length(prediction, fit, matches, inliers)
    observations = prediction.keyframe.observe(view, matches, searched)

    best = refine_pose(prediction, view, matches, prediction.T_current_key, observations)
    if (
        best.differs_from(searched, _SAME_POSE_PX)
        or best.inliers[inliers].mean() < _MIN_SHARED_INLIER_RATIO
    ):
        other = refine_pose(prediction, view, matches, searched, observations, inliers)
        best = min(best, other, key=_selection_cost)
    if view.wheels is None:
        best = _retry_from_ground(best, prediction, view, observations)
    if view.wheels is None and not view.measures_depth:
        best = _retry_with_reset_depths(best, prediction, view, fit, inliers)
    return replace(_rescale_noise(best), certificate=certificate)


def refine_pose(
    prediction: Prediction,
    view: View,
    matches: Matches,
    initial: Array,
    observations: Array,
    subset: Array | None = None,
) -> PoseEstimate:
    """Two-view bundle adjustment from `initial`: first on a subset if given, then on all."""
    calibration, edge = prediction.calibration, _edge(prediction, view, initial, observations)
    if subset is not None:
        edge.observations, observations = observations[subset], observations.copy()
        solve([edge], calibration, calibration.mean, _ITERATIONS, initial_widening=4)
        observations["inverse_depth"][subset] = edge.observations["inverse_depth"]
        edge.observations = observations
    widening = 2 if subset is None else 1
    solution = solve([edge], calibration, calibration.mean, _ITERATIONS, widening)
    return PoseEstimate(prediction.keyframe, matches, edge, solution)


def search_motion(
    prediction: Prediction, view: View, matches: Matches, parameters: VisualParameters
) -> tuple[TwoViewFit, Certificate]:
    """The branch-and-bound over all planar motions, and its epipolar refinement."""
    starts = prediction.keyframe.landmarks["start"][matches.indices]
    sides = starts, view.camera.normalise(matches.pixels)
    points = np.vstack([undistorted(side, prediction.calibration.mean).T for side in sides])
    R_level_camera = R_BASE_OPTICAL.T @ prediction.mount[:3, :3]
    options = parameters.threshold, cast(Method, parameters.method), _SEARCH_LIMITS
    return fit_two_views(np.ascontiguousarray(points), R_level_camera, *options)


def _with_length(
    prediction: Prediction, fit: TwoViewFit, matches: Matches, inliers: Array
) -> Array:
    """The search's `T_current_key`, whose translation has a direction only.

    Its length is the weighted median of what the landmarks imply, or at first the wheels'.
    """
    if prediction.delta.wheels is not None and not prediction.calibration.knows_scale:
        length = np.linalg.norm(prediction.T_current_key[:3, 3])
        return transform(fit.rotation, length * fit.translation)
    landmarks = prediction.keyframe.landmarks.take(matches.indices)
    typical = prediction.keyframe.typical_inverse_depth
    inverse_depths = landmarks["inverse_depth"] + 1e-3 * typical
    sensitivity = parallax_per_inverse_depth(landmarks["start"], fit.translation)
    parallax = np.minimum(sensitivity * inverse_depths / typical, 1)
    weights = inliers * parallax**2 / ((landmarks["prior_std"] / inverse_depths) ** 2 + 0.1**2)
    # Across a gap, the nearest landmarks have left the view, and their false matches lie behind it.
    weights *= sensitivity * fit.inverse_depths * prediction.keyframe.view.camera.fx > -_BEHIND_PX
    lengths = fit.inverse_depths / inverse_depths
    order = np.argsort(lengths)
    cumulative = np.cumsum(weights[order])
    weighted_median = float(lengths[order[np.searchsorted(cumulative, cumulative[-1] / 2)]])
    return transform(fit.rotation, max(weighted_median, 0.0) * fit.translation)


def _edge(prediction: Prediction, view: View, initial: Array, observations: Array) -> Edge:
    """The observations, with the factors of the wheels, the gyro and the vehicle's priors."""
    keyframe, mount, seconds = prediction.keyframe, prediction.mount, prediction.delta.seconds
    # The priors apply at the camera, along the base's axes: the lever arm is in metres, and the
    # solver's lengths are not.
    to_base_axes = transform(mount[:3, :3])
    height = float(1 / (np.linalg.norm(keyframe.plane) * keyframe.unit))
    priors = [
        vehicle.planar_motion_factor(to_base_axes @ inverse(initial) @ to_base_axes.T, height)
    ]
    if prediction.twist is not None:
        twist = prediction.twist.copy()
        twist[:3] += np.cross(twist[3:], mount[:3, 3])
        priors.append(vehicle.constant_velocity_factor(twist, seconds, keyframe.unit))
    factors = [each.for_sensor(mount) for each in prediction.delta.factors()]
    factors += [each.for_sensor(to_base_axes) for each in priors]
    return Edge(initial, observations, factors, seconds, view.inverse_depth_per_disparity)


def _retry_from_ground(
    best: PoseEstimate, prediction: Prediction, view: View, observations: Array
) -> PoseEstimate:
    """A person who starts to walk drags the fit along gradually, but the ground is static."""
    ground = prediction.keyframe.is_on_ground(observations)
    moving = best.edge.observations["error"][ground] > _MOVING_GROUND_SIGMAS
    if len(moving) < MIN_INLIERS or moving.mean() <= _MAX_MOVING_GROUND_RATIO:
        return best
    initial = prediction.T_current_key
    other = refine_pose(prediction, view, best.matches, initial, observations, ground)
    return min(best, other, key=_selection_cost)


def _retry_with_reset_depths(
    best: PoseEstimate, prediction: Prediction, view: View, fit: TwoViewFit, inliers: Array
) -> PoseEstimate:
    """Depths from one wrong step would confirm the next wrong step, and so on for ever."""
    pure_rotation = best.angle * view.camera.fx > _PURE_ROTATION_RATIO * best.parallax
    searched = transform(fit.rotation, fit.translation)
    if pure_rotation or not best.differs_from(searched, _SAME_POSE_PX):
        return best
    prediction = replace(prediction, keyframe=prediction.keyframe.with_reset_depths(), twist=None)
    initial = _with_length(prediction, fit, best.matches, inliers)
    observations = prediction.keyframe.observe(view, best.matches, initial)
    other = refine_pose(prediction, view, best.matches, initial, observations, inliers)
    penalty = _DEPTH_RESET_COST * observations["weight"].sum()
    return other if _selection_cost(other) + penalty < _selection_cost(best) else best


def _selection_cost(estimate: PoseEstimate) -> float:
    """The fit's cost, plus a penalty for each feature below the horizon that is off the ground.

    A passer-by's motion, or the second solution of a plane's homography, fits the matches as well
    as the true motion, but bends the ground. With measured depths the ground need only be static.
    """
    keyframe, observed, solution = estimate.keyframe, estimate.edge.observations, estimate.solution
    if keyframe.view.measures_depth:
        outliers = observed["error"][keyframe.is_on_ground(observed)] > INLIER_SIGMAS
        return solution.cost + _OFF_GROUND_COST * int(outliers.sum())
    ground = keyframe.ground_inverse_depth(observed["start"])
    below = ground > MIN_DEPRESSION_SINE * np.linalg.norm(keyframe.plane) * keyframe.unit
    if not below.any():
        return solution.cost
    weight, observed, ground = float(observed["weight"].mean()), observed[below], ground[below]
    max_ratio = math.exp(_GROUND_TOLERANCE + 2 * solution.calibration.scale_std)
    ground = ground * np.clip(median(observed["inverse_depth"] / ground), 1 / max_ratio, max_ratio)
    translation, focal = estimate.edge.T_end_start[:3, 3], keyframe.view.camera.fx
    to_pixels = parallax_per_inverse_depth(observed["start"], translation) * focal
    tolerance = _GROUND_TOLERANCE * ground * to_pixels + _GROUND_TOLERANCE_PX
    on_ground = np.abs(observed["inverse_depth"] - ground) * to_pixels < tolerance
    off_ground = np.count_nonzero(~on_ground | (observed["error"] > INLIER_SIGMAS))
    return solution.cost + _OFF_GROUND_COST * weight * int(off_ground)


def _rescale_noise(estimate: PoseEstimate) -> PoseEstimate:
    """Inflates the observations' noise to fit their residuals, as a blurred image needs."""
    observations = estimate.edge.observations.copy()
    scale = median(observations["error"]) / _NOMINAL_MEDIAN_ERROR_SIGMAS
    scale = min(max(scale, 1), _MAX_NOISE_SCALE)
    observations["sqrt_information"] /= scale
    observations["error"] /= scale
    edge = replace(estimate.edge, observations=observations)
    return replace(estimate, edge=edge, noise_scale=float(scale))
