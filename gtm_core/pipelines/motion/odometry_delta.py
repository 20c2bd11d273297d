"""The increments of the wheels and the gyro between two frames, and their noise models."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from gtm_core.geometry import Array, displacement, inverse, log, rotation_angle, transform
from gtm_core.pipelines.frames import SECOND, Frame, Reading
from gtm_core.pipelines.motion.calibration import (
    GYRO_BIAS,
    GYRO_GAIN,
    SIZE,
    WHEEL_RADIUS,
    WHEEL_YAW_DRIFT,
    WHEEL_YAW_GAIN,
)
from gtm_core.pipelines.motion.factors import Factor

# Standard deviations.
_STAMP_JITTER_S = 0.003  # between two sensors' stamps of one moment
_FORWARD_SLIP = 0.02  # of the distance
_LATERAL_SLIP = 0.04  # of the distance
_YAW_SLIP = 0.05  # of the rotation
_CROSS_SLIP = 0.02  # metres per radian of rotation, and radians per metre of distance
_ENCODER_TICK = 5e-4  # metres or radians
_GYRO_RANDOM_WALK = 5e-4  # rad/√s
_GYRO_MISALIGNMENT_RAD = 0.02  # so much of a rotation shows on the other axes

_MAX_REST_SPEED = 0.005  # m/s plus rad/s
_MAX_REST_RATE_RAD_S = 0.1  # a cheap gyro's bias and noise


@dataclass(frozen=True)
class OdometryDelta:
    """The base's motion between two frames, by each source that ran all the while."""

    seconds: float
    wheels: Array | None = None
    gyro: Array | None = None

    @classmethod
    def between(cls, start: Frame, end: Frame) -> "OdometryDelta":
        seconds = (end.stamp - start.stamp) / SECOND
        return cls(seconds, _increment(start.wheels, end.wheels), _increment(start.gyro, end.gyro))

    @property
    def is_at_rest(self) -> bool:
        """Whether the wheels stand, and no gyro says that the robot is being turned."""
        if self.wheels is None or displacement(self.wheels, 1.0) > _MAX_REST_SPEED * self.seconds:
            return False
        turn = 0.0 if self.gyro is None else rotation_angle(self.gyro[:3, :3])
        return turn <= _MAX_REST_RATE_RAD_S * self.seconds

    def then(self, later: "OdometryDelta") -> "OdometryDelta":
        wheels, gyro = (
            None if first is None or second is None else first @ second
            for first, second in ((self.wheels, later.wheels), (self.gyro, later.gyro))
        )
        return OdometryDelta(self.seconds + later.seconds, wheels, gyro)

    def factors(self) -> list[Factor]:
        return self._factors.copy()

    @functools.cached_property
    def _factors(self) -> list[Factor]:
        sources = (wheel_factor, self.wheels), (gyro_factor, self.gyro)
        return [make(motion, self.seconds) for make, motion in sources if motion is not None]


ZERO_DELTA = OdometryDelta(0.0, np.eye(4), np.eye(4))


def wheel_factor(motion: Array, seconds: float) -> Factor:
    """Forward, sideways and yaw. A spinning wheel is left to the robust loss."""
    forward, sideways, *_, yaw = log(motion).tolist()
    distance, angle = math.hypot(forward, sideways), abs(yaw)
    timing = _STAMP_JITTER_S / max(seconds, _STAMP_JITTER_S)
    stds = (
        _FORWARD_SLIP * distance + timing * abs(forward) + _CROSS_SLIP * angle,
        _LATERAL_SLIP * distance + timing * abs(sideways) + _CROSS_SLIP * angle,
        (_YAW_SLIP + timing) * angle + _CROSS_SLIP * distance,
    )
    jacobian = np.zeros((6, SIZE))
    jacobian[:3, WHEEL_RADIUS] = motion[:3, 3] @ motion[:3, :3]
    for column, error in (WHEEL_YAW_GAIN, yaw), (WHEEL_YAW_DRIFT, forward):
        jacobian[5, column], jacobian[1, column] = error, error * forward / 2
    return Factor.of(motion, [0, 1, 5], np.array(stds) + _ENCODER_TICK, jacobian)


def gyro_factor(motion: Array, seconds: float) -> Factor:
    motion = transform(motion[:3, :3])
    rotation = log(motion)[3:]
    cross_axis = _GYRO_MISALIGNMENT_RAD * np.sqrt(np.maximum(rotation @ rotation - rotation**2, 0))
    timing = np.abs(rotation) * _STAMP_JITTER_S / max(seconds, _STAMP_JITTER_S)
    jacobian = np.zeros((6, SIZE))
    jacobian[3:, GYRO_GAIN] = rotation
    jacobian[3:, GYRO_BIAS] = -seconds * (np.eye(3) + motion[:3, :3].T) / 2
    stds = _GYRO_RANDOM_WALK * np.sqrt(seconds) + cross_axis + timing + 1e-6
    return Factor.of(motion, [3, 4, 5], stds, jacobian)


def _increment(start: Reading | None, end: Reading | None) -> Array | None:
    if start is None or end is None or start.run != end.run:
        return None
    return inverse(start.pose) @ end.pose
