"""A downsampled scan that can be deskewed for any twist."""

import copy
import math
from dataclasses import replace

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.frames import SECOND, Scan
from gtm_core.pipelines.scan.beam_order import AS_STATED
from gtm_core.pipelines.scan.movers import MoverDetector
from gtm_core.pipelines.scan.voxels import first_in_voxel
from gtm_core.runtime.jit import jit


class Sweep:
    """Points are deskewed to the middle of the sweep, where a wrong twist moves them least."""

    def __init__(self, scan: Scan, spacing: float, movers: MoverDetector | None = None) -> None:
        kept = first_in_voxel(scan.points, spacing)
        if movers and not (masked := movers.is_masked(scan.points[kept])).all():
            kept = kept[~masked]
        self._points, self._times = scan.points[kept], None
        self._order = AS_STATED
        self.lag = self.duration = 0.0  # seconds from the stamp to the middle, and of the whole
        if scan.times is not None:
            first, last = float(scan.times.min()), float(scan.times.max())
            self.lag, self.duration = (first + last) / 2, last - first
            self._times = scan.times[kept] - self.lag
        self.middle = scan.stamp + round(self.lag * SECOND)

    @property
    def has_times(self) -> bool:
        return self._times is not None

    def with_order(self, factor: int) -> "Sweep":
        """With the times from the middle multiplied by this."""
        sweep = copy.copy(self)
        sweep._order = factor
        return sweep

    def deskewed(self, twist: Array) -> Array:
        if self._times is None:
            return self._points
        return _deskew(self._points, self._order * self._times, twist)


def synchronised(scan: Scan, twist: Array) -> Scan:
    """Moves the points of further scanners to where they would be at the scan's stamp."""
    if scan.delays is None:
        return scan
    return replace(scan, points=_deskew(scan.points, scan.delays, twist), delays=None)


@jit
def _deskew(points: Array, times: Array, twist: Array) -> Array:
    rate = math.sqrt(twist[3] ** 2 + twist[4] ** 2 + twist[5] ** 2) + 1e-9
    a, b, c = twist[3] / rate, twist[4] / rate, twist[5] / rate
    result = np.empty_like(points)
    for i in range(len(points)):
        # The point's velocity rotates about the twist's axis while it moves.
        x, y, z, angle = points[i, 0], points[i, 1], points[i, 2], rate * times[i]
        u, v = twist[0] + rate * (b * z - c * y), twist[1] + rate * (c * x - a * z)
        w = twist[2] + rate * (a * y - b * x)
        sine, versine = math.sin(angle) / rate, (1 - math.cos(angle)) / rate
        along = (a * u + b * v + c * w) * (times[i] - sine)
        result[i, 0] = x + u * sine + (b * w - c * v) * versine + a * along
        result[i, 1] = y + v * sine + (c * u - a * w) * versine + b * along
        result[i, 2] = z + w * sine + (a * v - b * u) * versine + c * along
    return result
