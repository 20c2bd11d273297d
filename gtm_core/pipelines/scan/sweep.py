"""A downsampled scan that can be deskewed for any twist."""

import math

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.frames import SECOND, Scan
from gtm_core.pipelines.scan.voxels import first_in_voxel
from gtm_core.runtime.jit import jit


class Sweep:
    """Points are deskewed to the middle of the sweep, where a wrong twist moves them least."""

    def __init__(self, scan: Scan, spacing: float) -> None:
        kept = first_in_voxel(scan.points, spacing)
        self._points, self._times = scan.points[kept], None
        self.lag = 0.0  # seconds from the stamp to the middle
        if scan.times is not None:
            self.lag = float(scan.times.min() + scan.times.max()) / 2
            self._times = scan.times[kept] - self.lag
        self.middle = scan.stamp + round(self.lag * SECOND)

    @property
    def has_times(self) -> bool:
        return self._times is not None

    def deskewed(self, twist: Array) -> Array:
        return self._points if self._times is None else _deskew(self._points, self._times, twist)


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
