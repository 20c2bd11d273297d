"""Notices, by the wheels' clock, that a sensor has stopped."""

import statistics
from collections import deque

from gtm_core.pipelines.frames import SECOND

_PERIODS, _SHORTEST, _AT_FIRST = 2.5, SECOND // 4, 3 * SECOND // 2  # that count as silence
_PACE = SECOND // 25


class Silence:
    """Only differences of each clock count, so a sensor may lag the wheels by any time."""

    def __init__(self) -> None:
        self._periods: deque[int] = deque(maxlen=5)
        self._frame: int | None = None
        self._wheels: int | None = None  # their stamp when that frame came
        self._filled = 0

    def heard(self, frame: int, wheels: int | None) -> None:
        if self._frame is not None and frame > self._frame:
            self._periods.append(frame - self._frame)
        self._frame, self._wheels, self._filled = frame, wheels, 0

    def missing_stamp(self, wheels: int) -> int | None:
        """The stamp that a frame would have now, if one is overdue."""
        if self._frame is None:
            return None
        if self._wheels is None or wheels < self._wheels:
            self._wheels = wheels
        silence, usual = wheels - self._wheels, _AT_FIRST / _PERIODS
        if self._periods:
            usual = statistics.median(self._periods)
        if silence < max(_PERIODS * usual, _SHORTEST, self._filled + _PACE):
            return None
        self._filled = silence
        return self._frame + silence
