"""Converts a LaserScan message to points."""

import logging

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.io.formats.points import MAX_SWEEP_S
from gtm_core.io.messages import Message
from gtm_core.runtime.log import log_once

_MAX_SPAN_RAD = 6.4  # a full circle, with room for a beam or two too many
_MAX_SPAN_ERROR_BEAMS = 2.5  # drivers differ in whether they count the last beam, and in rounding
_MAX_SPAN_ERROR_FRACTION = 0.02  # beyond this a scan is refused, and below it there is a warning
_MAX_SWEEP_PER_SCAN_TIME = 1.5

_FAR_BAND_FRACTION = 0.05  # of range_max
_MIN_PEAK_BEAMS = 4
_MIN_PEAK_RATIO = 2.0  # of the beams in the far band to those in the band below it
_MIN_FAR_PER_OUT_OF_RANGE = 0.25  # noise may lift most of the no-return values over range_max
_PEAK_SAMPLE_SIZE = 2000
_PEAK_WIDTH_MADS = 7.5  # five standard deviations
_MIN_EQUAL_BEAMS = 8
_MIN_EQUAL_RANGE_FRACTION = 0.5  # of range_max


class NoReturnDetector:
    """Finds the range just under `range_max` that some drivers report for no return.

    Such ranges form a peak in the far band. A wall can do so too, but then the driver shows that
    it has another way to report no return: many more of its beams are out of range. A value
    without noise is also found below that band, since no flat wall is farthest in many beams alike.
    """

    def __init__(self) -> None:
        self._far = np.zeros(0)  # the latest ranges in the far band, as fractions of range_max
        self._far_count = self._out_of_range_count = 0
        self._has_peak = False

    def cutoff(self, ranges: Array, range_max: float) -> float:
        """Takes in a scan, and returns the range from which its beams have no return."""
        fractions, edge = ranges / range_max, 1 - _FAR_BAND_FRACTION
        far = fractions[(fractions >= edge) & (fractions < 1)]
        nearer = np.count_nonzero((fractions >= edge - _FAR_BAND_FRACTION) & (fractions < edge))
        self._far = np.append(self._far, far)[-_PEAK_SAMPLE_SIZE:]
        self._far_count += len(far)
        self._out_of_range_count += int(np.count_nonzero(fractions >= 1))
        if self._far_count < _MIN_FAR_PER_OUT_OF_RANGE * self._out_of_range_count:
            self._has_peak = False
        elif len(far) >= max(_MIN_PEAK_BEAMS, _MIN_PEAK_RATIO * nearer):
            self._has_peak = True
        peak, width = fractions[np.isfinite(fractions)].max(initial=0), 0.0
        is_constant = np.count_nonzero(fractions == peak) >= _MIN_EQUAL_BEAMS
        if not (is_constant and _MIN_EQUAL_RANGE_FRACTION < peak < 1):
            if not self._has_peak:
                return range_max
            peak = np.median(self._far)
            width = min(_PEAK_WIDTH_MADS * np.median(np.abs(self._far - peak)), _FAR_BAND_FRACTION)
        notice = "many beams read %.2f m, under the range_max of %g; taking that as no return"
        log_once(notice, peak * range_max, range_max)
        return float(range_max * (peak - width - np.finfo(np.float32).eps))


def laser_points(
    scan: Message, no_return: NoReturnDetector | None = None
) -> tuple[Array, Array | None]:
    """The valid returns as N x 3 points, and their seconds after the stamp if known.

    Drivers report a beam with no return as zero, NaN, infinity, or at or beyond `range_max`.
    `no_return` keeps what the laser's earlier scans have shown about any other such value.
    """
    ranges = np.asarray(scan.ranges, float)
    if len(ranges):
        _check_angles(scan)
    range_max = scan.range_max if scan.range_max > 0 else np.inf
    if scan.range_min >= range_max:
        raise InputError(
            f"range_min {scan.range_min:g} is not below range_max {range_max:g}; check the driver"
        )
    if no_return and np.isfinite(range_max):
        range_max = no_return.cutoff(ranges, range_max)
    beams = np.flatnonzero((ranges > 0) & ~(ranges < scan.range_min) & (ranges < range_max))
    if not len(beams):
        raise InputError(f"none of the scan's {len(ranges)} beams has a return; check the sensor")
    angles = scan.angle_min + scan.angle_increment * beams
    points = ranges[beams, None] * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    return points, scan.time_increment * beams if _has_beam_times(scan) else None


def _check_angles(scan: Message) -> None:
    count, increment = len(scan.ranges), abs(scan.angle_increment)
    span, limits = increment * (count - 1), scan.angle_max - scan.angle_min
    if not (0 < span < _MAX_SPAN_RAD and np.isfinite(scan.angle_min)):
        raise InputError(
            f"{count} beams {scan.angle_increment:g} apart span {span:g} radians; "
            "check the driver's angle_increment"
        )
    wrapped = limits * np.sign(scan.angle_increment) % (2 * np.pi)  # as from 135 to -135 degrees
    error = min(abs(span - abs(limits)), abs(span - wrapped))
    if limits and error > _MAX_SPAN_ERROR_BEAMS * increment:
        problem = (
            f"{count} beams at an angle_increment of {scan.angle_increment:g} span {span:.3f} "
            f"radians, but angle_min and angle_max are {abs(limits):.3f} apart"
        )
        # An angle_max of zero may only have been left unset.
        if scan.angle_max and error > _MAX_SPAN_ERROR_FRACTION * span:
            raise InputError(f"{problem}; correct them in the driver")
        log_once("%s; going by angle_increment", problem, level=logging.WARNING)


def _has_beam_times(scan: Message) -> bool:
    sweep = abs(scan.time_increment) * len(scan.ranges)
    if not 0 < sweep < MAX_SWEEP_S:
        return False
    if 0 < _MAX_SWEEP_PER_SCAN_TIME * scan.scan_time < sweep:
        notice = "by time_increment a sweep takes %.3g s, but scan_time is %.3g s; not using either"
        log_once(notice, sweep, scan.scan_time, level=logging.WARNING)
        return False
    return True
