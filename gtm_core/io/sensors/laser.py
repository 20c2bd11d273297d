"""Converts a LaserScan message to points."""

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.io.formats.points import LONGEST_SWEEP
from gtm_core.io.messages import Message

_MAX_SPAN_RAD = 6.4  # a full circle, with room for a beam or two too many


def laser_points(scan: Message) -> tuple[Array, Array | None]:
    """The valid returns as N x 3 points, and their seconds after the stamp if known.

    Drivers report a beam with no return as zero, NaN, infinity, or at or beyond `range_max`.
    """
    ranges = np.asarray(scan.ranges, float)
    span = abs(scan.angle_increment) * (len(ranges) - 1)
    if len(ranges) and not (0 < span < _MAX_SPAN_RAD and np.isfinite(scan.angle_min)):
        raise InputError(
            f"{len(ranges)} beams {scan.angle_increment:g} apart span {span:g} radians; "
            "check the driver's angle_increment"
        )
    range_max = scan.range_max if scan.range_max > 0 else np.inf
    beams = np.flatnonzero((ranges > 0) & ~(ranges < scan.range_min) & (ranges < range_max))
    if not len(beams):
        raise InputError(f"none of the scan's {len(ranges)} beams has a return; check the sensor")
    angles = scan.angle_min + scan.angle_increment * beams
    points = ranges[beams, None] * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    has_times = 0 < abs(scan.time_increment) * len(ranges) < LONGEST_SWEEP
    return points, scan.time_increment * beams if has_times else None
