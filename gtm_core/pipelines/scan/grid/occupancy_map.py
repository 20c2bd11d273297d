"""A GridMap loaded from an occupancy grid, which also knows where the free space is."""

import functools
from dataclasses import dataclass, replace

import cv2
import numpy as np

from gtm_core.errors import InputError, check_size
from gtm_core.estimators.distance_field import DistanceField
from gtm_core.geometry import Array, apply, transform
from gtm_core.pipelines.scan.grid import icp
from gtm_core.pipelines.scan.grid.global_search import (
    MARGIN,
    MAX_NODES,
    search_field,
    sparse_sample,
)
from gtm_core.pipelines.scan.grid.grid_map import (
    ONTO_PLANE,
    SEARCH_SPACING_M,
    SEARCHED_POSE_RADIUS_M,
    GridMap,
)
from gtm_core.pipelines.scan.match import AMBIGUOUS, DEGENERATE, NO_FIT, UNPROVEN, Match
from gtm_core.pipelines.scan.prior import PosePrior

OCCUPIED, FREE = 0, 1  # the layers of the distance field
MAX_CELLS = 64_000_000
_MIN_POINTS = 30
_FREE_SPACE_FRACTIONS = 0, 0.35, 0.7  # of a beam's length, at which it must be in free space
_FREE_SPACE_SAMPLES_PER_POINT = 0.25
_MAX_COST = 0.4  # of the largest loss: room for people and moved furniture
_MAX_BLOCKED_SHARE = 0.3  # of the beams may pass through a wall
_BLOCKED_CLEARANCE_M = 0.4  # a wall this near a beam's end does not block it
_BUDGET_AREA_M2 = 1000.0  # of free space, beyond which the search gets more nodes in proportion
_ICP_BORDER_CELLS = 20


@dataclass(frozen=True)
class OccupancyMap(GridMap):
    """In the grid's frame, the cell `[y, x]` has its centre at `(x + 0.5, y + 0.5) * cell`."""

    occupied: Array
    free: Array
    cell: float
    T_map_grid: Array

    def __post_init__(self) -> None:
        check_size("cells of the map", self.occupied.size, MAX_CELLS)
        if min(self.occupied.shape) < 2 or not self.occupied.any() or not self.free.any():
            raise InputError(
                "the map has no walls, or no free space; check its thresholds and negate"
            )
        if not 0 < self.cell <= 1:
            raise InputError(f"the map's resolution must be up to 1 m per cell, not {self.cell}")

    @classmethod
    def of_points(cls, points: Array) -> "OccupancyMap":
        """Walls alone, so the robot may be anywhere between them."""
        corner = points[:, :2].min(axis=0) - 1.5 * icp.CELL_M
        x, y = ((points[:, :2] - corner) / icp.CELL_M).astype(int).T
        check_size("cells of the map", (int(x.max()) + 2) * (int(y.max()) + 2), MAX_CELLS)
        walls = np.zeros((y.max() + 2, x.max() + 2), bool)
        walls[y, x] = True
        return cls(walls, ~walls, icp.CELL_M, transform(None, (*corner, 0)))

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

    def align(
        self, points: Array, guess: Array, radius: float, prior: PosePrior | None = None
    ) -> Match:
        points, radius = points * ONTO_PLANE, max(radius, 2 * self.cell, SEARCHED_POSE_RADIUS_M)
        return icp.align(points, self._wall_faces_near(apply(guess, points)), guess, radius, prior)

    def _search_everywhere(self, points: Array, origins: Array, threshold: float) -> Match:
        chosen = sparse_sample(points := points * ONTO_PLANE)
        starts, ends = origins[chosen] * ONTO_PLANE, points[chosen]
        match = replace(self._search_beams(starts, ends, threshold), resolution=self.cell)
        if not match.has_pose:
            finished = match.certificate and match.certificate.certified
            return replace(
                match, doubt=NO_FIT if finished else f"{NO_FIT}, as far as the search got"
            )

        match = match.refined_by(self.align(points, match.pose, self.cell))
        if match.margin >= MARGIN:
            match = replace(match, second_best=None)
        blocked = self._blocked(apply(match.pose, starts), apply(match.pose, ends))
        if blocked.mean() > _MAX_BLOCKED_SHARE:
            doubt = f"{NO_FIT}: at the best one, they pass through walls"
        elif match.margin < MARGIN:
            doubt = UNPROVEN if match.second_best is None else AMBIGUOUS
        else:
            doubt = DEGENERATE if len(ends) < _MIN_POINTS or match.degenerate_directions else ""
        return replace(match, doubt=doubt)

    def _search_beams(self, starts: Array, ends: Array, threshold: float) -> Match:
        """A beam's end costs its distance to a wall, and points along it theirs to free space."""
        free = np.vstack([starts + share * (ends - starts) for share in _FREE_SPACE_FRACTIONS])
        count = _FREE_SPACE_SAMPLES_PER_POINT * len(ends) + 1
        free = free[sparse_sample(free, 3 * SEARCH_SPACING_M, count)]
        points, layers = (
            np.vstack([ends, free]),
            np.repeat([OCCUPIED, FREE], [len(ends), len(free)]),
        )
        nodes = MAX_NODES * max(self.square_metres / _BUDGET_AREA_M2, 1)
        return search_field(
            self.field, self.area, points[:, :2], layers, threshold, _MAX_COST, nodes
        )

    def _wall_faces_near(self, points: Array) -> icp.Lines:
        low, high = (
            np.maximum(corner[:2] / self.cell + side * _ICP_BORDER_CELLS, 0).astype(int)
            for corner, side in ((points.min(axis=0), -1), (points.max(axis=0), 1))
        )
        window = np.s_[low[1] : high[1] + 1, low[0] : high[0] + 1]
        beside_free = cv2.dilate(self.free[window].astype(np.uint8), np.ones((5, 5), np.uint8))
        y, x = np.nonzero(self.occupied[window] & (beside_free > 0))
        return icp.Lines(np.column_stack([x + low[0] + 0.5, y + low[1] + 0.5, 0 * x]) * self.cell)

    def _blocked(self, starts: Array, ends: Array) -> Array:
        """Casts rays, to find the beams that pass through a wall well before their end."""
        lengths = np.linalg.norm(ends - starts, axis=1)
        steps = np.arange(0, lengths.max(), 0.7 * self.cell)
        places = starts[:, None] + ((ends - starts) / lengths[:, None])[:, None] * steps[:, None]
        last_cell = np.subtract(self.free.shape[::-1], 1)
        x, y = (places[..., :2] / self.cell).astype(int).clip(0, last_cell).T
        early = steps < lengths[:, None] - _BLOCKED_CLEARANCE_M
        return (self.occupied[y, x].T & early).any(axis=1)
