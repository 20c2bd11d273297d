"""The one place where steps become poses and twists."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from gtm_core.geometry import (
    Array,
    exp,
    inverse,
    log,
    orthonormalised,
    rotation_from_vector,
    transform,
)
from gtm_core.pipelines.pipeline import Estimate, FrameType, Motion, Pipeline, Report, State

# No step is trusted beyond 0.1 mm and 0.001 degrees: a filter takes zero for certainty.
_FLOOR = np.diag([1e-4] * 3 + [2e-5] * 3) ** 2
_UNKNOWN_TWIST = np.diag([100.0] * 3 + [1.0] * 3)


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

    @abstractmethod
    def _track(self, frame: FrameType) -> tuple[Report, Step | None]: ...

    def _mount(self, frame: FrameType) -> Array:
        return self.level_mount if frame.T_base_sensor is None else frame.T_base_sensor

    def _estimate(self, frame: FrameType) -> Estimate:
        report, step = self._track(frame)
        if report.state == State.LOST:
            return Estimate(self.pose, report)
        if step is None:
            return Estimate(self.pose, report, Motion(np.zeros(6), _UNKNOWN_TWIST, _FLOOR))
        motion = _flattened(step.motion, self._mount(frame)) if self._planar else step.motion
        self.pose = orthonormalised(self.pose @ motion)
        covariance = (step.covariance + step.covariance.T) / 2 + _FLOOR
        twist = log(motion) / step.seconds
        if step.twist is not None:
            recent = exp(step.twist * step.seconds)
            twist = (
                log(_flattened(recent, self._mount(frame)) if self._planar else recent)
                / step.seconds
            )
        return Estimate(self.pose, report, Motion(twist, covariance / step.seconds**2, covariance))


def _flattened(motion: Array, mount: Array) -> Array:
    base = mount @ motion @ inverse(mount)
    yaw = math.atan2(base[1, 0] - base[0, 1], base[0, 0] + base[1, 1])
    return inverse(mount) @ transform(rotation_from_vector((0, 0, yaw)), (*base[:2, 3], 0)) @ mount
