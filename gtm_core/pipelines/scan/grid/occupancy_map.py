"""The ScanMap of an occupancy grid, which also knows where the free space is."""

import functools
from dataclasses import dataclass, field, replace

import cv2
import numpy as np

from gtm_core.errors import InputError, check_size
from gtm_core.geometry import Array, apply, inverse, planar_pose, transform
from gtm_core.pipelines.scan.grid import icp
from gtm_core.pipelines.scan.grid.global_search import (
    MARGIN,
    MAX_STEPS,
    SEARCHED_POSE_RADIUS_M,
    THRESHOLD_M,
    SearchGrid,
)
from gtm_core.pipelines.scan.grid.icp import ONTO_PLANE
from gtm_core.pipelines.scan.grid.ray_casting import HIT, SHORT, classify_beams
from gtm_core.pipelines.scan.grid.sampling import (
    SEARCH_SPACING_M,
    normal_space_sample,
    sparse_sample,
    symmetry_breaking_sample,
)
from gtm_core.pipelines.scan.match import (
    AMBIGUOUS,
    DEGENERATE,
    NO_FIT,
    UNPROVEN,
    Agreement,
    Match,
    SearchWindow,
)
from gtm_core.pipelines.scan.prior import PosePrior
from gtm_core.settings.groups import RegistrationParameters

MAX_CELLS = 64_000_000
_LARGE_MAP_CELLS = 8_000_000
_LARGE_MAP_CELL_M = 0.1  # at which such a map is searched, as the tables take 9 bytes per cell
_WALL, _FREE = 0, 1  # the layers of the search's grid
_FACE_CELLS = 2  # only a wall's cells this near to free space can give a return
_ICP_TILE_CELLS = 128  # the walls for ICP are cut out along these, so that most scans reuse them

_MIN_POINTS = 30
_WANTED_POINTS = 60  # for which the scans of a small room are sampled more densely
_FREE_SPACE_FRACTIONS = 0, 0.35, 0.7  # of a beam's length, at which it must be in free space
_FREE_SPACE_SAMPLES_PER_POINT = 0.25
_MAX_COST = 0.4  # of the largest loss: room for people and moved furniture
_MAX_WINDOW_COST = 0.7  # and, for a robot that is known to be near, for what the map lacks
_BUDGET_AREA_M2 = 1000.0  # of free space, beyond which the search gets more steps in proportion

_HIT_DISTANCE_M = 0.11
_MIN_HIT_DISTANCE_CELLS = 1.5
_CLEARANCE_M = 0.4  # a wall this near a beam's end does not block it
_MAX_CONFLICTS = 0.3
_MIN_FLAWLESS_HITS = 0.95
_MIN_SYMMETRY_RAD = 0.5


@dataclass(frozen=True, eq=False)
class OccupancyMap:
    """In the grid's frame, the cell `[y, x]` has its centre at `(x + 0.5, y + 0.5) * cell`."""

    occupied: Array
    free: Array
    cell: float
    T_map_grid: Array
    _grids: dict[float, SearchGrid] = field(default_factory=dict, init=False)  # by threshold
    _lines: dict[tuple[int, ...], icp.Lines] = field(default_factory=dict, init=False)  # by tiles

    is_2d = True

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
    def area(self) -> Array:
        """The ranges of x and y that hold all free space."""
        ends = (np.flatnonzero(self.free.any(axis=axis))[[0, -1]] for axis in (0, 1))
        return (np.array(list(ends)) + (0, 1)) * self.cell

    @functools.cached_property
    def square_metres(self) -> float:
        return int(np.count_nonzero(self.free)) * self.cell**2

    @property
    def std_m(self) -> float:
        return self.cell

    def prepare(self, parameters: RegistrationParameters) -> None:
        self._grid(parameters.threshold)

    def align(
        self, points: Array, guess: Array, radius: float, prior: PosePrior | None = None
    ) -> Match:
        points, radius = points * ONTO_PLANE, max(radius, 2 * self.cell, SEARCHED_POSE_RADIUS_M)
        match = icp.align(points, self._lines_near(apply(guess, points)), guess, radius, prior)
        return replace(match, resolution=self.cell)

    def agreement(self, points: Array, pose: Array, origins: Array) -> Agreement:
        counts = np.bincount(self._classify(points, pose, origins), minlength=SHORT + 1)
        hits, conflicts, unmapped, _ = (counts / len(points)).tolist()
        return Agreement(hits, conflicts, unmapped)

    def _classify(self, points: Array, pose: Array, origins: Array) -> Array:
        grid = next(iter(self._grids.values()), None) or self._grid()
        starts, ends = (
            (apply(pose, each)[:, :2] - grid.origin) / grid.cell
            for each in (np.broadcast_to(origins, points.shape), points)
        )
        tolerance = max(_HIT_DISTANCE_M / grid.cell, _MIN_HIT_DISTANCE_CELLS)
        distances, scale = grid.pyramid.distances, grid.pyramid.scales[0]
        return classify_beams(distances, scale, starts, ends, tolerance, _CLEARANCE_M / grid.cell)

    def search(
        self,
        points: Array,
        window: SearchWindow | None,
        parameters: RegistrationParameters,
        origins: Array | None = None,
    ) -> Match:
        points, grid = points * ONTO_PLANE, self._grid(parameters.threshold)
        origins = 0 * points if origins is None else origins * ONTO_PLANE
        if len(chosen := sparse_sample(points)) < _WANTED_POINTS:
            chosen = sparse_sample(points, grid.cell, _WANTED_POINTS)
        match = self._search_with(grid, points, origins[chosen], points[chosen], window)
        if match.doubt != AMBIGUOUS:
            return match
        asymmetric = self._asymmetric(points, origins, match)
        for sample in normal_space_sample(points), symmetry_breaking_sample(points, asymmetric):
            if sample is not None and match.doubt:
                other = self._search_with(grid, points, origins[sample], points[sample], window)
                match = replace(match if other.doubt else other, effort=match.effort + other.effort)
        return match

    def _asymmetric(self, points: Array, origins: Array, match: Match) -> Array:
        """The indices of the points that fit the best place, and not one that is turned from it.

        A few points tell only where the map explains nearly all others, and so is up to date.
        """
        is_hit = self._classify(points, match.pose, origins) == HIT
        if match.second_best is None or is_hit.mean() < _MIN_FLAWLESS_HITS:
            return np.zeros(0, int)
        other = self.align(points, match.second_best, self.cell).pose
        is_turned = abs(planar_pose(inverse(match.pose) @ other)[2]) > _MIN_SYMMETRY_RAD
        return np.flatnonzero(is_turned & is_hit & (self._classify(points, other, origins) != HIT))

    def _search_with(
        self,
        grid: SearchGrid,
        points: Array,
        starts: Array,
        ends: Array,
        window: SearchWindow | None,
    ) -> Match:
        """Searches with a sample of the beams, and aligns all points."""
        steps = MAX_STEPS * (1 if window else max(self.square_metres / _BUDGET_AREA_M2, 1))
        max_cost = _MAX_WINDOW_COST if window else _MAX_COST
        match = grid.search(*_beam_samples(starts, ends), window or self.area, max_cost, steps)
        if not match.has_pose:
            finished = match.certificate and match.certificate.certified
            doubt = NO_FIT if finished else f"{NO_FIT}, as far as the search got"
            return replace(match, doubt=doubt)

        match = match.refined_by(self.align(points, match.pose, self.cell))
        if match.margin >= MARGIN:
            match = replace(match, second_best=None)
        if self.agreement(ends, match.pose, starts).conflicts > _MAX_CONFLICTS:
            doubt = f"{NO_FIT}: at the best one, they pass through walls"
        elif match.margin < MARGIN:
            doubt = UNPROVEN if match.second_best is None else AMBIGUOUS
        else:
            doubt = DEGENERATE if len(ends) < _MIN_POINTS or match.degenerate_directions else ""
        return replace(match, doubt=doubt, resolution=self.cell)

    def _grid(self, threshold: float = 0.0) -> SearchGrid:
        """Cells much finer than a laser's noise are merged, as they would only cost time."""
        if threshold not in self._grids:
            is_large = self.free.size * min(self.cell / icp.CELL_M, 1) ** 2 > _LARGE_MAP_CELLS
            finest = _LARGE_MAP_CELL_M if is_large else icp.CELL_M
            factor = max(min(int(1.01 * finest / self.cell), min(self.free.shape) // 2), 1)
            masks = [_max_pooled(each, factor) for each in (self._faces(np.s_[:, :]), self.free)]
            cell = factor * self.cell
            truncation = threshold or max(THRESHOLD_M, 2 * cell)
            self._grids[threshold] = SearchGrid.of(masks, np.full(2, cell / 2), cell, truncation)
        return self._grids[threshold]

    def _faces(self, window: tuple[slice, slice]) -> Array:
        kernel = np.ones((2 * _FACE_CELLS + 1,) * 2, np.uint8)
        beside_free = cv2.dilate(np.ascontiguousarray(self.free[window]).view(np.uint8), kernel)
        return np.logical_and(self.occupied[window], beside_free, out=beside_free.view(bool))

    def _lines_near(self, points: Array) -> icp.Lines:
        tiles = points[:, :2] / (self.cell * _ICP_TILE_CELLS)
        corners = np.append(tiles.min(axis=0) - 0.2, tiles.max(axis=0) + 1.2)
        last = np.tile(self.free.shape[::-1], 2) // _ICP_TILE_CELLS + 1
        key = tuple(corners.clip(0, last).astype(int).tolist())
        if (lines := self._lines.get(key)) is None:
            left, bottom, right, top = (each * _ICP_TILE_CELLS for each in key)
            window = np.s_[bottom:top, left:right]
            y, x = np.nonzero(self._faces(window) if self.free[window].size else np.zeros((0, 0)))
            lines = icp.Lines(
                np.column_stack([x + left + 0.5, y + bottom + 0.5, 0 * x]) * self.cell
            )
            self._lines.clear()
            self._lines[key] = lines
        return lines


def _beam_samples(starts: Array, ends: Array) -> tuple[Array, Array]:
    """A beam's end costs its distance to a wall, and points along it theirs to free space."""
    free = np.vstack([starts + share * (ends - starts) for share in _FREE_SPACE_FRACTIONS])
    count = _FREE_SPACE_SAMPLES_PER_POINT * len(ends) + 1
    free = free[sparse_sample(free, 3 * SEARCH_SPACING_M, count)]
    return np.vstack([ends, free])[:, :2], np.repeat([_WALL, _FREE], [len(ends), len(free)])


def _max_pooled(mask: Array, factor: int) -> Array:
    if factor == 1:
        return mask
    pooled = cv2.dilate(mask.astype(np.uint8), np.ones((factor,) * 2, np.uint8), anchor=(0, 0))
    return pooled[::factor, ::factor] > 0
