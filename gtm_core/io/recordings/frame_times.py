"""When the files of a folder were taken: by a file of times, or by their own names."""

from decimal import Decimal
from pathlib import Path

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.io.files import stamps_in_names
from gtm_core.io.formats.tables import Table, read_table
from gtm_core.io.formats.time_columns import counts_rows, is_time, stated_unit
from gtm_core.pipelines.frames import SECOND
from gtm_core.runtime.log import log_once, logger, warn_throttled

DEFAULT_PERIOD = SECOND // 10
_RISING = 0.7  # the share of its steps in which a column of times must rise
_SLOWEST = 5  # seconds between frames, from which whole numbers are of a smaller unit


def read_times(path: Path) -> list[int] | None:
    """The stamps in a file of times, if there is one."""
    if not path.exists():
        return None
    table = read_table(path, 1)
    at = _time_column(table, path)
    values = _mended(table.numbers[:, at], path)
    unit = stated_unit(table.columns[at], values) or _likely_unit(values, path)
    if not ((values >= 0) & (values * unit < 2**31)).all():
        raise InputError(f"{path}: times must be seconds from 0 to 2^31; convert them")
    return [round(Decimal(repr(value)) * round(unit * SECOND)) for value in values.tolist()]


def _time_column(table: Table, path: Path) -> int:
    """Not the frame's number, and not its exposure."""
    numbers = np.nan_to_num(table.numbers).clip(-1e30, 1e30)
    rises = (np.diff(numbers, axis=0) > 0).sum(axis=0) >= _RISING * (len(numbers) - 1) - 0.5
    rising = np.flatnonzero(rises).tolist()
    if not rising:
        raise InputError(f"{path}: no column of it rises, as times do; put the seconds in order")
    named = [at for at in rising if is_time(table.columns[at])]
    return (named or [at for at in rising if not counts_rows(numbers[:, at])] or rising[::-1])[0]


def _mended(values: Array, path: Path) -> Array:
    """A time that is far from both its neighbours gets the one that they imply."""
    values = np.nan_to_num(values, nan=-1).clip(-1e30, 1e30)
    if len(values) < 4:
        return values
    period = np.median(np.diff(values))
    before = np.append(values[1] - 2 * period, values[:-1])
    after = np.append(values[1:], values[-2] + 2 * period)
    usual = (after > before) & (after - before < 4 * period)
    odd = usual & (np.abs(values - (before + after) / 2) > 6 * period)
    odd[[0, -1]] &= np.abs(values - (before + after) / 2)[[0, -1]] > 1e4 * period  # or a pause
    if odd.any():
        logger.warning("%s: row %d has a stray time; using its neighbours'", path, odd.argmax() + 1)
    return np.where(odd, (before + after) / 2, values)


def _likely_unit(values: Array, path: Path) -> float:
    period = np.median(np.diff(values)) if len(values) > 1 else 0
    if period < _SLOWEST or ((values % 1).any() and period < 1e3 * _SLOWEST):
        return 1.0
    unit, name = next(
        (
            (unit, name)
            for unit, name in ((1e-3, "milli"), (1e-6, "micro"))
            if period * unit < _SLOWEST
        ),
        (1e-9, "nano"),
    )
    logger.info(
        "%s: taking its times as %sseconds; a header such as 'time [s]' overrides that", path, name
    )
    return unit


def stamps_for(files: list[Path], times: list[int] | None) -> list[int]:
    if times is None:
        if named := stamps_in_names(files):
            return named
        if files:
            log_once("no times.txt, and no stamps in the names, so the frames are taken as 10 Hz")
        return [index * DEFAULT_PERIOD for index in range(len(files))]
    numbers = [int(file.stem) for file in files if file.stem.isdecimal()]
    if len(times) != len(files) == len(numbers) and max(numbers, default=0) < len(times):
        return [times[number] for number in numbers]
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
