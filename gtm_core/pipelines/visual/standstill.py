"""Detects that the camera is stationary, although much of what it sees may move."""

import math

import numpy as np

from gtm_core.geometry import Array, median
from gtm_core.pipelines.frames import SECOND
from gtm_core.pipelines.motion.odometry_delta import OdometryDelta
from gtm_core.pipelines.visual.flow import MIN_NOISE_PX, Matches

_MAX_FLOW_SIGMAS = 1.6  # without the vibration that all features share
_MAX_VIBRATION_PX = 0.8  # by which an idling engine shakes the whole image
_MAX_CREEP_SIGMAS_PER_S = 10.0
_COLUMNS = 5
_ROWS = 3
_MIN_FEATURES_PER_CELL = 4
_MIN_PASSER_BY_S = 0.1  # with some background in view, before it may hide everything
_MAX_PASSER_BY_S = 5.0  # after which the wheel odometry may be dead, and the still part the robot


class StandstillDetector:
    """Half of the image's columns must be still from top to bottom.

    A passer-by fills only a few columns. Distant things and the robot's own parts are still for a
    moving camera too, but the rest of their column moves.
    """

    def __init__(self, pixels: Array, shape: tuple[int, ...], stamp: int, stationary: bool) -> None:
        self._reference, self._stamp = pixels.copy(), stamp  # as of the latest motion
        column, row = (pixels * (_COLUMNS, _ROWS) // shape[::-1]).astype(int).T
        self._cells, self._stationary = column * _ROWS + row, stationary

    def update(self, stamp: int, matches: Matches) -> bool:
        """Returns whether the camera is stationary."""
        flows = matches.pixels - self._reference[matches.indices]
        vibration = np.array([median(each) for each in flows.T])
        amplitude = float(np.linalg.norm(vibration))
        if amplitude > _MAX_VIBRATION_PX:  # this is traffic or true motion
            vibration, amplitude = np.zeros(2), 0.0
        (x, y), (xx, xy, yy) = (flows - vibration).T, matches.sqrt_information.T
        flow = self._median_column_flow(matches.indices, np.hypot(xx * x + xy * y, xy * x + yy * y))
        max_creep = _MAX_CREEP_SIGMAS_PER_S * (stamp - self._stamp) / SECOND
        if flow > _MAX_FLOW_SIGMAS:
            self._reference[matches.indices] = matches.pixels
            self._stamp, self._stationary = stamp, False
        elif max(flow, amplitude / MIN_NOISE_PX) < max_creep:
            self._stationary = True
        return self._stationary

    def _median_column_flow(self, indices: Array, flows: Array) -> float:
        """Takes a low quantile in each cell, the largest cell in each column, and their median."""
        cells, quantile = self._cells[indices], 0.3 if self._stationary else 0.4
        counts = np.bincount(cells, minlength=_COLUMNS * _ROWS)
        ranks = np.cumsum(counts) - counts + (counts * quantile).astype(int)
        by_cell = np.append(flows[np.lexsort((flows, cells))], 0)[ranks]
        by_cell = np.where(counts >= _MIN_FEATURES_PER_CELL, by_cell, -1)
        columns = by_cell.reshape(_COLUMNS, _ROWS).max(axis=1)
        columns = np.sort(columns[columns >= 0])
        return float(columns[(len(columns) - 1) // 2] if len(columns) else np.median(flows))


class PasserByDetector:
    """Takes the frames in which most of the view moves, since the last one in which it stood.

    A passer-by covers the background bit by bit. If the robot is moved, all of it goes at once.
    """

    def __init__(self) -> None:
        self._seconds = self._backed_seconds = 0.0

    def update(self, delta: OdometryDelta, sees_background: bool) -> bool:
        """Returns whether the wheels are right that the robot stands."""
        self._seconds += delta.seconds
        self._backed_seconds += delta.seconds * sees_background
        if not delta.is_at_rest:
            self._seconds = math.inf
        is_backed = sees_background or self._backed_seconds > _MIN_PASSER_BY_S
        return is_backed and self._seconds < _MAX_PASSER_BY_S
