"""Hands items to a worker thread. One that falls behind skips to the newest."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

Item = TypeVar("Item")
_FRESH = 0.1  # seconds that an item may wait behind a slow one


class Mailbox(Generic[Item]):
    def __init__(
        self, work: Callable[[Item], None], drop: Callable[[Item], None] = lambda _: None
    ) -> None:
        self._drop = drop
        self._work, self._changed, self._closed = work, threading.Condition(), False
        self._items: deque[tuple[float, Item]] = deque()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()
        self.dropped = 0

    def put(self, item: Item) -> None:
        with self._changed:
            self._items.append((time.monotonic(), item))
            self._drop_stale()
            self._changed.notify()

    def close(self, seconds: float) -> bool:
        """Whether the worker ended within that time."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        self._thread.join(seconds)
        return not self._thread.is_alive()

    def _serve(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._closed or self._items)
                if self._closed:
                    return
                self._drop_stale()
                _, item = self._items.popleft()
            self._work(item)

    def _drop_stale(self) -> None:
        while len(self._items) > 1 and time.monotonic() - self._items[0][0] > _FRESH:
            self._drop(self._items.popleft()[1])
            self.dropped += 1
