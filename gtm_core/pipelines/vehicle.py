"""What a ground vehicle tends to do, and what none can. Any may move sideways."""

import numpy as np

from gtm_core.geometry import Array, exp, log
from gtm_core.pipelines.factors import SIZE, TILT, Factor

_CLIMB, _BOUNCE = 0.003, 0.001  # of the way, and of the camera's height
_ROCK, _LEAN, _BUMPS = 0.004, 0.02, 0.015  # radians; of the turn; per camera height of way
_ACCELERATION, _SPIN_UP = 2.0, 2.0  # m/s² and rad/s² that are usual
_UNEVEN = 0.5  # the share of a step by which stamps may misjudge it

_TOP_SPEED, _TOP_ACCELERATION = 90.0, 15.0
_TOP_TURN_RATE, _TOP_TILT_RATE = 6.0, 1.5  # rad/s
_STEEPEST = 0.6  # radians of pitch and roll in one step, however long
_SLACK = 0.1  # seconds by which a driver's stamps may bunch up


def level_factor(motion: Array, height: float) -> Factor:
    """Soft limits on climb, roll and pitch, for a step that is about `motion`.

    Steady climbing means a tilted mount, so this is also what learns the ground's normal.
    """
    twist = log(motion)
    way = float(np.hypot(*twist[:2]))
    rocking = _ROCK + _LEAN * abs(twist[5]) + _BUMPS * way / height
    slopes = np.zeros((6, SIZE))
    slopes[2, TILT], slopes[3:5, TILT] = -twist[:2], twist[5] * np.eye(2)
    deviations = np.array([_CLIMB * way + _BOUNCE * height, rocking, rocking])
    return Factor.of(exp(twist * (1, 1, 0, 0, 0, 1)), [2, 3, 4], deviations, slopes, metric=False)


def coasting_spread(twist: Array, seconds: float) -> Array:
    """The six deviations of a step from the one that keeps the base's twist."""
    speed, rate = np.hypot(*twist[:2]), abs(twist[5])
    uneven = _UNEVEN * min(seconds, _SLACK)
    shift = speed * uneven + _ACCELERATION * seconds * (seconds + _SLACK)
    turn = rate * uneven + _SPIN_UP * seconds * (seconds + _SLACK)
    return np.array([shift, shift, _LEAN * (shift + speed * seconds), _LEAN, _LEAN, turn])


def coasting_factor(twist: Array, seconds: float, unit: float) -> Factor:
    """A soft limit on acceleration, for an estimator whose unit of length has so many metres."""
    motion = exp(twist * seconds)
    motion[:3, 3] /= unit
    deviations = coasting_spread(twist, seconds)[:2] / unit
    return Factor.of(motion, [0, 1], deviations, np.zeros((6, SIZE)), metric=False)


def is_possible(motion: Array, seconds: float, earlier_speed: float | None) -> bool:
    """Whether any ground vehicle could make this step of its base."""
    twist, seconds = log(motion), seconds + _SLACK
    speed = _TOP_SPEED if earlier_speed is None else earlier_speed + _TOP_ACCELERATION * seconds / 2
    return bool(
        np.linalg.norm(twist[:3]) < min(speed, _TOP_SPEED) * seconds
        and abs(twist[5]) < _TOP_TURN_RATE * seconds
        and np.hypot(*twist[3:5]) < min(_TOP_TILT_RATE * seconds, _STEEPEST)
    )
