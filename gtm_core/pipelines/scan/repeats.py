"""Detects scans that a driver sends again, under a new stamp."""

import numpy as np

from gtm_core.geometry import Array, displacement, exp
from gtm_core.pipelines.frames import SECOND, Scan
from gtm_core.pipelines.motion.odometry_delta import OdometryDelta

_MAX_REPEAT_NS = SECOND // 2  # after which the driver counts as frozen
_MIN_DISPLACEMENT_M = 0.005  # of a point a metre away
_MAX_BRAKING_S = 0.05  # within which a robot without wheel odometry may have come to rest


class RepeatDetector:
    """A simulated scanner without noise also repeats itself, but only while the robot stands."""

    def __init__(self) -> None:
        self._original: Scan | None = None
        self._is_stale = False

    def is_stale(self, scan: Scan, twist: Array) -> bool:
        """Whether the scan repeats an earlier one, although the robot has moved on."""
        original = self._original
        if original is None or not np.array_equal(scan.points, original.points):
            self._original, self._is_stale = scan, False
        elif not self._is_stale:
            wheels = OdometryDelta.between(original, scan).wheels
            motion = exp(twist * _MAX_BRAKING_S) if wheels is None else wheels
            self._is_stale = displacement(motion, 1.0) > _MIN_DISPLACEMENT_M
        return self._is_stale

    def is_frozen(self, stamp: int) -> bool:
        return self._original is not None and stamp - self._original.stamp > _MAX_REPEAT_NS
