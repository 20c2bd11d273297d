"""An occupancy grid, and the search for a 2-D laser in it."""

import functools
from dataclasses import dataclass

import cv2
import numpy as np

from gtm_core.errors import InputError, check_size
from gtm_core.estimators.distance_field import DistanceField
from gtm_core.geometry import Array, apply, transform
from gtm_core.pipelines.finding import ELSEWHERE, RIVALLED, TOO_LITTLE, UNPROVEN, Finding
from gtm_core.pipelines.laser.outline import CELL, Outline
from gtm_core.pipelines.laser.placing import THINNED, THRESHOLD, place, thinned
from gtm_core.pipelines.lidar.icp import Alignment
from gtm_core.settings.groups import RegistrationParameters

WALLS, FLOOR = 0, 1  # the layers of the field
MOST_CELLS = 64_000_000
_MOST_POINTS, _FEWEST_POINTS = 200, 30
_ALONG_BEAMS, _BEAM_SAMPLES = (0, 0.35, 0.7), 0.25  # where a beam must be over floor; per point
_WORST = 0.4  # of the largest loss: room for people and moved furniture
_BLOCKED, _SHORT_BY = 0.3, 0.4  # the share of beams that may cross a wall, so many metres early
_BOXES, _AREA = 1_500_000, 1000.0  # for a map of up to so many square metres of floor
_FLATTEN = np.array([1, 1, 0])


@dataclass(frozen=True)
class FloorPlan:
    """In the grid's frame, the cell `[y, x]` has its centre at `(x + 0.5, y + 0.5) * cell`."""

    occupied: Array
    free: Array
    cell: float
    T_map_grid: Array
    flat = True

    def __post_init__(self) -> None:
        check_size("cells of the map", self.occupied.size, MOST_CELLS)
        if min(self.occupied.shape) < 2 or not self.occupied.any() or not self.free.any():
            raise InputError(
                "the map has no walls, or no free space; check its thresholds and negate"
            )
        if not 0 < self.cell <= 1:
            raise InputError(f"the map's resolution must be up to 1 m per cell, not {self.cell}")

    @classmethod
    def of_points(cls, points: Array) -> "FloorPlan":
        """Walls alone, so the robot may be anywhere between them."""
        corner = points[:, :2].min(axis=0) - 1.5 * CELL
        x, y = ((points[:, :2] - corner) / CELL).astype(int).T
        check_size("cells of the map", (int(x.max()) + 2) * (int(y.max()) + 2), MOST_CELLS)
        walls = np.zeros((y.max() + 2, x.max() + 2), bool)
        walls[y, x] = True
        return cls(walls, ~walls, CELL, transform(None, (*corner, 0)))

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

    def find(self, starts: Array, ends: Array, parameters: RegistrationParameters) -> Finding:
        """Takes each beam's start and end as N x 3."""
        chosen = thinned(ends := ends * _FLATTEN, THINNED, _MOST_POINTS)
        starts, walls = starts[chosen] * _FLATTEN, ends[chosen]
        floor = np.vstack([starts + share * (walls - starts) for share in _ALONG_BEAMS])
        floor = floor[thinned(floor, 3 * THINNED, _BEAM_SAMPLES * len(walls) + 1)]
        layers = np.repeat([WALLS, FLOOR], [len(walls), len(floor)])
        threshold = parameters.threshold or max(THRESHOLD, 2 * self.cell)
        points, boxes = (
            np.vstack([walls, floor])[:, :2],
            _BOXES * max(self.square_metres / _AREA, 1),
        )
        placed = place(self.field, self.area, points, layers, threshold, _WORST, boxes)
        effort = placed.certificate.nodes / boxes
        if placed.pose is None:
            cut_short = "" if placed.certificate.certified else ", as far as the search got"
            return Finding(ELSEWHERE + cut_short, effort, self.cell)

        aligned = self.refine(ends, placed.pose, self.cell)
        rival = None if placed.unique else placed.rival
        if self._blocked(apply(aligned.pose, starts), apply(aligned.pose, walls)).mean() > _BLOCKED:
            doubt = f"{ELSEWHERE}: at the best one, they pass through walls"
        elif not placed.unique:
            doubt = UNPROVEN if rival is None else RIVALLED
        else:
            doubt = TOO_LITTLE if len(walls) < _FEWEST_POINTS or aligned.open_directions else ""
        return Finding(doubt, effort, self.cell, aligned, placed.margin, rival)

    def refine(self, points: Array, pose: Array, cell: float) -> Alignment:
        points = points * _FLATTEN
        return self._outline_near(apply(pose, points)).align(points, pose, max(2 * cell, 0.1))

    def _outline_near(self, points: Array) -> Outline:
        """The faces of the walls around these points."""
        low, high = (
            np.maximum(ends[:2] / self.cell + by, 0).astype(int)
            for ends, by in ((points.min(axis=0), -20), (points.max(axis=0), 20))
        )
        window = np.s_[low[1] : high[1] + 1, low[0] : high[0] + 1]
        beside_floor = cv2.dilate(self.free[window].astype(np.uint8), np.ones((5, 5), np.uint8))
        y, x = np.nonzero(self.occupied[window] & (beside_floor > 0))
        return Outline(np.column_stack([x + low[0] + 0.5, y + low[1] + 0.5, 0 * x]) * self.cell)

    def _blocked(self, starts: Array, ends: Array) -> Array:
        """Which beams pass through a wall, well before their end."""
        lengths = np.linalg.norm(ends - starts, axis=1)
        ways = np.arange(0, lengths.max(), 0.7 * self.cell)
        places = starts[:, None] + ((ends - starts) / lengths[:, None])[:, None] * ways[:, None]
        x, y = (
            (places[..., :2] / self.cell)
            .astype(int)
            .clip(0, np.subtract(self.free.shape[::-1], 1))
            .T
        )
        return (self.occupied[y, x].T & (ways < lengths[:, None] - _SHORT_BY)).any(axis=1)
