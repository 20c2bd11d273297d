"""The state of an unbroken run of frames: its keyframe, its sliding window and the latest pose."""

import math
from dataclasses import replace

import numpy as np

from gtm_core.geometry import Array, inverse, log
from gtm_core.pipelines.motion import vehicle
from gtm_core.pipelines.motion.calibration import SCALE, Calibration
from gtm_core.pipelines.motion.model import MotionModel
from gtm_core.pipelines.motion.odometry_delta import ZERO_DELTA, OdometryDelta, gyro_factor
from gtm_core.pipelines.odometry import Step
from gtm_core.pipelines.visual.bundle_adjustment import Edge, Solution
from gtm_core.pipelines.visual.camera_setup import CameraSetup
from gtm_core.pipelines.visual.covariance import bias_noise, fit_covariance, is_uncertain
from gtm_core.pipelines.visual.estimate import PoseEstimate, Prediction
from gtm_core.pipelines.visual.flow import Matches
from gtm_core.pipelines.visual.keyframe import Keyframe
from gtm_core.pipelines.visual.observations import INLIER_SIGMAS, MIN_INLIERS
from gtm_core.pipelines.visual.scale import ScaleEstimator
from gtm_core.pipelines.visual.standstill import PasserByDetector, StandstillDetector
from gtm_core.pipelines.visual.view import View
from gtm_core.pipelines.visual.window import SlidingWindow
from gtm_core.runtime.parallel import in_background

_INITIAL_DEPTH_HEIGHTS = 10.0  # of a typical landmark, in camera heights
_MIN_INTRINSICS_ROTATION_RAD = 0.03  # a smaller rotation does not observe the intrinsics
_MAX_UNIT_M = 20.0  # the solver's unit of length drifts, and would spoil the conditioning
_HIDDEN_VARIANCE_PER_S = 0.3**2  # the robot may be being carried, which the wheels do not feel
_MAX_STILL_FLOW_PX = 0.8
_MIN_STILL_SHARE = 0.7  # of the features, which is enough if the wheels stand too
_INLIER_PEAK_DECAY = 0.9  # per frame; a scene that truly has fewer features is usual within seconds
_STANDSTILL_COVARIANCE = np.eye(6) * 1e-4**2

# A frame becomes a keyframe on any of these, or on the parallax that the user set.
_KEYFRAME_ROTATION_RAD = 0.1
_KEYFRAME_DISTANCE_HEIGHTS = 0.5
_KEYFRAME_INLIER_LOSS = 0.4  # relative to the most inliers since the last keyframe
_INITIAL_KEYFRAME_PARALLAX_PX = 2.0  # enough for a first measurement of the scale

# A gap in the images is longer than both of these.
_MIN_GAP_PERIODS = 2.5
_MIN_GAP_S = 0.25


class VisualTracker:
    keyframe: Keyframe
    latest: View
    _T_key_latest: Array  # in metres, by the scale at the latest frame
    _latest_unit: float  # that scale
    _delta: OdometryDelta  # from the keyframe to the latest frame
    _max_inliers: int  # since the keyframe

    def __init__(self, setup: CameraSetup, view: View, calibration: Calibration) -> None:
        self.setup, self._scale = setup, ScaleEstimator(setup)
        self._window = SlidingWindow(calibration.with_scale(0.0))
        self._twist = np.zeros(6)  # of the base
        self._passer_by = PasserByDetector()
        self._inlier_count = 0  # of the latest frame
        self.usual_inlier_count = 0.0  # the recent peak, so that one bad frame lowers no bar
        self.period: float | None = None  # seconds between the latest two frames
        ground = setup.ground(view, calibration.mean)
        typical = 1 / (_INITIAL_DEPTH_HEIGHTS * ground.height)
        self._set_keyframe(Keyframe.empty(view, ground.plane, 1.0, typical), stationary=True)

    @property
    def calibration(self) -> Calibration:
        return self._window.calibration

    @property
    def stamp(self) -> int:
        return self.latest.stamp

    @property
    def speed(self) -> float:
        return float(np.linalg.norm(self._twist[:3]))

    def delta_to(self, view: View) -> OdometryDelta:
        return OdometryDelta.between(self.latest, view)

    def has_gap_before(self, view: View) -> bool:
        longest = max(_MIN_GAP_PERIODS * (self.period or math.inf), _MIN_GAP_S)
        return self.delta_to(view).seconds > longest

    def predict(self, view: View, zero_velocity: bool = False) -> Prediction:
        delta, mount = self.delta_to(view), self.setup.mount(view)
        model = MotionModel(mount, self.calibration)
        step = np.eye(4) if zero_velocity else model.predict_base(delta, self._twist)
        T_current_key = inverse(self._T_key_latest @ inverse(mount) @ step @ mount)
        T_current_key[:3, 3] /= self.keyframe.unit
        return Prediction(
            keyframe=self.keyframe,
            mount=mount,
            calibration=self.calibration,
            delta=self._delta.then(delta),
            twist=self._twist if self.period else None,
            T_current_key=T_current_key,
        )

    def track_features(
        self, view: View, T_current_key: Array, shift: Array | None = None
    ) -> Matches:
        """Finds the keyframe's features, starting where this pose and image shift put them."""
        keyframe, expected = self.keyframe, self.keyframe.predict_flow(T_current_key)
        if shift is not None:
            expected = replace(expected, pixels=expected.pixels + shift)
        return self.setup.feature_tracker.track(keyframe.view, keyframe.pixels, view, expected)

    def detect_standstill(self, view: View, matches: Matches) -> Matches | None:
        """The matches that show the camera to be stationary, or None if it moves."""
        if self.period is None and view.wheels:
            # On a covered lens, flow from the wheels' prediction would find false matches.
            matches = self.track_features(view, np.eye(4))
        scene = matches[~self.setup.self_mask.covers(self.keyframe.pixels[matches.indices])]
        enough = len(scene) >= max(MIN_INLIERS, self._max_inliers // 5)
        if not enough:
            return None
        if not self._standstill.update(view.stamp, scene):
            mostly_still = self._is_still(scene).mean() > _MIN_STILL_SHARE
            if not (mostly_still and self.delta_to(view).is_at_rest):
                return None
        self._passer_by = PasserByDetector()
        return matches

    def detect_passer_by(self, view: View, matches: Matches) -> tuple[Matches, Step] | None:
        """The features that stand and a step of zero, if something passes a parked camera."""
        delta, pixels = self.delta_to(view), self.keyframe.pixels[matches.indices]
        still = self._is_still(matches) & ~self.setup.self_mask.covers(pixels)
        sees_background = int(still.sum()) >= MIN_INLIERS
        if not self._passer_by.update(delta, sees_background):
            return None
        # The keyframe stays, for when the view is free again.
        self._zero_velocity_update(view, delta)
        covariance = np.eye(6) * (0 if sees_background else _HIDDEN_VARIANCE_PER_S * delta.seconds)
        return matches[still], Step(np.eye(4), covariance, delta.seconds)

    def hold_pose(self, view: View, inlier_count: int) -> Step:
        delta, keyframe = self.delta_to(view), self.keyframe
        self._zero_velocity_update(view, delta)
        self._count_inliers(inlier_count)
        if self._has_lost_features():  # passing traffic has hidden them
            self._window = SlidingWindow(self.calibration.with_scale(math.log(keyframe.unit)))
            self._set_keyframe(
                Keyframe.empty(view, keyframe.plane, keyframe.unit, keyframe.typical_inverse_depth),
                stationary=True,
            )
        return Step(np.eye(4), np.zeros((6, 6)), delta.seconds)

    def is_feasible(self, view: View, estimate: PoseEstimate) -> bool:
        """Whether a ground vehicle could have reached this pose."""
        mount = self.setup.mount(view)
        step = mount @ inverse(self._T_key_latest) @ estimate.T_key_current @ inverse(mount)
        knows_speed = self.period is not None and self.calibration.knows_scale
        seconds = self.delta_to(view).seconds
        return vehicle.is_feasible(step, seconds, self.speed if knows_speed else None)

    def update(
        self, view: View, prediction: Prediction, estimate: PoseEstimate, tracked: Matches
    ) -> tuple[Step, bool]:
        """Moves on to this frame, and makes it a keyframe if one is due.

        Returns the step, and whether its scale is too weakly observed to be healthy.
        """
        seconds, mount = self.delta_to(view).seconds, prediction.mount
        T_key_previous, previous_unit = self._T_key_latest, self._latest_unit
        self._count_inliers(estimate.inlier_count)
        edge, solution, inliers = estimate.edge, estimate.solution, estimate.inliers
        if self._needs_keyframe(estimate):
            edge = replace(edge, observations=edge.observations[inliers])
            solution = self._add_keyframe(view, prediction, estimate, edge, tracked)
        else:
            refined = edge.observations["inverse_depth"][inliers]
            self.keyframe.landmarks["inverse_depth"][estimate.matches.indices[inliers]] = refined
            self.latest, self._delta = view, prediction.delta
            self._T_key_latest = estimate.T_key_current
            self._latest_unit = solution.calibration.unit
        T_key_current = edge.metric_motion(solution.calibration.mean)

        # The pose takes up a corrected scale at once, but that jump must stay out of the twist.
        rescaled = T_key_previous.copy()
        rescaled[:3, 3] *= solution.calibration.unit / previous_unit
        motion = inverse(rescaled) @ estimate.edge.metric_motion(solution.calibration.mean)
        self._twist, self.period = log(mount @ motion @ inverse(mount)) / seconds, seconds

        unobserved = self._scale.is_unobserved
        bias = bias_noise(view, self.setup.nominal_height(view), self.keyframe, unobserved)
        covariance = fit_covariance(solution, seconds / edge.seconds)
        covariance += bias.covariance(motion, seconds)
        step = Step(
            inverse(T_key_previous) @ T_key_current, covariance, seconds, log(motion) / seconds
        )
        return step, unobserved or is_uncertain(solution, T_key_current, self.keyframe)

    def _is_still(self, matches: Matches) -> Array:
        flows = matches.pixels - self.keyframe.pixels[matches.indices]
        return np.hypot(*flows.T) < _MAX_STILL_FLOW_PX

    def _zero_velocity_update(self, view: View, delta: OdometryDelta) -> None:
        """Also measures the gyro's bias."""
        self.latest, self._twist, self.period = view, np.zeros(6), delta.seconds
        if delta.gyro is not None:
            factor = gyro_factor(delta.gyro, delta.seconds)
            self._window.calibrate_at_rest(factor, _STANDSTILL_COVARIANCE)
        self._delta = self._delta.then(replace(ZERO_DELTA, wheels=delta.wheels))

    def _count_inliers(self, count: int) -> None:
        self._inlier_count, self._max_inliers = count, max(self._max_inliers, count)
        self.usual_inlier_count = max(count, _INLIER_PEAK_DECAY * self.usual_inlier_count)

    def _has_lost_features(self) -> bool:
        return self._inlier_count < (1 - _KEYFRAME_INLIER_LOSS) * self._max_inliers

    def _needs_keyframe(self, estimate: PoseEstimate) -> bool:
        max_parallax = self.setup.parameters.keyframe_parallax
        if self._scale.is_initialising:
            max_parallax = min(max_parallax, _INITIAL_KEYFRAME_PARALLAX_PX)
        return bool(
            estimate.keyframe is not self.keyframe
            or estimate.parallax > max_parallax
            or self._has_lost_features()
            or estimate.angle > _KEYFRAME_ROTATION_RAD
            or estimate.distance_in_heights > _KEYFRAME_DISTANCE_HEIGHTS
        )

    def _add_keyframe(
        self,
        view: View,
        prediction: Prediction,
        estimate: PoseEstimate,
        edge: Edge,
        tracked: Matches,
    ) -> Solution:
        """Updates the self mask, measures the scale, solves the window, and detects features."""
        corners = in_background(lambda: view.corner_response)
        if estimate.keyframe is not self.keyframe:  # none of its landmarks is in the window
            self._window = SlidingWindow(self.calibration)
        min_flow = self.keyframe.min_flow(edge.T_end_start)[tracked.indices]
        self.setup.self_mask.update(self.keyframe.pixels[tracked.indices], tracked.pixels, min_flow)
        if estimate.angle > _MIN_INTRINSICS_ROTATION_RAD:
            # The errors of a stereo rig would pass for one of the focal length.
            edge.observations["refines_intrinsics"] = not view.measures_depth, view.depth is None
            edge.observations["weight"] = 1
        self._scale.measure(view, prediction, estimate, edge, self._window)
        solution = self._window.add(edge)

        keyframe = self._next_keyframe(view, estimate, edge.observations)
        if not 1 / _MAX_UNIT_M < keyframe.unit < _MAX_UNIT_M:
            keyframe, std = keyframe.in_metres(), self.calibration.scale_std
            self._window = SlidingWindow(self.calibration.with_prior(SCALE, 0.0, std))
        corners.result()
        self._set_keyframe(keyframe, stationary=False)
        return solution

    def _next_keyframe(self, view: View, estimate: PoseEstimate, observations: Array) -> Keyframe:
        pixels = estimate.matches.pixels[estimate.inliers]
        kept = observations["error"] < INLIER_SIGMAS
        kept &= self.setup.feature_tracker.keep_mask(view, pixels)
        plane, unit = self.setup.ground(view, self.calibration.mean).plane, self.calibration.unit
        return estimate.keyframe.successor(view, pixels[kept], observations[kept], plane, unit)

    def _set_keyframe(self, keyframe: Keyframe, stationary: bool) -> None:
        view = keyframe.view
        new_features = self.setup.feature_tracker.detect(view, keyframe.pixels)
        self.keyframe = keyframe.with_new_landmarks(new_features)
        self.latest, self._delta, self._max_inliers = view, ZERO_DELTA, 0
        self._T_key_latest, self._latest_unit = np.eye(4), keyframe.unit
        self._standstill = StandstillDetector(
            self.keyframe.pixels, view.image.shape, view.stamp, stationary
        )
