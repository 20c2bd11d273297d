"""A scan, cut to range, thinned, and ready to be straightened for any motion."""

import math
from dataclasses import replace

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.frames import SECOND, Scan
from gtm_core.pipelines.lidar.registration import check_points
from gtm_core.pipelines.lidar.voxels import first_in_voxel
from gtm_core.runtime.jit import jit
from gtm_core.settings.groups import LidarParameters


def in_range(scan: Scan, parameters: LidarParameters) -> Scan:
    squares = np.einsum("ij,ij->i", scan.points, scan.points)
    kept = (squares >= parameters.min_range**2) & (squares <= parameters.max_range**2)
    chosen = slice(None) if kept.all() else np.flatnonzero(kept)
    points = np.ascontiguousarray(scan.points[chosen], np.float64)
    check_points("between min_range and max_range, the scan", points)
    times = scan.times[chosen] if scan.times is not None and parameters.deskew else None
    return replace(scan, points=points, times=times)


class Sweep:
    """Points are placed as at the middle of the sweep, where a wrong twist shifts them least."""

    def __init__(self, scan: Scan, spacing: float) -> None:
        kept = first_in_voxel(scan.points, spacing)
        self._points, self.lag = scan.points[kept], 0.0
        self._times = None
        if scan.times is not None:
            self.lag = float(scan.times.min() + scan.times.max()) / 2
            self._times = scan.times[kept] - self.lag
        self.middle = scan.stamp + round(self.lag * SECOND)

    @property
    def timed(self) -> bool:
        return self._times is not None

    def straightened(self, twist: Array) -> Array:
        return self._points if self._times is None else _deskew(self._points, self._times, twist)


@jit
def _deskew(points: Array, times: Array, twist: Array) -> Array:
    rate = math.sqrt(twist[3] ** 2 + twist[4] ** 2 + twist[5] ** 2) + 1e-9
    a, b, c = twist[3] / rate, twist[4] / rate, twist[5] / rate
    result = np.empty_like(points)
    for i in range(len(points)):
        # The point's velocity turns about the twist's axis while it moves.
        x, y, z, angle = points[i, 0], points[i, 1], points[i, 2], rate * times[i]
        u, v = twist[0] + rate * (b * z - c * y), twist[1] + rate * (c * x - a * z)
        w = twist[2] + rate * (a * y - b * x)
        sine, sag = math.sin(angle) / rate, (1 - math.cos(angle)) / rate
        along = (a * u + b * v + c * w) * (times[i] - sine)
        result[i, 0] = x + u * sine + (b * w - c * v) * sag + a * along
        result[i, 1] = y + v * sine + (c * u - a * w) * sag + b * along
        result[i, 2] = z + w * sine + (a * v - b * u) * sag + c * along
    return result
