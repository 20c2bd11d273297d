"""Checks on what users pass to an estimator."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.errors import MAX_MATCHES, InputError, check_size
from gtm_core.geometry import Array
from gtm_core.runtime.jit import inlined, jit

_MOST_VARIABLES = 8
_LARGEST = 1e30  # beyond this, products in the kernels could overflow
_MIXER = 0x1E3779B97F4A7C15


def as_numbers(name: str, values: ArrayLike) -> Array:
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None


@dataclass(frozen=True)
class Selection:
    """The rows that an estimator works on."""

    rows: Array
    twins: Array  # for every row, its place among those, or -1 if it takes no part

    def spread(self, mask: Array) -> Array:
        """A mask over the chosen rows as one over all. A copy of a row is as that row."""
        return np.append(mask, False)[self.twins]

    def mark(self, places: Array) -> Array:
        return np.isin(np.arange(len(self.twins)), self.rows[places])


def usable_rows(table: Array, at_least: int) -> Selection:
    """The finite ones. The others take no part, and are never inliers."""
    check_size("matches", len(table), MAX_MATCHES)
    if len(table) >= at_least and np.abs(table).max() < _LARGEST:
        return Selection(every := np.arange(len(table)), every)
    usable = np.asarray((np.abs(table) < _LARGEST).all(axis=1))
    if (count := np.count_nonzero(usable)) < at_least:
        raise InputError(f"need at least {at_least} finite matches, got {count} of {len(table)}")
    return Selection(np.flatnonzero(usable), np.where(usable, np.cumsum(usable) - 1, -1))


def usable_matches(
    source: ArrayLike, target: ArrayLike, width: int, at_least: int
) -> tuple[Array, Array, Selection]:
    """The finite matches of two N x `width` arrays, each only once, as copies add no evidence."""
    first, second = _as_points("source", source, width), _as_points("target", target, width)
    if len(first) != len(second):
        raise InputError(f"source has {len(first)} points and target {len(second)}; they must pair")
    table = np.empty((2 * width, len(first)))
    table[:width], table[width:] = first.T, second.T
    if width == 3 and len(first) - np.count_nonzero(holes := _holes(first, second)) >= at_least:
        table[:, holes] = np.nan
    chosen = usable_rows(table.T, at_least)
    if len(chosen.rows) < len(first):
        table = table.take(chosen.rows, axis=1)
    leaders = _first_copies(table)
    if at_least <= np.count_nonzero(kept := leaders == np.arange(len(leaders))) < len(leaders):
        places = np.append((np.cumsum(kept) - 1)[leaders], -1)
        chosen, table = Selection(chosen.rows[kept], places[chosen.twins]), table.compress(kept, 1)
    return table[:width].T, table[width:].T, chosen


def _holes(source: Array, target: Array) -> Array:
    """A depth camera gives the origin wherever it has no depth. Just one may be a real point."""
    zeros = np.array([~source.any(axis=1), ~target.any(axis=1)])
    return (zeros & (zeros.sum(axis=1, keepdims=True) > 1)).any(axis=0)


@jit
def _first_copies(table: Array) -> Array:
    """For each column, the first that equals it, found by hashing."""
    count, size = table.shape[1], 4
    while size < 2 * count:
        size *= 2
    slots, firsts, bits = np.full(size, -1), np.empty(count, np.int64), table.view(np.int64)
    for i in range(count):
        key = 0
        for c in range(len(bits)):
            key = (key ^ key >> 29 ^ bits[c, i] ^ bits[c, i] >> 32) * _MIXER
        slot = key >> 32 & size - 1
        while slots[slot] >= 0 and not _are_equal(table, slots[slot], i):
            slot = slot + 1 & size - 1
        if slots[slot] < 0:
            slots[slot] = i
        firsts[i] = slots[slot]
    return firsts


@inlined
def _are_equal(table: Array, first: int, second: int) -> bool:
    differences = 0
    for c in range(len(table)):
        differences += table[c, first] != table[c, second]
    return differences == 0


def as_domain(bounds: ArrayLike) -> Array:
    domain = np.atleast_2d(as_numbers("bounds", bounds))
    if domain.shape[1:] != (2,) or not 1 <= len(domain) <= _MOST_VARIABLES:
        raise InputError(
            f"bounds must be n x 2, for 1 to {_MOST_VARIABLES} variables, not {domain.shape}"
        )
    if not (np.abs(domain) < _LARGEST).all() or (domain[:, 0] > domain[:, 1]).any():
        raise InputError("each row of bounds must be finite, and ordered as (low, high)")
    return domain


def _as_points(name: str, values: ArrayLike, width: int) -> Array:
    points = as_numbers(name, values)
    if points.size == 0 or points.shape[1:] == (1, width):  # OpenCV gives N x 1 x 2
        return points.reshape(-1, width)
    if points.ndim != 2 or points.shape[1] != width:
        raise InputError(f"{name} must be N x {width}, not of shape {points.shape}")
    return points
