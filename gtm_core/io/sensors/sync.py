"""Approximate time synchronisation of a right or depth camera with the main one."""

from collections import deque

from gtm_core.io.messages import Message, stamp_of
from gtm_core.pipelines.frames import SECOND

QUEUE_SIZE = 8  # images kept while the messages that belong to them are on the way
_TIMEOUT_NS = SECOND // 2


class SyncQueue:
    """The second camera's latest messages. Stamps match if they are within `slop` seconds."""

    def __init__(self, slop: float) -> None:
        self._slop_ns = slop * SECOND
        self._messages: deque[Message] = deque(maxlen=QUEUE_SIZE)
        self._latest_stamp: int | None = None

    def add(self, message: Message) -> None:
        self._messages.append(message)
        self._latest_stamp = stamp_of(message)

    def match(self, stamp: int) -> Message | None:
        matches = (each for each in self._messages if abs(stamp_of(each) - stamp) <= self._slop_ns)
        return min(matches, key=lambda each: abs(stamp_of(each) - stamp), default=None)

    def drop_through(self, message: Message) -> None:
        """Drops this message and all that arrived before it."""
        while self._messages.popleft() is not message:
            pass

    def may_arrive(self, stamp: int) -> bool:
        """Whether the camera has neither timed out nor passed this stamp."""
        return self._latest_stamp is None or 0 < stamp - self._latest_stamp < _TIMEOUT_NS
