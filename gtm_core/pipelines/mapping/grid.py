"""An occupancy grid that counts the keyframes that hit each cell, and those that saw through it."""

import math
from collections.abc import Iterable

import cv2
import numpy as np

from gtm_core.errors import check_size
from gtm_core.geometry import Array, apply, transform
from gtm_core.pipelines.localization.observation import Observation
from gtm_core.pipelines.scan.grid.occupancy_map import MAX_CELLS, OccupancyMap
from gtm_core.runtime.jit import jit

Placed = tuple[Array, Observation]  # a keyframe with its pose in the map
_PASSES_PER_HIT = 2  # above which a cell is free, as where somebody has walked by
_RANGE_NOISE_M = 0.04  # by which a beam may overshoot a wall, and must not clear it
_GROWTH_CELLS = 64


class Grid:
    def __init__(self, cell: float, max_range: float) -> None:
        self.cell, self._max_range = cell, max_range
        self._counts = np.zeros((0, 0, 2), np.uint16)  # hits and passes
        self._corner = np.zeros(2, int)  # the index of the first cell, along x and y

    @classmethod
    def of(cls, keyframes: Iterable[Placed], cell: float, max_range: float) -> "Grid":
        grid = cls(cell, max_range)
        grid.add(keyframes)
        return grid

    def add(self, keyframes: Iterable[Placed], count: int = 1) -> None:
        """A count of -1 takes keyframes out again."""
        beams = [self._beams(*each) for each in keyframes]
        if beams:
            ends = np.array([(each.min(axis=0), each.max(axis=0)) for each, _ in beams])
            self._cover(np.floor(ends.min(axis=(0, 1))), np.floor(ends.max(axis=(0, 1))))
        for points, is_hit in beams:
            _trace(self._counts, self._corner, points, is_hit, _RANGE_NOISE_M / self.cell, count)

    def occupancies(self) -> tuple[Array, Array]:
        """As in an OccupancyGrid, and cut to what is known: the values, and their corner's pose."""
        hits, passes = self._counts[..., 0], self._counts[..., 1]
        percent = np.where(
            (passes + (_PASSES_PER_HIT - 1)) // _PASSES_PER_HIT > hits, np.int8(0), np.int8(100)
        )
        known = (hits | passes) != 0
        percent[~known] = -1
        # Far beams fan out, and would leave the free space between them speckled.
        enclosed = cv2.morphologyEx((percent == 0).view(np.uint8), cv2.MORPH_CLOSE, None)
        percent[enclosed > cv2.dilate((percent == 100).view(np.uint8), None)] = 0
        x, y = (np.flatnonzero(known.any(axis=axis)) for axis in (0, 1))
        corner = (self._corner + (x[0] - 1, y[0] - 1)) * self.cell
        return percent[y[0] - 1 : y[-1] + 2, x[0] - 1 : x[-1] + 2], transform(None, (*corner, 0))

    def as_map(self) -> OccupancyMap | None:
        percent, origin = self.occupancies()
        occupied, free = percent == 100, percent == 0
        return (
            OccupancyMap(occupied, free, self.cell, origin)
            if occupied.any() and free.any()
            else None
        )

    def _beams(self, pose: Array, keyframe: Observation) -> tuple[Array, Array]:
        """In cells, the scanner and then the beams' ends; and which of those are returns."""
        offsets = keyframe.points - keyframe.origin
        excess = np.hypot(offsets[:, 0], offsets[:, 1]) / self._max_range
        ends = keyframe.origin + offsets / np.maximum(excess, 1)[:, None]
        return apply(pose, np.vstack([keyframe.origin, ends]))[:, :2] / self.cell, excess <= 1

    def _cover(self, low: Array, high: Array) -> None:
        """Grows to hold these cells, with a rim."""
        if not self._counts.size:
            self._corner = low.astype(int)
        size = np.array(self._counts.shape[1::-1])
        lacking = np.array([self._corner - low + 2, high + 3 - self._corner - size]).astype(int)
        before, after = np.where(lacking > 0, lacking + _GROWTH_CELLS, 0)
        if lacking.max() > 0:
            cells = math.prod((size + before + after).tolist())
            check_size("cells of the map; raise its resolution parameter", cells, MAX_CELLS)
            padding = (before[1], after[1]), (before[0], after[0]), (0, 0)
            self._counts, self._corner = np.pad(self._counts, padding), self._corner - before


@jit
def _trace(
    counts: Array, corner: Array, points: Array, is_hit: Array, noise: float, count: int
) -> None:
    """One keyframe counts once in each cell, and a hit wins over a beam that grazes it."""
    left, bottom = math.floor(points[:, 0].min()), math.floor(points[:, 1].min())
    shape = math.floor(points[:, 1].max()) - bottom + 1, math.floor(points[:, 0].max()) - left + 1
    seen = np.zeros(shape, np.bool_)
    for kind in range(2):
        for i in range(1, len(points)):
            dx, dy = points[i, 0] - points[0, 0], points[i, 1] - points[0, 1]
            length = max(abs(dx), abs(dy), 1e-9)
            for step in range(int(length - noise) if kind else int(is_hit[i - 1])):
                share = step / length
                x = math.floor(points[0, 0] + share * dx if kind else points[i, 0])
                y = math.floor(points[0, 1] + share * dy if kind else points[i, 1])
                if not seen[y - bottom, x - left]:
                    seen[y - bottom, x - left] = True
                    counts[y - corner[1], x - corner[0], kind] += count
