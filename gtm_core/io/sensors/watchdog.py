"""Detects that an input has timed out, with the stamps of another one as the clock."""

import math
import statistics
from collections import Counter, deque
from collections.abc import Iterable

from gtm_core.pipelines.frames import SECOND
from gtm_core.runtime.log import logger

_TIMEOUT_PERIODS = 2.5
_MIN_TIMEOUT_NS = SECOND // 4
_INITIAL_TIMEOUT_NS = 3 * SECOND // 2  # until the sensor's period is known
_MIN_REPEAT_NS = SECOND // 25
_MAX_SILENCE_NS = 3 * SECOND
_MIN_SILENT_FRAMES = 3  # as one frame may follow a pause of all inputs


class Watchdog:
    """Times out the main sensor by the wheels' clock, which it may lag by any time."""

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


class InputTimeouts:
    """Times out the other inputs by the main sensor's clock."""

    def __init__(self) -> None:
        self._counts: dict[str, int] = {}  # of messages, by role
        self._silent_since: dict[str, int] = {}
        self._silent_frames: Counter[str] = Counter()
        self._logged: set[str] = set()

    def expect(self, roles: Iterable[str]) -> None:
        self._counts |= dict.fromkeys(roles, 0)

    def update(self, frame_stamp: int, received: Counter[str]) -> dict[str, str]:
        """A message for each input that is silent."""
        faults = {}
        for role, count in self._counts.items():
            if received[role] != count or frame_stamp < self._silent_since.get(role, math.inf):
                self._counts[role], self._silent_since[role] = received[role], frame_stamp
                self._silent_frames[role] = 0
            self._silent_frames[role] += 1
            is_long = frame_stamp - self._silent_since[role] > _MAX_SILENCE_NS
            if is_long and self._silent_frames[role] > _MIN_SILENT_FRAMES:
                state = "has stopped" if count else "was asked for, but never arrives"
                faults[role] = f"{role} {state}; check its name and its driver"
        for fault in sorted(set(faults.values()) - self._logged):
            logger.warning("%s", fault)
        self._logged.update(faults.values())
        return faults
