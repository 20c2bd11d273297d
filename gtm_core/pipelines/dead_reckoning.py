"""Wheels and a gyro as factors on the base's step, for any pipeline."""

from dataclasses import dataclass

import numpy as np

from gtm_core.geometry import Array, exp, inverse, log, transform
from gtm_core.pipelines.factors import (
    GYRO_BIAS,
    GYRO_GAIN,
    SIZE,
    WHEEL_RADIUS,
    WHEEL_TURN,
    WHEEL_VEER,
    Calibration,
    Factor,
)
from gtm_core.pipelines.frames import SECOND, Frame, Reading

_JITTER = 0.003  # seconds by which two sensors' stamps of one moment differ
_CREEP, _SIDE_SLIP, _SCRUB = 0.02, 0.04, 0.05  # of the way, of the way, and of the turn
_WOBBLE = 0.02  # metres per radian of turn, and radians per metre of way
_TICK = 5e-4  # metres or radians
_GYRO_NOISE = 5e-4  # radians in the first second
_GYRO_SKEW = 0.02  # of a turn shows on the other axes, as no mount is exact


@dataclass(frozen=True)
class Travel:
    """The base's motion between two frames, by each source that ran all the while."""

    seconds: float
    wheels: Array | None = None
    gyro: Array | None = None

    @classmethod
    def between(cls, start: Frame, end: Frame) -> "Travel":
        seconds = (end.stamp - start.stamp) / SECOND
        return cls(seconds, _change(start.wheels, end.wheels), _change(start.gyro, end.gyro))

    def then(self, later: "Travel") -> "Travel":
        wheels, gyro = (
            None if first is None or second is None else first @ second
            for first, second in ((self.wheels, later.wheels), (self.gyro, later.gyro))
        )
        return Travel(self.seconds + later.seconds, wheels, gyro)

    def factors(self) -> list[Factor]:
        sources = (wheel_factor, self.wheels), (gyro_factor, self.gyro)
        return [make(motion, self.seconds) for make, motion in sources if motion is not None]

    def reckoned(
        self, guess: Array, spread: Array, calibration: Calibration
    ) -> tuple[Array, Array]:
        """The base's step and its covariance, from a guess with these six deviations."""
        factors = self.factors()
        if not factors:
            return guess, np.diag(spread**2)
        if self.wheels is not None:
            guess = self.wheels
        information, pull = np.diag(spread**-2.0), np.zeros(6)
        for factor in factors:
            on_motion, slopes = factor.rows[:, :6], factor.rows[:, 6:-1]
            noise = np.eye(len(slopes)) + slopes @ calibration.covariance @ slopes.T
            weighted = on_motion.T @ np.linalg.inv(noise)
            information += weighted @ on_motion
            pull -= weighted @ factor.residuals(guess, calibration.mean)
        covariance = np.linalg.inv(information)
        return guess @ exp(covariance @ pull), covariance


NO_TRAVEL = Travel(0.0, np.eye(4), np.eye(4))


def wheel_factor(motion: Array, seconds: float) -> Factor:
    """Forward, sideways and yaw. A slipping wheel is left to the robust weight."""
    twist = log(motion)
    way, turn = float(np.hypot(*twist[:2])), abs(twist[5])
    late = _JITTER / max(seconds, _JITTER)
    shifts = np.array([_CREEP, _SIDE_SLIP]) * way + late * np.abs(twist[:2]) + _WOBBLE * turn
    deviations = np.append(shifts, (_SCRUB + late) * turn + _WOBBLE * way) + _TICK
    slopes = np.zeros((6, SIZE))
    slopes[:3, WHEEL_RADIUS] = motion[:3, 3] @ motion[:3, :3]
    slopes[5, [WHEEL_TURN, WHEEL_VEER]] = twist[5], twist[0]
    slopes[1, [WHEEL_TURN, WHEEL_VEER]] = slopes[5, [WHEEL_TURN, WHEEL_VEER]] * twist[0] / 2
    return Factor.of(motion, [0, 1, 5], deviations, slopes)


def gyro_factor(motion: Array, seconds: float) -> Factor:
    motion = transform(motion[:3, :3])
    turn = log(motion)[3:]
    skew = _GYRO_SKEW * np.sqrt(np.maximum(turn @ turn - turn**2, 0))
    late = np.abs(turn) * _JITTER / max(seconds, _JITTER)
    slopes = np.zeros((6, SIZE))
    slopes[3:, GYRO_GAIN] = turn
    slopes[3:, GYRO_BIAS] = -seconds * (np.eye(3) + motion[:3, :3].T) / 2
    return Factor.of(motion, [3, 4, 5], _GYRO_NOISE * np.sqrt(seconds) + skew + late + 1e-6, slopes)


def _change(start: Reading | None, end: Reading | None) -> Array | None:
    if start is None or end is None or start.run != end.run:
        return None
    return inverse(start.pose) @ end.pose
