"""The logger that the command prints and the nodes forward to ROS, and progress bars."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

logger = logging.getLogger("gtm")
Item = TypeVar("Item")
_THROTTLE_S = 5.0
_last_logged: dict[str, float] = {}


def warn_throttled(template: str, *values: object) -> None:
    """Warn, at most once in five seconds for each template."""
    now = time.monotonic()
    if now - _last_logged.get(template, -_THROTTLE_S) >= _THROTTLE_S:
        _last_logged[template] = now
        logger.warning(template, *values)


def log_once(template: str, *values: object, level: int = logging.INFO) -> None:
    if template not in _last_logged:
        _last_logged[template] = time.monotonic()
        logger.log(level, template, *values)


def printable(text: str) -> str:
    """On one line, and without the control characters that a name from a file may hold."""
    text = " ".join(text.splitlines())
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def reset_throttling() -> None:
    _last_logged.clear()


def progress(items: Iterable[Item], total: int | None, unit: str) -> Iterator[Item]:
    """Shows a bar on a terminal, and elsewhere logs a line every ten seconds."""
    if sys.stderr.isatty():
        from tqdm import tqdm

        yield from tqdm(items, total=total, unit=unit, leave=False)
        return
    logged = time.monotonic()
    for count, item in enumerate(items, 1):
        yield item
        if time.monotonic() - logged > 2 * _THROTTLE_S:
            logged = time.monotonic()
            logger.info("%s %d of %s", unit, count, total or "?")
