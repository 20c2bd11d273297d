"""The errors that no fit shows: of calibration and timing, and of motion that nothing saw.

Such errors last, while a filter takes the steps for independent. So each step carries its share of
a whole second's error, and the variances of a second's steps add up to that.
"""

from dataclasses import dataclass

import numpy as np

from gtm_core.geometry import Array, adjoint, inverse, log, transform
from gtm_core.pipelines.dead_reckoning import Travel
from gtm_core.pipelines.factors import Calibration
from gtm_core.pipelines.vehicle import coasting_spread

_LASTING = 1.0  # seconds
_CROSSTALK = 0.5  # the share of an error of the way that shows as one of the turn, and the reverse


@dataclass(frozen=True)
class Bias:
    """The deviations of a sensor's lasting errors."""

    way: float  # relative
    turn: float  # relative
    scene: float  # metres: how far away things are, which turns one kind of error into the other

    def covariance(self, motion: Array, seconds: float) -> Array:
        way, turn = np.linalg.norm(log(motion).reshape(2, 3), axis=1)
        shift = np.hypot(self.way * way, _CROSSTALK * self.turn * turn * self.scene)
        swing = np.hypot(self.turn * turn, _CROSSTALK * self.way * way / self.scene)
        return np.diag(np.repeat([shift, swing], 3) ** 2) * _repeats(seconds)


def blind_step(travel: Travel, twist: Array, calibration: Calibration) -> tuple[Array, Array]:
    """The base's step and its covariance, with no camera or scanner. `twist` is the last known.

    Without wheels the base is left where it was, and the covariance covers where it may be.
    """
    spread = coasting_spread(twist, travel.seconds)
    if travel.wheels is None:
        way, turn = np.hypot(*twist[:2]) * travel.seconds, abs(twist[5]) * travel.seconds
        motion, covariance = travel.reckoned(
            np.eye(4), spread + (way, way, 0, 0, 0, turn), calibration
        )
        return transform(motion[:3, :3]), covariance
    motion, covariance = travel.reckoned(travel.wheels, spread, calibration)
    # The wheels' errors last. Bumps, which they do not feel, even out.
    widening = np.sqrt(_repeats(travel.seconds)) ** np.array([1, 1, 0, -1, -1, 1])
    return motion, covariance * np.outer(widening, widening)


def blind_sensor_step(
    travel: Travel, twist: Array, calibration: Calibration, mount: Array
) -> tuple[Array, Array]:
    """The same, with the twist and the results in the frame of a sensor."""
    motion, covariance = blind_step(travel, adjoint(mount) @ twist, calibration)
    to_sensor = adjoint(inverse(mount))
    return inverse(mount) @ motion @ mount, to_sensor @ covariance @ to_sensor.T


def _repeats(seconds: float) -> float:
    return max(_LASTING / seconds, 1.0)
