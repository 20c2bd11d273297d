"""Whether the camera stands, although much of what it sees may move."""

import numpy as np

from gtm_core.geometry import Array, median
from gtm_core.pipelines.frames import SECOND
from gtm_core.pipelines.visual.flow import PRECISION, Matches

_STILL = 1.6  # deviations by which features may move among themselves
_ROCKING = 0.8  # pixels by which an idling engine shakes the whole view
_CREEP = 10.0  # deviations per second
_COLUMNS, _BANDS = 5, 3
_GROUP = 4  # features


class Standstill:
    """Half of the image's columns must be still from top to bottom.

    A passer-by fills only a few. Far things and the robot's own parts are still for a moving
    camera too, but they leave the rest of their column to move.
    """

    def __init__(self, pixels: Array, shape: tuple[int, ...], stamp: int, standing: bool) -> None:
        self._rest, self._stamp = pixels.copy(), stamp  # where they were when they last moved
        column, band = (pixels * (_COLUMNS, _BANDS) // shape[::-1]).astype(int).T
        self._cells, self.standing = column * _BANDS + band, standing

    def holds(self, stamp: int, matches: Matches) -> bool:
        flows = matches.pixels - self._rest[matches.found]
        rocking = np.array([median(each) for each in flows.T])
        shaken = float(np.linalg.norm(rocking))
        if shaken > _ROCKING:  # that is traffic, or else the motion below is as great
            rocking, shaken = np.zeros(2), 0.0
        (x, y), (xx, xy, yy) = (flows - rocking).T, matches.sharpness.T
        motion = self._motion(matches.found, np.hypot(xx * x + xy * y, xy * x + yy * y))
        if motion > _STILL:
            self._rest[matches.found], self._stamp, self.standing = matches.pixels, stamp, False
        elif max(motion, shaken / PRECISION) < _CREEP * (stamp - self._stamp) / SECOND:
            self.standing = True
        return self.standing

    def _motion(self, found: Array, moved: Array) -> float:
        cells = self._cells[found]
        counts = np.bincount(cells, minlength=_COLUMNS * _BANDS)
        ranks = np.cumsum(counts) - counts + (counts * (0.3 if self.standing else 0.4)).astype(int)
        typical = np.append(moved[np.lexsort((moved, cells))], 0)[ranks]
        columns = np.where(counts >= _GROUP, typical, -1).reshape(_COLUMNS, _BANDS).max(axis=1)
        columns = np.sort(columns[columns >= 0])
        return float(columns[(len(columns) - 1) // 2] if len(columns) else np.median(moved))
