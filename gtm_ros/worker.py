"""A worker thread with a queue. When it falls behind, it drops old items and takes the newest."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

Item = TypeVar("Item")
_MAX_QUEUE_TIME_S = 0.1  # so one slow frame drops nothing, and latency stays bounded


class Worker(Generic[Item]):
    def __init__(
        self, process: Callable[[Item], None], on_drop: Callable[[Item], None] = lambda _: None
    ) -> None:
        self._process, self._on_drop = process, on_drop
        self._condition, self._stopping = threading.Condition(), False
        self._queue: deque[tuple[float, Item]] = deque()  # with the times of arrival
        self.dropped = 0
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def submit(self, item: Item) -> None:
        with self._condition:
            self._queue.append((time.monotonic(), item))
            self._drop_stale()
            self._condition.notify()

    def stop(self, timeout_s: float) -> bool:
        """Returns whether the thread ended in time."""
        with self._condition:
            self._stopping = True
            self._condition.notify()
        self._thread.join(timeout_s)
        return not self._thread.is_alive()

    def _run(self) -> None:
        while True:
            with self._condition:
                self._condition.wait_for(lambda: self._stopping or self._queue)
                if self._stopping:
                    return
                self._drop_stale()
                _, item = self._queue.popleft()
            self._process(item)

    def _drop_stale(self) -> None:
        while len(self._queue) > 1 and time.monotonic() - self._queue[0][0] > _MAX_QUEUE_TIME_S:
            self._on_drop(self._queue.popleft()[1])
            self.dropped += 1
