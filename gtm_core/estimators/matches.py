"""Checks on what users pass to an estimator, and on the inliers that it finds."""

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.errors import MAX_MATCHES, InputError, check_size
from gtm_core.geometry import Array

_MOST_VARIABLES = 8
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
    usable = usable_rows(np.concatenate([first.T, second.T]).T, at_least)
    return (first, second, usable) if usable.all() else (first[usable], second[usable], usable)


def as_domain(bounds: ArrayLike) -> Array:
    domain = np.atleast_2d(as_numbers("bounds", bounds))
    if domain.shape[1:] != (2,) or not 1 <= len(domain) <= _MOST_VARIABLES:
        raise InputError(
            f"bounds must be n x 2, for 1 to {_MOST_VARIABLES} variables, not {domain.shape}"
        )
    if not (np.abs(domain) < _LARGEST).all() or (domain[:, 0] > domain[:, 1]).any():
        raise InputError("each row of bounds must be finite, and ordered as (low, high)")
    return domain


def stands_out(errors: Array, threshold: float, variables: int) -> bool:
    """Whether there are more inliers than a search finds by luck among samples as dense as those
    just beyond the threshold.
    """
    chance = np.count_nonzero((errors > 2 * threshold) & (errors < 10 * threshold)) / 8
    luck = chance + (2 + variables) * np.sqrt(chance) + 2 * variables
    return bool(np.count_nonzero(errors < threshold) > luck)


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
