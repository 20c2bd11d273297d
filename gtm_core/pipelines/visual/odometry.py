"""Visual odometry: track features, search for the planar motion, and refine it in a window."""

from dataclasses import dataclass, replace

import numpy as np

from gtm_core.geometry import Array, inverse
from gtm_core.pipelines.frames import CameraFrame
from gtm_core.pipelines.motion.calibration import WHEEL_RADIUS, Calibration
from gtm_core.pipelines.motion.monitor import SensorNames
from gtm_core.pipelines.motion.vehicle import is_feasible
from gtm_core.pipelines.odometry import Odometry, Step
from gtm_core.pipelines.pipeline import Report, State
from gtm_core.pipelines.recovery import Recovery
from gtm_core.pipelines.visual.camera_setup import LEVEL_MOUNT, CameraSetup
from gtm_core.pipelines.visual.flow import Matches
from gtm_core.pipelines.visual.health import (
    PASSER_BY,
    STUCK,
    gap_doubt,
    scale_doubt,
    standstill_doubt,
)
from gtm_core.pipelines.visual.keyframe import Keyframe
from gtm_core.pipelines.visual.observations import MIN_FEATURES
from gtm_core.pipelines.visual.pose_tracking import track_pose
from gtm_core.pipelines.visual.tracker import VisualTracker
from gtm_core.pipelines.visual.view import View
from gtm_core.pipelines.visual.warm_up import compile_kernels, synthetic_frames
from gtm_core.runtime.log import logger, warn_throttled
from gtm_core.runtime.parallel import in_background
from gtm_core.settings.groups import VisualParameters

_MAX_WHEEL_RADIUS_ERROR = 0.08  # relative; more than the wear of tyres explains
_NAMES = SensorNames(
    sensor="camera",
    mirrored="the image is mirrored, or its mount upside down",
    scale=", and the depth's unit or the stereo baseline",
)


@dataclass(frozen=True)
class Tracks:
    """The latest frame's matches, for display."""

    image: Array
    start: Array
    end: Array
    inliers: Array


class VisualOdometry(Odometry[CameraFrame]):
    default_mount = LEVEL_MOUNT

    def __init__(self, parameters: VisualParameters) -> None:
        super().__init__(parameters.planar, _NAMES)
        self._parameters = parameters
        self._setup: CameraSetup | None = None
        self._warned_of_wheels = False
        self.tracks: Tracks | None = None

    def restart(self) -> None:
        super().restart()
        self._speed: float | None = None
        self._recovery: Recovery[VisualTracker] = Recovery()

    def warm_up(self) -> None:
        parameters = replace(self._parameters, camera_height=1.0, features="klt")
        compile_kernels(parameters)
        odometry = VisualOdometry(parameters)
        for frame in synthetic_frames():
            odometry.process(frame)
        VisualOdometry(parameters).process(replace(frame, right=frame.image, baseline=1.0))

    def _track(self, frame: CameraFrame) -> tuple[Report, Step | None]:
        """Prepare the image, and track it. If no tracker can, start a new one from it."""
        view = self._prepare(frame)
        setup = self._setup_for(view)
        for attempt, tracker in enumerate(self._recovery.candidates(view.stamp)):
            result = self._track_view(tracker, view)
            # A new scene that stands still while the wheels turn is a cover on the lens.
            if result and not (attempt > 0 and result[0].doubt == STUCK):
                return self._accept(tracker, *result)
        new = VisualTracker(setup, view, self.calibration)
        usable = len(new.keyframe.pixels) >= MIN_FEATURES
        return Report(self._recovery.start_from(new if usable else None)), None

    def _track_view(self, tracker: VisualTracker, view: View) -> tuple[Report, Step] | None:
        """Predict, track features, detect standstill, estimate the pose, update, check health."""
        prediction = tracker.predict(view)
        matches = tracker.track_features(view, prediction.T_current_key)
        if (still := tracker.detect_standstill(view, matches)) is not None:
            report = self._stationary(
                tracker, view, still, standstill_doubt(tracker.delta_to(view))
            )
            return report, tracker.hold_pose(view, len(still))
        if held := tracker.detect_passer_by(view, matches):
            return self._stationary(tracker, view, held[0], PASSER_BY), held[1]

        if (estimate := track_pose(tracker, prediction, view, matches)) is None:
            return None
        self._show(view, estimate.keyframe, estimate.matches, estimate.inliers)
        after_gap = tracker.has_gap_before(view)
        step, weak_scale = tracker.update(view, prediction, estimate, matches)

        doubt = gap_doubt(estimate) if after_gap else ""
        doubt = doubt or scale_doubt(view, estimate, tracker.setup.given_height(view), weak_scale)
        counts = len(estimate.matches), estimate.inlier_count
        step = replace(step, metric=view.measures_depth and not weak_scale)
        return Report(State.TRACKING, *counts, estimate.certificate, doubt), step

    def _stationary(self, tracker: VisualTracker, view: View, still: Matches, doubt: str) -> Report:
        self._show(view, tracker.keyframe, still, np.ones(len(still), bool))
        return Report(State.STATIONARY, len(still), len(still), doubt=doubt)

    def _prepare(self, frame: CameraFrame) -> View:
        view = View.of(frame, self._parameters.max_width)
        if view.right is not None:
            in_background(lambda: view.right_pyramid)
        self.tracks = Tracks(view.image, np.zeros((0, 2)), np.zeros((0, 2)), np.zeros(0, bool))
        return view

    def _setup_for(self, view: View) -> CameraSetup:
        """New intrinsics or a new image size mean another camera, so everything starts again."""
        if self._setup is None or not self._setup.is_same_camera(view):
            self._setup = CameraSetup(self._parameters, view)
            self.calibration = Calibration.unknown()
            self._recovery.reset()
        return self._setup

    def _show(self, view: View, keyframe: Keyframe, matches: Matches, inliers: Array) -> None:
        self.tracks = Tracks(view.image, keyframe.pixels[matches.indices], matches.pixels, inliers)

    def _accept(
        self, tracker: VisualTracker, report: Report, step: Step
    ) -> tuple[Report, Step | None]:
        """Checks the step's feasibility again, since the window may have rescaled it."""
        motion = self.mount @ step.motion @ inverse(self.mount)
        # Only a measured scale may make the speed jump.
        earlier_speed = None if tracker.calibration.knows_scale else self._speed
        if not is_feasible(motion, step.seconds, earlier_speed):
            warn_throttled("refused a step that no ground vehicle could make")
            self._recovery.reset()
            self._speed = None
            return Report(State.LOST), None
        self._recovery.reset(tracker)
        self.calibration, self._speed = tracker.calibration, tracker.speed
        self._check_wheel_radius()
        return report, step

    def _check_wheel_radius(self) -> None:
        error = abs(self.calibration.mean[WHEEL_RADIUS])
        if error > _MAX_WHEEL_RADIUS_ERROR and not self._warned_of_wheels:
            self._warned_of_wheels = True
            logger.warning(
                "the camera and the wheels differ by %.0f %% of the way; check their radius, "
                "and the camera's height or calibration",
                100 * error,
            )
