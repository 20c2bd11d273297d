"""The errors of calibration and timing, which the residuals of a fit do not show.

These errors are correlated over time, but a filter takes successive steps for independent. So the
variance of a step is inflated until the steps of one second add up to that second's true variance.
"""

import math
from dataclasses import dataclass

import numpy as np

from gtm_core.geometry import Array, log

_CORRELATION_TIME_S = 1.0
_COUPLING = 0.5  # the share of a translation error that shows as rotation, and the reverse


@dataclass(frozen=True)
class BiasNoise:
    """The standard deviations of a sensor's biases."""

    translation: float  # relative
    rotation: float  # relative
    typical_range: float  # metres to the scene, which converts one kind of error into the other

    def covariance(self, motion: Array, seconds: float) -> Array:
        twist = log(motion).tolist()
        distance, angle = math.hypot(*twist[:3]), math.hypot(*twist[3:])
        from_angle = _COUPLING * self.rotation * angle * self.typical_range
        from_distance = _COUPLING * self.translation * distance / self.typical_range
        translation = (self.translation * distance) ** 2 + from_angle**2
        rotation = (self.rotation * angle) ** 2 + from_distance**2
        return np.diag([translation] * 3 + [rotation] * 3) * correlated_steps(seconds)


def correlated_steps(seconds: float) -> float:
    """How many steps of this duration share one bias."""
    return max(_CORRELATION_TIME_S / seconds, 1.0)
