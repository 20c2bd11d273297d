"""Recognises a table's time columns and their units."""

import re

import numpy as np

from gtm_core.geometry import Array
from gtm_core.io.formats.tables import Column

_UNITS = {"s|secs?|seconds": 1.0, "ms|msecs?|millis.*": 1e-3, "[uµ]s|usecs?|micros.*": 1e-6}
_UNITS |= {"ns|nsecs?|nanos.*": 1e-9}
_MIN_UNIX_TIME_S = 5e8  # 1985
_MAX_UNIX_TIME_S = 4.3e9  # 2106


def seconds_per_unit(column: Column, values: Array) -> float | None:
    """The unit that the header names, or else the one that makes the values Unix times."""
    for word in column.unit, *column.words[::-1]:
        for pattern, unit in _UNITS.items():
            if re.fullmatch(pattern, word):
                return unit
    median = float(np.median(values))
    return next(
        (u for u in _UNITS.values() if _MIN_UNIX_TIME_S < median * u < _MAX_UNIX_TIME_S), None
    )


def is_time_column(column: Column) -> bool:
    return any(re.fullmatch("ts?|n?secs?|seconds|u?time.*|stamp", word) for word in column.words)


def is_row_index(values: Array) -> bool:
    """Whether the values are small integers that mostly rise by one."""
    return bool(
        values[0] < 1e6
        and not (values % 1).any()
        and 2 * np.sum(np.diff(values) == 1) >= len(values) - 1
    )
