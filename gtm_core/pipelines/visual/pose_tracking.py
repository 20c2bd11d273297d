"""Tracks a frame's pose: from the prediction, then from the image's shift, then by descriptors."""

from dataclasses import replace

import numpy as np

from gtm_core.pipelines.visual.estimate import PoseEstimate, Prediction
from gtm_core.pipelines.visual.flow import Matches, image_shift
from gtm_core.pipelines.visual.observations import MIN_FEATURES, MIN_INLIERS
from gtm_core.pipelines.visual.pose_estimation import estimate_pose
from gtm_core.pipelines.visual.tracker import VisualTracker
from gtm_core.pipelines.visual.view import View
from gtm_core.runtime.log import warn_throttled

_MIN_RETAINED_INLIER_RATIO = 0.3  # of the usual inliers; with fewer, the fallbacks run
_MIN_INLIER_RATIO = 0.15  # of the matches; fewer can agree by chance
_MIN_WIDE_BASELINE_INLIER_RATIO = 0.08
_MIN_UNCONFIRMED_INLIER_RATIO = 0.5  # for flow across a gap that descriptors do not confirm
_CHANCE_MARGIN = 1.7  # the factor by which a first step, or one after a gap, must beat chance
_CONFIRMATION_PX = 8.0  # within which flow must agree with the descriptors' pose


def track_pose(
    tracker: VisualTracker, prediction: Prediction, view: View, matches: Matches
) -> PoseEstimate | None:
    estimate = _verified_pose(tracker, prediction, view, matches)
    expected = tracker.usual_inlier_count or len(tracker.keyframe.pixels)
    if _inlier_count(estimate) >= _MIN_RETAINED_INLIER_RATIO * expected:
        return estimate
    if tracker.has_gap_before(view):  # flow from a wrong prediction finds consistent false matches
        convincing = estimate is not None and (
            estimate.inlier_count > _MIN_UNCONFIRMED_INLIER_RATIO * len(estimate.matches)
        )
        return _relocalize(tracker, prediction, view) or (estimate if convincing else None)
    best = max(estimate, _track_from_image_shift(tracker, view), key=_inlier_count)
    return best or _relocalize(tracker, prediction, view)


def _track_from_image_shift(tracker: VisualTracker, view: View) -> PoseEstimate | None:
    """After a jolt the motion model is wrong, so phase correlation predicts the flow."""
    prediction = tracker.predict(view, zero_velocity=True)
    shift = image_shift(tracker.latest.image, view.image)
    matches = tracker.track_features(view, prediction.T_current_key, shift)
    return _verified_pose(tracker, prediction, view, matches)


def _relocalize(tracker: VisualTracker, prediction: Prediction, view: View) -> PoseEstimate | None:
    """Matches descriptors with the keyframe, mostly wrongly, and confirms the pose by flow."""
    if len(tracker.setup.feature_tracker.detect(view, np.zeros((0, 2)))) < MIN_FEATURES:
        return None
    pixels, matches = tracker.setup.wide_baseline_matcher.match(tracker.keyframe.view, view)
    unguided = replace(
        prediction, keyframe=tracker.keyframe.with_other_features(pixels), twist=None
    )
    coarse = _verified_pose(tracker, unguided, view, matches, wide_baseline=True)
    if coarse is None:
        return None
    guided = replace(prediction, T_current_key=coarse.edge.T_end_start, twist=None)
    fine = _verified_pose(tracker, guided, view, tracker.track_features(view, guided.T_current_key))
    if fine and not fine.differs_from(guided.T_current_key, _CONFIRMATION_PX):
        return fine
    return coarse if coarse.inlier_count > _MIN_INLIER_RATIO * len(matches) else None


def _verified_pose(
    tracker: VisualTracker,
    prediction: Prediction,
    view: View,
    matches: Matches,
    wide_baseline: bool = False,
) -> PoseEstimate | None:
    """The pose by the matches off the robot itself, if it beats chance and is feasible."""
    setup, starts = tracker.setup, prediction.keyframe.pixels[matches.indices]
    matches = matches[~setup.self_mask.may_be_robot(starts, matches.pixels)]
    matcher = setup.wide_baseline_matcher if wide_baseline else setup.feature_tracker
    estimate = estimate_pose(prediction, view, matches, matcher.noise_px, setup.parameters)
    min_ratio = _MIN_WIDE_BASELINE_INLIER_RATIO if wide_baseline else _MIN_INLIER_RATIO
    if estimate is None or estimate.inlier_count < max(MIN_INLIERS, min_ratio * len(matches)):
        return None
    margin = 1 if tracker.period and not tracker.has_gap_before(view) else _CHANCE_MARGIN
    if estimate.strict_inlier_ratio < matcher.chance_inlier_ratio * margin:
        return None
    if not tracker.is_feasible(view, estimate):
        warn_throttled("refused a step that no ground vehicle could make")
        return None
    return estimate


def _inlier_count(estimate: PoseEstimate | None) -> int:
    return estimate.inlier_count if estimate else 0
