"""The unit of a column of times."""

import re

import numpy as np

from gtm_core.geometry import Array
from gtm_core.io.formats.tables import Column

_UNITS = {"s|secs?|seconds": 1.0, "ms|msecs?|millis.*": 1e-3, "[uµ]s|usecs?|micros.*": 1e-6}
_UNITS |= {"ns|nsecs?|nanos.*": 1e-9}
_CLOCK = 5e8, 4.3e9  # seconds: from 1985 to 2106


def clock_unit(value: float) -> float | None:
    """The seconds per unit that make this a date."""
    return next((unit for unit in _UNITS.values() if _CLOCK[0] < value * unit < _CLOCK[1]), None)


def stated_unit(column: Column, values: Array) -> float | None:
    """By the header, or by the size of a date."""
    for word in column.unit, *column.words[::-1]:
        for pattern, unit in _UNITS.items():
            if re.fullmatch(pattern, word):
                return unit
    return clock_unit(float(np.median(values)))


def is_time(column: Column) -> bool:
    return any(re.fullmatch("ts?|n?secs?|seconds|u?time.*|stamp", word) for word in column.words)


def counts_rows(values: Array) -> bool:
    return bool(
        values[0] < 1e6
        and not (values % 1).any()
        and 2 * np.sum(np.diff(values) == 1) >= len(values) - 1
    )
