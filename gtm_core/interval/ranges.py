"""Intervals of numpy arrays."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.interval import operations
from gtm_core.interval.expression import Expression
from gtm_core.interval.operations import GRADIENT, HIGH, LOW, RADIUS, REMAINDER, UNDEFINED, VALUE

CLAIMED_UNDEFINED = 0.5  # in the UNDEFINED row: a user gave two NaN ends, which proves nothing


class Interval(Expression):
    """All numbers from `low` to `high`, element by element.

    It takes part in `+ - * / **`, `abs`, and numpy's `sin`, `cos`, `sqrt`, `exp`, `log`, `square`
    and `hypot`. Those that come from the search also remember how they depend on its variables,
    which lets the certified search close its gap quickly.
    """

    low: Array
    high: Array

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low, self.high = np.broadcast_arrays(np.asarray(low, float), np.asarray(high, float))
        if (self.low > self.high).any():
            raise InputError("an Interval's low must not exceed its high")
        first, last = enclosure(self.low), enclosure(self.high)
        self._rows = first.copy()
        self._rows[HIGH] = last[HIGH]
        self._rows[UNDEFINED] = CLAIMED_UNDEFINED * first[UNDEFINED] * last[UNDEFINED]
        self._rows[VALUE] = middle = 0.5 * (first[VALUE] + last[VALUE])
        radius = np.maximum(last[HIGH] - middle, middle - first[LOW])
        self._rows[REMAINDER] = self._rows[RADIUS] = np.nextafter(radius, np.inf)

    def __repr__(self) -> str:
        return f"Interval({self.low}, {self.high})"

    def _apply(self, operation: int, *operands: Any) -> "Interval":
        tables = [enclosure(each) for each in operands]
        shape = np.broadcast_shapes(*(each.shape[1:] for each in tables))
        rows = max(map(len, tables))
        tables = [broadcast_enclosure(each, rows, shape).reshape(rows, -1) for each in tables]
        out = np.empty_like(tables[0])
        work = np.empty((operations.WORK_ROWS, out.shape[1]))
        operations.enclose(operation, tables[0], tables[-1], out, work, out.shape[1])
        return _from_rows(out.reshape(rows, *shape))


def variables(centres: Array, half_widths: Array) -> list[Interval]:
    """The ranges of the search's variables in a box."""
    tables = np.empty((len(centres), GRADIENT + len(centres), 1))
    for index, table in enumerate(tables):
        operations.load_variable(index, centres[index], half_widths[index], table)
    return [_from_rows(table[:, 0]) for table in tables]


def enclosure(x: Any) -> Array:
    """The rows of an Interval, or of plain numbers."""
    if isinstance(x, Interval):
        return x._rows
    numbers = np.array(x, float)
    rows = np.empty((GRADIENT, numbers.size))
    operations.load(numbers.ravel(), rows, numbers.size)
    return rows.reshape(GRADIENT, *numbers.shape)


def broadcast_enclosure(table: Array, rows: int, shape: tuple[int, ...]) -> Array:
    """The table broadcast to `shape`, and padded with zeros to `rows`."""
    result = np.zeros((rows, *shape))
    padding = (1,) * (result.ndim - table.ndim)
    result[: len(table)] = table.reshape(len(table), *padding, *table.shape[1:])
    return result


def _from_rows(rows: Array) -> Interval:
    x = Interval.__new__(Interval)
    x._rows, x.low, x.high = rows, rows[LOW].copy(), rows[HIGH].copy()
    return x
