"""Validates an estimator's input, and selects the matches that it can use."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.errors import MAX_MATCHES, InputError, check_size
from gtm_core.geometry import Array
from gtm_core.runtime.jit import helper, jit

_MAX_VARIABLES = 8
_MAX_MAGNITUDE = 1e30  # beyond this, products in the kernels could overflow
_HASH_MULTIPLIER = 0x1E3779B97F4A7C15


def as_numbers(name: str, values: ArrayLike) -> Array:
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None


@dataclass(frozen=True)
class Selection:
    """The rows that an estimator works on."""

    rows: Array
    index_map: Array  # per input row: its or its duplicate's index in `rows`, or -1 if unused

    def expand(self, mask: Array) -> Array:
        """Expands a mask over the selected rows to all rows. Duplicates share their value."""
        return np.concatenate([mask, [False]]).take(self.index_map)

    def mask_of(self, indices: Array) -> Array:
        """The mask over all rows that is true for these of the selected ones."""
        return np.isin(np.arange(len(self.index_map)), self.rows[indices])


def usable_rows(table: Array, min_count: int) -> Selection:
    """Selects the finite rows. The others are never inliers."""
    check_size("matches", len(table), MAX_MATCHES)
    if len(table) >= min_count and np.abs(table).max() < _MAX_MAGNITUDE:
        return Selection(all_rows := np.arange(len(table)), all_rows)
    usable = np.asarray((np.abs(table) < _MAX_MAGNITUDE).all(axis=1))
    if (count := np.count_nonzero(usable)) < min_count:
        raise InputError(f"need at least {min_count} finite matches, got {count} of {len(table)}")
    return Selection(np.flatnonzero(usable), np.where(usable, np.cumsum(usable) - 1, -1))


def usable_matches(
    source: ArrayLike, target: ArrayLike, width: int, min_count: int
) -> tuple[Array, Selection]:
    """The finite matches of two N x `width` arrays, deduplicated: copies add no evidence.

    They are the columns of a table, whose rows are the source's coordinates and then the target's.
    """
    first, second = _as_points("source", source, width), _as_points("target", target, width)
    if len(first) != len(second):
        raise InputError(f"source has {len(first)} points and target {len(second)}; they must pair")
    check_size("matches", len(first), MAX_MATCHES)
    table = np.empty((2 * width, len(first)))
    table[:width], table[width:] = first.T, second.T
    if width == 3:
        holes = _depth_holes(first, second)
        if len(first) - np.count_nonzero(holes) >= min_count:
            table[:, holes] = np.nan
    selection = Selection(*_distinct_columns(table))
    if len(selection.rows) < min_count:
        selection = usable_rows(table.T, min_count)
    return table.take(selection.rows, axis=1), selection


def _depth_holes(source: Array, target: Array) -> Array:
    """A depth camera gives the origin wherever it has no depth. A single one may be real."""
    zeros = np.array([~source.any(axis=1), ~target.any(axis=1)])
    return (zeros & (zeros.sum(axis=1, keepdims=True) > 1)).any(axis=0)


@jit
def _distinct_columns(table: Array) -> tuple[Array, Array]:
    """The `Selection` of the finite columns that equal no earlier one, found by hashing."""
    count, size, selected = table.shape[1], 4, 0
    while size < 4 * count:
        size *= 2
    slots, bits = np.full(size, -1, np.int32), table.view(np.int64)
    columns, index_map = np.empty(count, np.int64), np.empty(count, np.int64)
    for i in range(count):
        key, finite = 0, True
        for c in range(len(bits)):
            key = (key ^ key >> 29 ^ bits[c, i] ^ bits[c, i] >> 32) * _HASH_MULTIPLIER
            finite &= abs(table[c, i]) < _MAX_MAGNITUDE
        slot = key >> 32 & size - 1
        while finite and slots[slot] >= 0 and not _are_equal(table, columns[slots[slot]], i):
            slot = slot + 1 & size - 1
        if slots[slot] < 0 and finite:
            slots[slot], columns[selected] = selected, i
            selected += 1
        index_map[i] = slots[slot] if finite else -1
    return columns[:selected], index_map


@helper
def _are_equal(table: Array, first: int, second: int) -> bool:
    differences = 0
    for c in range(len(table)):
        differences += table[c, first] != table[c, second]
    return differences == 0


@jit
def select_columns(table: Array, mask: Array, stride: int) -> Array:
    """`table[:, mask][:, ::stride]`, contiguous, and several times as fast."""
    indices, count = np.empty(len(mask), np.int64), 0
    for i in range(len(mask)):
        indices[count] = i
        count += mask[i]
    result = np.empty((len(table), (count + stride - 1) // stride))
    for row in range(len(table)):
        for i in range(result.shape[1]):
            result[row, i] = table[row, np.uint64(indices[i * stride])]
    return result


def as_domain(bounds: ArrayLike) -> Array:
    domain = np.atleast_2d(as_numbers("bounds", bounds))
    if domain.shape[1:] != (2,) or not 1 <= len(domain) <= _MAX_VARIABLES:
        raise InputError(
            f"bounds must be n x 2, for 1 to {_MAX_VARIABLES} variables, not {domain.shape}"
        )
    if not (np.abs(domain) < _MAX_MAGNITUDE).all() or (domain[:, 0] > domain[:, 1]).any():
        raise InputError("each row of bounds must be finite, and ordered as (low, high)")
    return domain


def _as_points(name: str, values: ArrayLike, width: int) -> Array:
    points = as_numbers(name, values)
    if points.size == 0 or points.shape[1:] == (1, width):  # OpenCV gives N x 1 x 2
        return points.reshape(-1, width)
    if points.ndim != 2 or points.shape[1] != width:
        raise InputError(f"{name} must be N x {width}, not of shape {points.shape}")
    return points
