"""Checks on the matches that users pass to an estimator."""

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.errors import MAX_MATCHES, InputError, check_size
from gtm_core.geometry import Array

_LARGEST = 1e30  # beyond this, products in the kernels could overflow


def as_numbers(name: str, values: ArrayLike) -> Array:
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from None


def usable_rows(table: Array, at_least: int) -> Array:
    """The mask of the finite rows. The others take no part, and are never inliers."""
    check_size("matches", len(table), MAX_MATCHES)
    finite = np.abs(table) < _LARGEST
    usable = np.ones(len(table), bool) if finite.all() else np.asarray(finite.all(axis=1))
    if (count := np.count_nonzero(usable)) < at_least:
        raise InputError(f"need at least {at_least} finite matches, got {count} of {len(table)}")
    return usable


def usable_matches(
    source: ArrayLike, target: ArrayLike, width: int, at_least: int
) -> tuple[Array, Array, Array]:
    """The finite matches of two N x `width` arrays, and the mask that picked them."""
    first, second = _as_points("source", source, width), _as_points("target", target, width)
    if len(first) != len(second):
        raise InputError(f"source has {len(first)} points and target {len(second)}; they must pair")
    usable = usable_rows(np.hstack([first, second]), at_least)
    return (first, second, usable) if usable.all() else (first[usable], second[usable], usable)


def spread_mask(mask: Array, usable: Array) -> Array:
    """A mask over the usable matches as one over all matches."""
    full = np.zeros(len(usable), bool)
    full[usable] = mask
    return full


def _as_points(name: str, values: ArrayLike, width: int) -> Array:
    points = as_numbers(name, values)
    if points.size == 0 or points.shape[1:] == (1, width):  # OpenCV gives N x 1 x 2
        return points.reshape(-1, width)
    if points.ndim != 2 or points.shape[1] != width:
        raise InputError(f"{name} must be N x {width}, not of shape {points.shape}")
    return points
