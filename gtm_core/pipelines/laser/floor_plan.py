"""An occupancy grid, prepared for the search."""

import functools
from dataclasses import dataclass

import cv2
import numpy as np

from gtm_core.errors import InputError, check_size
from gtm_core.estimators.distance_field import DistanceField
from gtm_core.geometry import Array
from gtm_core.pipelines.laser.outline import Outline

WALLS, FLOOR = 0, 1  # the layers of the field
MOST_CELLS = 64_000_000


@dataclass(frozen=True)
class FloorPlan:
    """In the grid's frame, the cell `[y, x]` has its centre at `(x + 0.5, y + 0.5) * cell`."""

    occupied: Array
    free: Array
    cell: float
    T_map_grid: Array

    def __post_init__(self) -> None:
        check_size("cells of the map", self.occupied.size, MOST_CELLS)
        if min(self.occupied.shape) < 2 or not self.occupied.any() or not self.free.any():
            raise InputError(
                "the map has no walls, or no free space; check its thresholds and negate"
            )
        if not 0 < self.cell <= 1:
            raise InputError(f"the map's resolution must be up to 1 m per cell, not {self.cell}")

    @functools.cached_property
    def field(self) -> DistanceField:
        return DistanceField.of([self.occupied, self.free], np.full(2, self.cell / 2), self.cell)

    @functools.cached_property
    def area(self) -> Array:
        """The ranges of x and y that hold all free space."""
        ends = (np.flatnonzero(self.free.any(axis=axis))[[0, -1]] for axis in (0, 1))
        return (np.array(list(ends)) + (0, 1)) * self.cell

    @functools.cached_property
    def square_metres(self) -> float:
        return int(np.count_nonzero(self.free)) * self.cell**2

    def outline_near(self, points: Array) -> Outline:
        """The faces of the walls around these points."""
        low, high = (
            np.maximum(ends[:2] / self.cell + by, 0).astype(int)
            for ends, by in ((points.min(axis=0), -20), (points.max(axis=0), 20))
        )
        window = np.s_[low[1] : high[1] + 1, low[0] : high[0] + 1]
        beside_floor = cv2.dilate(self.free[window].astype(np.uint8), np.ones((5, 5), np.uint8))
        y, x = np.nonzero(self.occupied[window] & (beside_floor > 0))
        return Outline(np.column_stack([x + low[0] + 0.5, y + low[1] + 0.5, 0 * x]) * self.cell)

    def blocked(self, starts: Array, ends: Array, short_by: float) -> Array:
        """Which beams pass through a wall, more than `short_by` metres before their end."""
        lengths = np.linalg.norm(ends - starts, axis=1)
        ways = np.arange(0, lengths.max(), 0.7 * self.cell)
        places = starts[:, None] + ((ends - starts) / lengths[:, None])[:, None] * ways[:, None]
        x, y = (
            (places[..., :2] / self.cell)
            .astype(int)
            .clip(0, np.subtract(self.free.shape[::-1], 1))
            .T
        )
        return (self.occupied[y, x].T & (ways < lengths[:, None] - short_by)).any(axis=1)
