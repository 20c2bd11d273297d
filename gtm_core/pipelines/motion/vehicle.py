"""Priors and hard limits on the motion of a ground vehicle. It may be holonomic."""

import math

import numpy as np

from gtm_core.geometry import Array, exp, log
from gtm_core.pipelines.motion.calibration import SIZE, TILT
from gtm_core.pipelines.motion.factors import Factor

# Standard deviations.
_CLIMB_PER_DISTANCE = 0.003
_BOUNCE_PER_HEIGHT = 0.001  # of the camera, which stands for the size of the vehicle
_TILT_RAD = 0.004
_TILT_PER_YAW = 0.02
_TILT_RAD_PER_HEIGHT_DRIVEN = 0.015
_SLOPE_RAD = 0.02
_ACCELERATION_M_S2 = 2.0
_YAW_ACCELERATION_RAD_S2 = 2.0
_STAMP_ERROR = 0.5  # of a short step's duration

_MAX_SPEED_M_S = 90.0
_MAX_ACCELERATION_M_S2 = 15.0
_MAX_YAW_RATE_RAD_S = 6.0
_MAX_TILT_RATE_RAD_S = 1.5
_MAX_TILT_RAD = 0.6  # in one step, however long
_MAX_STAMP_ERROR_S = 0.1  # by which a driver's stamps may bunch up


def planar_motion_factor(motion: Array, height: float) -> Factor:
    """A prior on climb, roll and pitch, for a step that is about `motion`.

    Steady climbing means a tilted mount, so this factor also observes the ground's normal.
    """
    twist = log(motion)
    distance = float(np.hypot(*twist[:2]))
    bumps = _TILT_RAD_PER_HEIGHT_DRIVEN * distance / height
    tilt = _TILT_RAD + _TILT_PER_YAW * abs(twist[5]) + bumps
    jacobian = np.zeros((6, SIZE))
    jacobian[2, TILT], jacobian[3:5, TILT] = -twist[:2], twist[5] * np.eye(2)
    stds = np.array([_CLIMB_PER_DISTANCE * distance + _BOUNCE_PER_HEIGHT * height, tilt, tilt])
    return Factor.of(exp(twist * (1, 1, 0, 0, 0, 1)), [2, 3, 4], stds, jacobian, metric=False)


def constant_velocity_stds(twist: Array, seconds: float) -> Array:
    """The six standard deviations of a step from the one that keeps the base's twist."""
    speed, yaw_rate = math.hypot(twist[0], twist[1]), abs(float(twist[5]))
    timing, longest = _STAMP_ERROR * min(seconds, _MAX_STAMP_ERROR_S), seconds + _MAX_STAMP_ERROR_S
    position = speed * timing + _ACCELERATION_M_S2 * seconds * longest
    yaw = yaw_rate * timing + _YAW_ACCELERATION_RAD_S2 * seconds * longest
    height = _SLOPE_RAD * (position + speed * seconds)
    return np.array([position, position, height, _SLOPE_RAD, _SLOPE_RAD, yaw])


def constant_velocity_factor(twist: Array, seconds: float, unit: float) -> Factor:
    """A prior on acceleration, for an estimator whose unit of length has so many metres."""
    motion = exp(twist * seconds)
    motion[:3, 3] /= unit
    stds = constant_velocity_stds(twist, seconds)[:2] / unit
    return Factor.of(motion, [0, 1], stds, np.zeros((6, SIZE)), metric=False)


def is_feasible(motion: Array, seconds: float, earlier_speed: float | None) -> bool:
    """Whether any ground vehicle could make this step of its base."""
    twist, seconds, speed = log(motion), seconds + _MAX_STAMP_ERROR_S, _MAX_SPEED_M_S
    if earlier_speed is not None:
        speed = min(earlier_speed + _MAX_ACCELERATION_M_S2 * seconds / 2, speed)
    return bool(
        np.linalg.norm(twist[:3]) < speed * seconds
        and abs(twist[5]) < _MAX_YAW_RATE_RAD_S * seconds
        and np.hypot(*twist[3:5]) < min(_MAX_TILT_RATE_RAD_S * seconds, _MAX_TILT_RAD)
    )
