"""Integrates a tracker's steps into poses and twists, and dead-reckons while it is lost."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from gtm_core.geometry import (
    Array,
    adjoint,
    exp,
    inverse,
    log,
    orthonormalised,
    planar_pose,
    planar_transform,
)
from gtm_core.pipelines.frames import Frame, FrameType
from gtm_core.pipelines.motion.calibration import Calibration
from gtm_core.pipelines.motion.model import MotionModel
from gtm_core.pipelines.motion.monitor import SensorNames, SourceMonitor
from gtm_core.pipelines.motion.noise import correlated_steps
from gtm_core.pipelines.motion.odometry_delta import OdometryDelta
from gtm_core.pipelines.pipeline import Estimate, Motion, Pipeline, Report, State

# No step is trusted beyond 0.1 mm and 0.001 degrees: a filter takes zero for certainty.
_MIN_COVARIANCE = np.diag([1e-4] * 3 + [2e-5] * 3) ** 2
_UNKNOWN_TWIST_COVARIANCE = np.diag([100.0] * 3 + [1.0] * 3)
_ROUNDING_S = 1e-7


@dataclass(frozen=True)
class Step:
    motion: Array  # T_previous_current
    covariance: Array  # of a small motion after it
    seconds: float  # that the motion took
    twist: Array | None = None  # if the motion also corrects earlier steps
    own_covariance: Array | None = None  # if the sensor alone leaves the motion less sure
    metric: bool = True  # whether the sensor measures distances by itself
    disputed: float = 0.0  # variance, in m², that widens the pose but not the twist


class Odometry(Pipeline[FrameType]):
    def __init__(self, planar: bool, names: SensorNames) -> None:
        super().__init__()
        self._monitor = SourceMonitor(names)
        self._input_faults: dict[str, str] = {}
        self.pose, self._planar = np.eye(4), planar
        self.calibration = Calibration.unknown()
        self.T_base_sensor: Array | None = None  # as the latest frame had it
        self.restart()

    def restart(self) -> None:
        super().restart()
        self._pose_frame: Frame | None = None  # the frame that the pose is of
        self._previous: Frame | None = None
        self._last_tracked: Frame | None = None  # with the readings of faulty sources too
        self._last_tracked_pose = self.pose
        self._twist = np.zeros(6)

    @property
    def mount(self) -> Array:
        return self.default_mount if self.T_base_sensor is None else self.T_base_sensor

    @property
    def motion_model(self) -> MotionModel:
        return MotionModel(self.mount, self.calibration)

    @property
    def faults(self) -> dict[str, str]:
        return self._input_faults | self._monitor.faults

    @abstractmethod
    def _track(self, frame: FrameType) -> tuple[Report, Step | None]: ...

    def predict(self, frame: Frame) -> Array:
        """The pose that this frame is expected to get."""
        if self._pose_frame is None or frame.stamp <= self._pose_frame.stamp:
            return self.pose
        now = self._monitor.trusted(frame.readings, self._last_tracked)
        delta = OdometryDelta.between(self._pose_frame, now)
        return self.pose @ self.motion_model.predict(delta, self._twist)

    def skip(self, frame: Frame) -> Estimate:
        """With wheels the pose moves on all the same, and the state is LOST."""
        start, frame = self._pose_frame, self._monitor.trusted(frame, self._last_tracked)
        if start is None or frame.wheels is None or frame.stamp <= start.stamp:
            return super().skip(frame)
        step = self._dead_reckon(start, frame, self._twist)
        return self._integrate(frame, Report(State.LOST), step)

    def _estimate(self, frame: FrameType) -> Estimate:
        """Track with the sources that are trusted, check all sources, and integrate the step."""
        self.T_base_sensor, self._input_faults = frame.T_base_sensor, frame.faults
        trusted = self._monitor.trusted(frame, self._last_tracked)
        report, step = self._track(trusted)
        if report.state == State.SKIPPED:
            return Estimate(self.pose, report)
        report, step = self._check_sources(frame.readings, report, step)
        estimate = self._advance(trusted.readings, report, step)
        if report.state != State.LOST:
            self._last_tracked, self._last_tracked_pose = frame.readings, self.pose
        return estimate

    def _check_sources(
        self, now: Frame, report: Report, step: Step | None
    ) -> tuple[Report, Step | None]:
        if report.state == State.LOST:
            return report, step
        start = self._last_tracked
        if start and step and _is_same_interval(step, delta := OdometryDelta.between(start, now)):
            covariance = step.covariance if step.own_covariance is None else step.own_covariance
            metres = self._monitor.update(delta, self.mount, step.motion, covariance, step.metric)
            step = replace(step, disputed=metres**2 * correlated_steps(step.seconds))
        doubts = *self.faults.values(), report.doubt, self._monitor.doubt
        return replace(report, doubt=next(filter(None, doubts), "")), step

    def _advance(self, now: Frame, report: Report, step: Step | None) -> Estimate:
        start = self._pose_frame
        previous, self._previous = self._previous, now
        if start is None and (report.state != State.LOST or now.wheels):
            self._pose_frame = now
            motion = Motion(np.zeros(6), _UNKNOWN_TWIST_COVARIANCE, _MIN_COVARIANCE)
            return Estimate(self.pose, report, motion)
        if start is None or report.state == State.LOST:
            return replace(self.skip(now), report=report)

        delta = OdometryDelta.between(start, now)
        if delta.seconds <= 0:  # the wheels have already carried the pose past this frame
            return Estimate(self.pose, report)
        if step and _is_same_interval(step, delta):
            return self._integrate(now, report, step)
        if step and previous and step.seconds < delta.seconds and delta.wheels is None:
            fastest = max(self._twist, log(step.motion) / step.seconds, key=np.linalg.norm)
            return self._integrate(now, report, step, self._dead_reckon(start, previous, fastest))
        # To correct what the wheels have done meanwhile would be a jump, so only the covariance
        # takes up the difference.
        reckoned = self._dead_reckon(start, now, self._twist)
        before = self._last_tracked
        if step and before and _is_same_interval(step, OdometryDelta.between(before, now)):
            error = log(
                inverse(self.pose @ reckoned.motion) @ self._last_tracked_pose @ step.motion
            )
            reckoned = replace(reckoned, covariance=reckoned.covariance + np.outer(error, error))
        return self._integrate(now, report, reckoned)

    def _dead_reckon(self, start: Frame, end: Frame, twist: Array) -> Step:
        delta = OdometryDelta.between(start, end)
        return Step(*self.motion_model.dead_reckon(delta, twist), delta.seconds)

    def _integrate(
        self, frame: Frame, report: Report, step: Step, gap: Step | None = None
    ) -> Estimate:
        """`gap` is the motion before the step, which no sensor saw."""
        motion = step.motion
        covariance = (step.covariance + step.covariance.T) / 2 + _MIN_COVARIANCE
        recent = motion if step.twist is None else exp(step.twist * step.seconds)
        self._twist = log(self._constrain(recent)) / step.seconds
        twist_covariance = covariance / step.seconds**2
        covariance = covariance + np.diag([step.disputed] * 3 + [0.0] * 3)
        if gap:
            to_end = adjoint(inverse(motion))
            motion = gap.motion @ motion
            covariance = covariance + to_end @ gap.covariance @ to_end.T
        self.pose, self._pose_frame = orthonormalised(self.pose @ self._constrain(motion)), frame
        change = Motion(self._twist, twist_covariance, covariance, step.seconds)
        return Estimate(self.pose, report, change)

    def _constrain(self, motion: Array) -> Array:
        """Projects a step onto the base's plane, if the user asked for that."""
        if not self._planar:
            return motion
        planar = planar_transform(*planar_pose(self.mount @ motion @ inverse(self.mount)))
        return inverse(self.mount) @ planar @ self.mount


def _is_same_interval(step: Step, delta: OdometryDelta) -> bool:
    return abs(step.seconds - delta.seconds) < _ROUNDING_S
