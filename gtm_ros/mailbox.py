"""Hands the newest item to a worker thread."""

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

Item = TypeVar("Item")


class Mailbox(Generic[Item]):
    def __init__(self, work: Callable[[Item], None]) -> None:
        self._work, self._changed, self._closed = work, threading.Condition(), False
        self._item: Item | None = None
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()
        self.dropped = 0

    def put(self, item: Item) -> None:
        with self._changed:
            self.dropped += self._item is not None
            self._item = item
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
                self._changed.wait_for(lambda: self._closed or self._item is not None)
                item, self._item = self._item, None
            if self._closed or item is None:
                return
            self._work(item)
