"""Lets one thread end another's search, between two of its batches."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextvars import ContextVar
from typing import TypeVar

Result = TypeVar("Result")
_cancelled: ContextVar[threading.Event | None] = ContextVar("cancelled", default=None)


def run_until(cancelled: threading.Event, work: Callable[[], Result]) -> Result:
    """Raises CancelledError if the event is set while `work` searches."""
    token = _cancelled.set(cancelled)
    try:
        return work()
    finally:
        _cancelled.reset(token)


def check_cancelled() -> None:
    if (event := _cancelled.get()) and event.is_set():
        raise CancelledError
