"""Detects that a sensor has timed out, with the wheel odometry's stamps as the clock."""

import statistics
from collections import deque

from gtm_core.pipelines.frames import SECOND

_TIMEOUT_PERIODS = 2.5
_MIN_TIMEOUT_NS = SECOND // 4
_INITIAL_TIMEOUT_NS = 3 * SECOND // 2  # until the sensor's period is known
_MIN_REPEAT_NS = SECOND // 25


class Watchdog:
    """Only intervals on each clock are compared, so the sensor may lag the wheels by any time."""

    def __init__(self) -> None:
        self._periods: deque[int] = deque(maxlen=5)
        self._frame_stamp: int | None = None
        self._wheel_stamp: int | None = None  # when that frame arrived
        self._elapsed_when_fired = 0

    def feed(self, frame_stamp: int, wheel_stamp: int | None) -> None:
        if self._frame_stamp is not None and frame_stamp > self._frame_stamp:
            self._periods.append(frame_stamp - self._frame_stamp)
        self._frame_stamp, self._wheel_stamp = frame_stamp, wheel_stamp
        self._elapsed_when_fired = 0

    def poll(self, wheel_stamp: int) -> int | None:
        """The current time on the sensor's clock, if a frame is overdue."""
        if self._frame_stamp is None:
            return None
        if self._wheel_stamp is None or wheel_stamp < self._wheel_stamp:
            self._wheel_stamp = wheel_stamp
        elapsed, periods = wheel_stamp - self._wheel_stamp, self._periods
        timeout = _TIMEOUT_PERIODS * statistics.median(periods) if periods else _INITIAL_TIMEOUT_NS
        if elapsed < max(timeout, _MIN_TIMEOUT_NS, self._elapsed_when_fired + _MIN_REPEAT_NS):
            return None
        self._elapsed_when_fired = elapsed
        return self._frame_stamp + elapsed
