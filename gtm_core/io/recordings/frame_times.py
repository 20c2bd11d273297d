"""Timestamps for the files of a folder, from a times.txt or from the files' names."""

from decimal import Decimal
from pathlib import Path

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.io.files import stamps_in_names
from gtm_core.io.formats.tables import Table, read_table
from gtm_core.io.formats.time_columns import is_row_index, is_time_column, seconds_per_unit
from gtm_core.pipelines.frames import SECOND
from gtm_core.runtime.log import log_once, logger, warn_throttled

DEFAULT_PERIOD_NS = SECOND // 10
_MIN_INCREASING_FRACTION = 0.7  # of the differences between a time column's rows
_MAX_PERIOD_S = 5  # a longer one suggests that the times are in a smaller unit


def read_times(path: Path) -> list[int] | None:
    """The stamps in nanoseconds from a file such as times.txt, or None if it does not exist."""
    if not path.exists():
        return None
    table = read_table(path, 1)
    column = _find_time_column(table, path)
    values = _interpolate_outliers(table.numbers[:, column], path)
    unit = seconds_per_unit(table.columns[column], values) or _guess_unit(values, path)
    if not ((values >= 0) & (values * unit < 2**31)).all():
        raise InputError(f"{path}: times must be seconds from 0 to 2^31; convert them")
    return [round(Decimal(repr(value)) * round(unit * SECOND)) for value in values.tolist()]


def _find_time_column(table: Table, path: Path) -> int:
    """The index of the time column, which may stand beside frame numbers and exposure times."""
    numbers = np.nan_to_num(table.numbers).clip(-1e30, 1e30)
    increases = (np.diff(numbers, axis=0) > 0).sum(axis=0)
    required = _MIN_INCREASING_FRACTION * (len(numbers) - 1) - 0.5
    increasing = np.flatnonzero(increases >= required).tolist()
    if not increasing:
        raise InputError(f"{path}: no column of it rises, as times do; put the seconds in order")
    named = [column for column in increasing if is_time_column(table.columns[column])]
    non_index = [column for column in increasing if not is_row_index(numbers[:, column])]
    return (named or non_index or increasing[::-1])[0]


def _interpolate_outliers(values: Array, path: Path) -> Array:
    """Replaces each time that is far from both its neighbours by their mean."""
    values = np.nan_to_num(values, nan=-1).clip(-1e30, 1e30)
    if len(values) < 4:
        return values
    period = np.median(np.diff(values))
    before = np.append(values[1] - 2 * period, values[:-1])
    after = np.append(values[1:], values[-2] + 2 * period)
    expected = (before + after) / 2
    errors = np.abs(values - expected)
    outliers = (after > before) & (after - before < 4 * period) & (errors > 6 * period)
    outliers[[0, -1]] &= errors[[0, -1]] > 1e4 * period  # at the ends, less may be a real pause
    if outliers.any():
        row = outliers.argmax() + 1
        logger.warning("%s: row %d has a stray time; using its neighbours'", path, row)
    return np.where(outliers, expected, values)


def _guess_unit(values: Array, path: Path) -> float:
    period = np.median(np.diff(values)) if len(values) > 1 else 0
    if period < _MAX_PERIOD_S or ((values % 1).any() and period < 1e3 * _MAX_PERIOD_S):
        return 1.0
    unit = next((unit for unit in (1e-3, 1e-6) if period * unit < _MAX_PERIOD_S), 1e-9)
    name = {1e-3: "milli", 1e-6: "micro", 1e-9: "nano"}[unit]
    logger.info(
        "%s: taking its times as %sseconds; a header such as 'time [s]' overrides that", path, name
    )
    return unit


def assign_stamps(files: list[Path], times: list[int] | None) -> list[int]:
    """A stamp for each file: from `times`, else from the names, else at the default rate."""
    if times is None:
        if stamps := stamps_in_names(files):
            return stamps
        if files:
            log_once("no times.txt, and no stamps in the names, so the frames are taken as 10 Hz")
        return [index * DEFAULT_PERIOD_NS for index in range(len(files))]
    frame_numbers = [int(file.stem) for file in files if file.stem.isdecimal()]
    if len(times) != len(files) == len(frame_numbers) and max(frame_numbers, default=0) < len(
        times
    ):
        return [times[number] for number in frame_numbers]
    if len(times) < len(files):
        raise InputError(
            f"{files[0].parent}: {len(files)} files but only {len(times)} times; "
            "complete the file of times, or remove it"
        )
    if len(times) > len(files) > 0:
        warn_throttled(
            "%s: %d files, which get the first of %d times", files[0].parent, len(files), len(times)
        )
    return times[: len(files)]
