"""Turns SIGINT and SIGTERM into one KeyboardInterrupt, whose argument is the signal's number."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_STOP_SIGNALS = signal.SIGINT, signal.SIGTERM


@contextmanager
def raising_interrupts() -> Iterator[None]:
    """After the first signal all others are ignored, so that none cuts the clean-up short."""
    received: list[int] = []

    def interrupt(number: int, _: FrameType | None) -> None:
        received.append(number)
        for each in _STOP_SIGNALS:
            signal.signal(each, signal.SIG_IGN)
        raise KeyboardInterrupt(number)

    previous_handlers = {each: signal.signal(each, interrupt) for each in _STOP_SIGNALS}
    try:
        yield
    except (SystemError, RuntimeError):  # how numba and rclpy pass on one that comes mid-call
        if received:
            raise KeyboardInterrupt(received[0]) from None
        raise
    finally:
        if signal.getsignal(signal.SIGINT) is interrupt:
            for each, handler in previous_handlers.items():
                signal.signal(each, handler)
