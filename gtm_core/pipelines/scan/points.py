"""Checks and filters on a scan's points."""

from dataclasses import replace

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.pipelines.frames import Scan
from gtm_core.settings.groups import LidarParameters

_MIN_POINTS_2D = 20
_MIN_POINTS_3D = 100
_MAX_HEIGHT_2D_M = 1e-4


def is_2d(points: Array) -> bool:
    heights = points[:, 2]
    sample = heights[:: len(points) // 64 + 1]  # spares a large 3-D cloud the full pass
    if not (sample.any() or heights.any()):
        return True
    return all(np.ptp(each) < _MAX_HEIGHT_2D_M for each in (sample, heights))


def check_points(name: str, points: Array) -> None:
    fewest = _MIN_POINTS_2D if is_2d(points) else _MIN_POINTS_3D
    if len(points) < fewest:
        raise InputError(
            f"{name} has only {len(points)} usable points; at least {fewest} are needed"
        )


def crop_to_range(scan: Scan, parameters: LidarParameters) -> Scan:
    squares = np.einsum("ij,ij->i", scan.points, scan.points)
    kept = (squares >= parameters.min_range**2) & (squares <= parameters.max_range**2)
    scan = scan if kept.all() else scan.select(np.flatnonzero(kept))
    points = np.ascontiguousarray(scan.points, np.float64)
    check_points("between min_range and max_range, the scan", points)
    return replace(scan, points=points, times=scan.times if parameters.deskew else None)
