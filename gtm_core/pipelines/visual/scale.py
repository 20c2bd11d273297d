"""Keeps the scale metric, from depths, wheels or the ground plane."""

import numpy as np

from gtm_core.pipelines.visual.bundle_adjustment import Edge
from gtm_core.pipelines.visual.camera_setup import CameraSetup
from gtm_core.pipelines.visual.estimate import PoseEstimate, Prediction
from gtm_core.pipelines.visual.ground_gate import GroundGate, is_within_gate
from gtm_core.pipelines.visual.observations import MIN_INLIERS
from gtm_core.pipelines.visual.view import View
from gtm_core.pipelines.visual.window import SlidingWindow

_MIN_PARALLAX_PX = 1.0  # a step with less does not observe the scale
_MAX_UNMEASURED_STEPS = 3
_MAX_DEPTH_HEIGHTS = 10.0  # of the typical landmark in camera heights, while the scale is a guess


class ScaleEstimator:
    def __init__(self, setup: CameraSetup) -> None:
        self._setup, self._gate = setup, GroundGate()
        self._unmeasured_steps = 0
        self._ever_measured = self._had_depth = False

    @property
    def is_unobserved(self) -> bool:
        """Whether only the landmarks have carried the scale over the latest steps."""
        return self._unmeasured_steps >= _MAX_UNMEASURED_STEPS

    @property
    def is_initialising(self) -> bool:
        return not self._ever_measured and not self.is_unobserved

    def measure(
        self,
        view: View,
        prediction: Prediction,
        estimate: PoseEstimate,
        edge: Edge,
        window: SlidingWindow,
    ) -> None:
        """Adds the ground's factor to the edge, and resets the window's scale if it is refuted."""
        measured = wheels_agree = estimate.agrees_with_wheels(prediction)
        if not window.calibration.knows_scale and estimate.solution.calibration.knows_scale:
            window.reset_scale(estimate.solution.calibration.unit)
        if view.measures_depth:
            measured |= int(np.count_nonzero(edge.depth_inliers)) >= MIN_INLIERS // 2
            self._had_depth = True
        elif self._setup.given_height(view) or not (self._had_depth or view.wheels):
            measured |= self._measure_on_ground(view, estimate, edge, window, wheels_agree)
        if measured:
            self._unmeasured_steps = 0
        elif estimate.parallax > _MIN_PARALLAX_PX:
            self._unmeasured_steps += 1
        if self.is_unobserved and not (self._ever_measured and window.calibration.knows_scale):
            keyframe = prediction.keyframe  # an unconstrained scale would diverge
            typical, plane = keyframe.typical_inverse_depth, keyframe.plane
            max_unit = float(_MAX_DEPTH_HEIGHTS * typical / np.linalg.norm(plane))
            window.reset_scale(min(keyframe.unit, max_unit))
        self._ever_measured |= measured

    def _measure_on_ground(
        self,
        view: View,
        estimate: PoseEstimate,
        edge: Edge,
        window: SlidingWindow,
        wheels_agree: bool,
    ) -> bool:
        """Returns whether the ground confirms the step's length."""
        setup, calibration, motion = (
            self._setup,
            estimate.solution.calibration,
            estimate.T_key_current,
        )
        setup.log_height_once(view)
        length = float(np.linalg.norm(motion[:3, 3]))
        search_range = self._gate.next_search_range(length, calibration.knows_scale)
        factor = setup.ground(view, calibration.mean).factor(
            (estimate.keyframe.view, view), motion, search_range, setup.self_mask
        )
        if factor is None:
            return False
        ratio = float(np.linalg.norm(factor.motion[:3, 3])) / length
        if not wheels_agree or is_within_gate(ratio, calibration.scale_std):
            edge.factors.append(factor)
        if estimate.parallax < _MIN_PARALLAX_PX:
            return False
        if calibration.knows_scale and self._gate.update(ratio, calibration.scale_std):
            setup.height_confirmed |= wheels_agree
            return True
        if not self._gate.locked and not wheels_agree:
            window.reset_scale(calibration.unit * ratio)
            return False
        if persistent := self._gate.take_persistent_ratio():
            if wheels_agree and not setup.height_confirmed:
                setup.correct_height(view, 1 / persistent)
                window.loosen_height_prior()
            else:
                window.reset_scale(calibration.unit * persistent)
        return bool(persistent)
