"""What a source of information says about one step, and the calibration that it depends on."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gtm_core.geometry import Array, adjoint, inverse, log

# The calibration is one vector of what no data sheet gives exactly. All are zero if it does.
SCALE = 0  # the logarithm of the metres in the estimator's own unit of length
WHEEL_RADIUS, WHEEL_TURN, WHEEL_VEER = 1, 2, 3  # relative, relative, and radians per metre
GYRO_GAIN, GYRO_BIAS = 4, slice(5, 8)  # relative, and rad/s about the base's axes
TILT = slice(8, 10)  # the x and y of the ground's normal in the base frame
HEIGHT = 10  # of the camera, relative
FOCAL, RADIAL = 11, 12  # a normalised point p belongs at p * (1 + focal + radial * |p|²)
DISPARITY = slice(13, 16)  # pixels that a stereo rig adds: constant, and growing with x and with x²
SIZE = 16

# The first deviation of each, and the share of it that returns in a second.
_DOUBT, _WANDER = np.array(
    [
        (1, 0),  # scale
        (0.05, 0.02),  # wheels
        (0.1, 0.02),
        (0.02, 0.02),
        *[(0.02, 0.005)] * 4,  # gyro
        *[(0.03, 0.05)] * 2,  # tilt
        (0.01, 0),  # height
        (0.03, 0.02),  # lens
        (0.004, 0.02),
        (1, 0.15),  # stereo rig
        (1, 0.15),
        (3, 0.15),
    ]
).T
_KNOWN_SCALE = 0.12
ROBUST_WIDTH = 5.0  # deviations at which a factor keeps a quarter of its weight


@dataclass(frozen=True)
class Factor:
    """If the step was `motion @ exp(error)`, `rows @ (error, calibration, 1)` is unit noise."""

    motion: Array  # T_previous_current
    rows: Array
    metric: bool = True  # else its lengths are in the estimator's unit, and say nothing of scale

    @classmethod
    def of(
        cls,
        motion: Array,
        axes: list[int],
        deviations: Array,
        slopes: Array,
        metric: bool = True,
    ) -> "Factor":
        """Along these of the six axes, the error is `slopes @ calibration`, give or take."""
        rows = np.column_stack([np.eye(6)[axes], -slopes[axes], np.zeros(len(axes))])
        return cls(motion, rows / deviations[:, None], metric)

    def for_sensor(self, T_base_sensor: Array) -> "Factor":
        """A factor on the base's step, as one on the sensor's."""
        rows = np.column_stack([self.rows[:, :6] @ adjoint(T_base_sensor), self.rows[:, 6:]])
        return replace(self, motion=inverse(T_base_sensor) @ self.motion @ T_base_sensor, rows=rows)

    def reversed(self) -> "Factor":
        """The same, on the step back."""
        back = inverse(self.motion)
        rows = np.column_stack([-self.rows[:, :6] @ adjoint(back), self.rows[:, 6:]])
        return replace(self, motion=back, rows=rows)

    def residuals(self, motion: Array, calibration: Array) -> Array:
        return self.rows @ np.concatenate([log(inverse(self.motion) @ motion), calibration, [1]])


@dataclass(frozen=True)
class Calibration:
    mean: Array
    covariance: Array

    @classmethod
    def unknown(cls) -> "Calibration":
        return cls(np.zeros(SIZE), np.diag(_DOUBT**2))

    def aged(self, seconds: float) -> "Calibration":
        """Tyres wear and gyros warm up, so some of the first doubt returns every second."""
        room = np.maximum(_DOUBT**2 - self.covariance.diagonal(), 0)
        growth = np.minimum((_WANDER * _DOUBT) ** 2 * seconds, room)
        return replace(self, covariance=self.covariance + np.diag(growth))

    @property
    def unit(self) -> float:
        return math.exp(self.mean[SCALE])

    @property
    def scale_deviation(self) -> float:
        return math.sqrt(np.clip(self.covariance[SCALE, SCALE], 0, _DOUBT[SCALE] ** 2))

    @property
    def knows_scale(self) -> bool:
        return self.scale_deviation < _KNOWN_SCALE

    def forgetting(self, index: int, value: float, deviation: float) -> "Calibration":
        mean, covariance = self.mean.copy(), self.covariance.copy()
        covariance[index] = covariance[:, index] = 0
        mean[index], covariance[index, index] = value, deviation**2
        return Calibration(mean, covariance)

    def with_scale(self, scale: float) -> "Calibration":
        """With this as a mere guess of the scale."""
        return self.forgetting(SCALE, scale, _DOUBT[SCALE])

    def given(self, factor: Factor, motion: Array, covariance: Array) -> "Calibration":
        """What a step that is known from elsewhere teaches, unless the factor contradicts it."""
        on_motion, slopes = factor.rows[:, :6], factor.rows[:, 6:-1]
        spread = slopes @ self.covariance @ slopes.T + on_motion @ covariance @ on_motion.T
        weight = np.linalg.inv(spread + np.eye(len(slopes)))
        surprise = factor.residuals(motion, self.mean)
        if surprise @ weight @ surprise > ROBUST_WIDTH**2:
            return self
        gain = self.covariance @ slopes.T @ weight
        narrowed = self.covariance - gain @ slopes @ self.covariance
        return Calibration(self.mean - gain @ surprise, (narrowed + narrowed.T) / 2)


def undistorted(points: Array, calibration: Array) -> Array:
    """Normalised image points, as the lens that was learnt would have them."""
    reach = (points**2).sum(axis=1, keepdims=True)
    return points * (1 + calibration[FOCAL] + calibration[RADIAL] * reach)
