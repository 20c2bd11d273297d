"""Finds the message that a second camera took at the same moment as an image."""

from collections import deque

from gtm_core.io.messages import Message, stamp_of
from gtm_core.pipelines.frames import SECOND

WAITING = 8  # images kept while their other parts are on the way
_SILENCE = SECOND // 2


class Partners:
    def __init__(self, slop: float) -> None:
        self._slop = slop * SECOND
        self._messages: deque[Message] = deque(maxlen=WAITING)
        self._latest: int | None = None

    def add(self, message: Message) -> None:
        self._messages.append(message)
        self._latest = stamp_of(message)

    def nearest(self, stamp: int) -> Message | None:
        found = min(self._messages, key=lambda each: abs(stamp_of(each) - stamp), default=None)
        return found if found is not None and abs(stamp_of(found) - stamp) <= self._slop else None

    def use(self, message: Message) -> None:
        while self._messages.popleft() is not message:
            pass

    def may_come(self, stamp: int) -> bool:
        """Whether the camera is alive, and has not yet passed this moment."""
        return self._latest is None or 0 < stamp - self._latest < _SILENCE
