"""The one place where steps become poses and twists, and where wheels stand in for a sensor."""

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
from gtm_core.pipelines.dead_reckoning import Travel
from gtm_core.pipelines.factors import Calibration
from gtm_core.pipelines.frames import Frame
from gtm_core.pipelines.pipeline import Estimate, FrameType, Motion, Pipeline, Report, State
from gtm_core.pipelines.unseen import blind_sensor_step

# No step is trusted beyond 0.1 mm and 0.001 degrees: a filter takes zero for certainty.
_FLOOR = np.diag([1e-4] * 3 + [2e-5] * 3) ** 2
_UNKNOWN_TWIST = np.diag([100.0] * 3 + [1.0] * 3)
_ROUNDING = 1e-7  # seconds


@dataclass(frozen=True)
class Step:
    motion: Array  # T_previous_current
    covariance: Array  # of a small motion after it
    seconds: float  # that the motion took
    twist: Array | None = None  # if the motion also corrects earlier steps


class Odometry(Pipeline[FrameType]):
    def __init__(self, planar: bool) -> None:
        super().__init__()
        self.pose, self._planar = np.eye(4), planar
        self.calibration = Calibration.unknown()
        self.T_base_sensor: Array | None = None  # as the latest frame had it
        self.restart()

    def restart(self) -> None:
        super().restart()
        self._posed: Frame | None = None  # the frame that the pose is of
        self._previous: Frame | None = None
        self._twist = np.zeros(6)

    @property
    def mount(self) -> Array:
        return self.level_mount if self.T_base_sensor is None else self.T_base_sensor

    @abstractmethod
    def _track(self, frame: FrameType) -> tuple[Report, Step | None]: ...

    def skip(self, frame: Frame) -> Estimate:
        """With wheels the pose moves on all the same, and the state is LOST."""
        if self._posed is None or frame.wheels is None or frame.stamp <= self._posed.stamp:
            return super().skip(frame)
        return self._move(frame, Report(State.LOST), self._blind(self._posed, frame, self._twist))

    def _estimate(self, frame: FrameType) -> Estimate:
        self.T_base_sensor = frame.T_base_sensor
        report, step = self._track(frame)
        now = frame.readings
        previous, self._previous = self._previous, now
        if self._posed is None and (report.state != State.LOST or now.wheels):
            self._posed = now
            return Estimate(self.pose, report, Motion(np.zeros(6), _UNKNOWN_TWIST, _FLOOR))
        if self._posed is None or report.state == State.LOST:
            return replace(self.skip(now), report=report)

        since = Travel.between(self._posed, now)
        if since.seconds <= 0:  # the wheels have already carried the pose past this frame
            return Estimate(self.pose, report)
        if step and abs(step.seconds - since.seconds) < _ROUNDING:
            return self._move(now, report, step)
        if step and previous and step.seconds < since.seconds and since.wheels is None:
            fastest = max(self._twist, log(step.motion) / step.seconds, key=np.linalg.norm)
            return self._move(now, report, step, self._blind(self._posed, previous, fastest))
        # To correct what the wheels have done meanwhile would be a jump.
        return self._move(now, report, self._blind(self._posed, now, self._twist))

    def _blind(self, start: Frame, end: Frame, twist: Array) -> Step:
        travel = Travel.between(start, end)
        return Step(*blind_sensor_step(travel, twist, self.calibration, self.mount), travel.seconds)

    def _move(
        self, frame: Frame, report: Report, step: Step, missed: Step | None = None
    ) -> Estimate:
        motion, covariance = step.motion, (step.covariance + step.covariance.T) / 2 + _FLOOR
        recent = motion if step.twist is None else exp(step.twist * step.seconds)
        self._twist = log(self._flattened(recent)) / step.seconds
        twist_covariance = covariance / step.seconds**2
        if missed:
            onwards = adjoint(inverse(motion))
            motion = missed.motion @ motion
            covariance = covariance + onwards @ missed.covariance @ onwards.T
        self.pose, self._posed = orthonormalised(self.pose @ self._flattened(motion)), frame
        change = Motion(self._twist, twist_covariance, covariance, step.seconds)
        return Estimate(self.pose, report, change)

    def _flattened(self, motion: Array) -> Array:
        if not self._planar:
            return motion
        flat = planar_transform(*planar_pose(self.mount @ motion @ inverse(self.mount)))
        return inverse(self.mount) @ flat @ self.mount
