"""Extracts the valid points and their times from a cloud's structured array."""

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.pipelines.frames import SECOND

TIME_FIELDS = ("t", "time", "timestamp", "time_stamp", "offset_time")
_MAX_COORDINATE_M = 1e9
_MIN_SWEEP_S = 2e-3  # a thousandth of the maximum, so that a sweep fits only one unit of time
MAX_SWEEP_S = 2.0


def points_and_times(records: Array, stamp: int = 0) -> tuple[Array, Array | None]:
    """The finite, non-zero points, and their times in seconds after `stamp` if there are any."""
    names = {name.lower(): name for name in records.dtype.names or ()}
    if not {"x", "y", "z"} <= set(names):
        raise InputError("the cloud has no numeric fields x, y and z; add them")
    points = np.empty((len(records), 3))
    valid, nonzero = np.ones(len(records), bool), np.zeros(len(records), bool)
    with np.errstate(invalid="ignore"):
        for axis, name in enumerate("xyz"):
            points[:, axis] = column = records[names[name]]
            valid &= (column > -_MAX_COORDINATE_M) & (column < _MAX_COORDINATE_M)
            nonzero |= column != 0
    valid &= nonzero
    if not valid.any():
        raise InputError(f"none of the cloud's {len(records)} points is usable; check the sensor")
    kept = slice(None) if valid.all() else valid
    field = next((names[name] for name in TIME_FIELDS if name in names), None)
    return points[kept], _time_offsets(records[field][kept], stamp) if field else None


def _time_offsets(times: Array, stamp: int) -> Array | None:
    """Seconds after `stamp`, from times that may be relative or absolute, in any usual unit."""
    if not np.isfinite(times).all():
        return None
    first, span = float(times.min()), float(times.max()) - float(times.min())
    for unit in 1.0, 1e-3, 1e-6, 1e-9:
        if _MIN_SWEEP_S < span * unit <= MAX_SWEEP_S:
            starts = first * unit, first * unit - stamp / SECOND  # relative, or absolute
            start = next((each for each in starts if abs(each) <= 2 * span * unit), 0.0)
            return (times.astype(np.float64) - first) * unit + start
    return None


def as_records(points: Array) -> Array:
    """N x 3 points as a structured array of the same precision."""
    return np.ascontiguousarray(points).view([(name, points.dtype) for name in "xyz"]).ravel()
