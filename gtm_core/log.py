"""The logger that the command prints and the nodes forward to ROS."""

import logging
import time

logger = logging.getLogger("gtm")
_PERIOD = 5.0
_last_said: dict[str, float] = {}


def warn_throttled(template: str, *values: object) -> None:
    """Warn, at most once in five seconds for each template."""
    now = time.monotonic()
    if now - _last_said.get(template, -_PERIOD) >= _PERIOD:
        _last_said[template] = now
        logger.warning(template, *values)
