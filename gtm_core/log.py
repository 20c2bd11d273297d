"""The logger that the command prints and the nodes forward to ROS, and progress bars."""

import logging
import sys
import time
from collections.abc import Iterable
from typing import TypeVar

logger = logging.getLogger("gtm")
Item = TypeVar("Item")
_PERIOD = 5.0
_last_said: dict[str, float] = {}


def warn_throttled(template: str, *values: object) -> None:
    """Warn, at most once in five seconds for each template."""
    now = time.monotonic()
    if now - _last_said.get(template, -_PERIOD) >= _PERIOD:
        _last_said[template] = now
        logger.warning(template, *values)


def forget_warnings() -> None:
    _last_said.clear()


def progress(items: Iterable[Item], total: int | None, unit: str) -> Iterable[Item]:
    """Shows a bar: at once on a terminal, and only every ten seconds in a log."""
    from tqdm import tqdm

    period = 0.2 if sys.stderr.isatty() else 10.0
    return tqdm(items, total=total, unit=unit, delay=period, mininterval=period, leave=False)
