"""The calibration errors that are estimated online, as one Gaussian vector.

Every entry is zero for a robot that matches its data sheets exactly.
"""

import math
from dataclasses import dataclass

import numpy as np

from gtm_core.geometry import Array

SCALE = 0  # the logarithm of the metres in the estimator's own unit of length
WHEEL_RADIUS = 1  # relative
WHEEL_YAW_GAIN = 2  # relative; mostly an error of the track width
WHEEL_YAW_DRIFT = 3  # rad/m; mostly a difference between the wheels' radii
GYRO_GAIN = 4  # relative
GYRO_BIAS = slice(5, 8)  # rad/s about the base's axes
TILT = slice(8, 10)  # the x and y of the ground's normal in the base frame
HEIGHT = 10  # of the camera, relative
FOCAL = 11  # a normalised point p belongs at p * (1 + focal + radial * |p|²)
RADIAL = 12
DISPARITY = slice(13, 16)  # pixels that a stereo rig adds: constant, and growing with x and with x²
SIZE = 16

# For each entry: its prior standard deviation, and its random walk as a share of that per √s.
_PRIOR_STD, _RANDOM_WALK = np.array(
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
_KNOWN_SCALE_STD = 0.12  # relative


@dataclass(frozen=True)
class Calibration:
    mean: Array
    covariance: Array

    @classmethod
    def unknown(cls) -> "Calibration":
        return cls(np.zeros(SIZE), np.diag(_PRIOR_STD**2))

    def propagated(self, seconds: float) -> "Calibration":
        """Adds process noise, as tyres wear and gyros warm up, but never beyond the prior."""
        room = np.maximum(_PRIOR_STD**2 - self.covariance.diagonal(), 0)
        growth = np.minimum((_RANDOM_WALK * _PRIOR_STD) ** 2 * seconds, room)
        return Calibration(self.mean, self.covariance + np.diag(growth))

    @property
    def unit(self) -> float:
        """The metres in the estimator's unit of length."""
        return math.exp(self.mean[SCALE])

    @property
    def scale_std(self) -> float:
        return math.sqrt(np.clip(self.covariance[SCALE, SCALE], 0, _PRIOR_STD[SCALE] ** 2))

    @property
    def knows_scale(self) -> bool:
        return self.scale_std < _KNOWN_SCALE_STD

    def with_prior(self, index: int, value: float, std: float) -> "Calibration":
        """Resets one entry, and makes it independent of the others."""
        mean, covariance = self.mean.copy(), self.covariance.copy()
        covariance[index] = covariance[:, index] = 0
        mean[index], covariance[index, index] = value, std**2
        return Calibration(mean, covariance)

    def with_scale(self, scale: float) -> "Calibration":
        """With this as a mere guess of the scale."""
        return self.with_prior(SCALE, scale, _PRIOR_STD[SCALE])


def undistorted(points: Array, calibration: Array) -> Array:
    """Corrects normalised image points for the estimated errors of the lens."""
    squared_radii = (points**2).sum(axis=1, keepdims=True)
    return points * (1 + calibration[FOCAL] + calibration[RADIAL] * squared_radii)
