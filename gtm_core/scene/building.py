"""An office floor for a 2-D laser: a ring corridor, with furnished rooms on both sides.

Points of the floor are complex numbers, x + iy in the map's frame.
"""

import cmath
import itertools
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gtm_core.geometry import Array
from gtm_core.io.formats.map_writer import write_map
from gtm_core.scene.laser import MAP_RESOLUTION_M, box, occupancy_grid

_LENGTH_M = 30.0
_WIDTH_M = 20.0
_MAP_MARGIN_M = 0.5
_WALL_M = 0.15
_CORRIDOR_M = 2.2
_DOOR_M = 1.1
_OUTER_DEPTHS_M = 3.8, 5.2
_MEAN_ROOM_WIDTH_M = 5.0
_PARTITION_JITTER_M = 1.0
_DOOR_TO_CORNER_M = 1.0  # from the door's centre
_ENTRY_M = 2.0  # how far a visit leads into a room
_ENTRY_CLEARANCE_M = 0.6  # that furniture leaves on each side of that way
_CUPBOARDS_PER_ROOM = 4  # attempted; those that would be in the way are left out
_TABLES_PER_ROOM = 2
_TABLE_LEG_M = 0.06
_BIN_M = 0.3
_BIN_PROBABILITY = 0.3
_TABLE_WIDTH_M = 0.7
_CORE_SPLIT = 0.55, 0.45  # of its depth, between the two rows of rooms


@dataclass(frozen=True)
class _Door:
    side: int  # of the ring: 0 is the south, and the others follow anticlockwise
    centre: complex
    inwards: complex  # a unit vector


class Building:
    """`boxes` are its walls and furniture, for `laser_ranges`. `rooms` counts its rooms."""

    def __init__(self, seed: int = 0) -> None:
        self.seed, self._random = seed, np.random.default_rng(seed)
        self._boxes: list[list[float]] = []
        self._doors: list[_Door] = []
        depths = south, east, north, west = self._random.uniform(*_OUTER_DEPTHS_M, 4)
        left, right, bottom, top = west, _LENGTH_M - east, south, _WIDTH_M - north
        self._corners = np.array([left, right, right, left]) + 1j * np.repeat([bottom, top], 2)
        core = self._ring(_CORRIDOR_M)
        core_depths = abs(core[2] - core[1]) * np.array(_CORE_SPLIT)
        for side, (start, end) in enumerate(itertools.pairwise(np.tile(self._corners, 2)[:5])):
            if side % 2:
                self._add_rooms(side, end, start, depths[side])
            else:  # the long sides also have the rooms in the corners, and those in the core
                self._add_rooms(
                    side, end, start, depths[side], (depths[side + 1], depths[side - 1])
                )
                self._add_rooms(side, core[side], core[side + 1], core_depths[side // 2])
        self.boxes, self.rooms = np.array(self._boxes), len(self._doors)

    def occupancy_grid(self) -> tuple[Array, Array]:
        """The occupancy grid, in percent or -1 for unknown, and its origin."""
        origin = np.full(2, -_MAP_MARGIN_M)
        size = _LENGTH_M + 2 * _MAP_MARGIN_M, _WIDTH_M + 2 * _MAP_MARGIN_M
        return occupancy_grid(self.boxes, origin, size), origin

    def save_map(self, path: Path) -> None:
        """Writes Nav2's YAML file, and the image beside it."""
        percent, (x, y) = self.occupancy_grid()
        write_map(path, percent, MAP_RESOLUTION_M, (x, y, 0))

    def route(self, visits: Collection[int], lane_m: float = 0.0) -> Array:
        """The waypoints of one lap, anticlockwise and by way of the rooms with these indices.

        `lane_m` is to the left of the corridor's middle.
        """
        corners, waypoints = self._ring(_CORRIDOR_M / 2 + lane_m), []
        for side, start in enumerate(corners):
            waypoints.append(start)
            along = 1j**side
            doors = [self._doors[index] for index in visits if self._doors[index].side == side]
            for door in sorted(doors, key=lambda each: (each.centre / along).real):
                outside = start + along * ((door.centre - start) / along).real
                inside = door.centre + _ENTRY_M * door.inwards
                waypoints += [outside, door.centre, inside, door.centre, outside]
        return np.array(waypoints)

    def _ring(self, inset: float) -> Array:
        """The corners of a rectangle that lies this far inside the corridor's outer walls."""
        return self._corners + inset * np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])

    def _add_rooms(
        self,
        side: int,
        start: complex,
        end: complex,
        depth: float,
        overhangs: tuple[float, float] = (0, 0),
    ) -> None:
        """A row of rooms to the left of the corridor's wall from `start` to `end`.

        The first and the last room reach beyond that wall by the `overhangs`.
        """
        length, along = abs(end - start), (end - start) / abs(end - start)
        cuts = np.linspace(0, length, round(length / _MEAN_ROOM_WIDTH_M) + 1)
        cuts[1:-1] += self._random.uniform(-1, 1, len(cuts) - 2) * _PARTITION_JITTER_M
        doors = self._random.uniform(cuts[:-1] + _DOOR_TO_CORNER_M, cuts[1:] - _DOOR_TO_CORNER_M)
        cuts[[0, -1]] += -overhangs[0], overhangs[1]
        for (first, last), door in zip(itertools.pairwise(cuts), doors, strict=True):
            outline = [door - _DOOR_M / 2, first, first + 1j * depth]
            outline += [last + 1j * depth, last, door + _DOOR_M / 2]
            for a, b in itertools.pairwise(start + along * np.array(outline)):
                self._add((a + b) / 2, abs(b - a) + _WALL_M, _WALL_M, b - a)
            self._doors.append(_Door(side, start + along * door, 1j * along))
            self._furnish(start + along * first, along, last - first, depth)

    def _furnish(self, corner: complex, along: complex, width: float, depth: float) -> None:
        """The room of the latest door. The laser passes under tables, and sees their legs."""
        uniform, door = self._random.uniform, self._doors[-1]
        entry = door.centre + door.inwards * np.linspace(0, _ENTRY_M, 9)

        def is_clear(centre: complex, length: float, breadth: float) -> bool:
            return np.abs(entry - centre).min() > np.hypot(length, breadth) / 2 + _ENTRY_CLEARANCE_M

        corners = corner + along * np.array([0, width, width + 1j * depth, 1j * depth, 0])
        for wall in self._random.integers(4, size=_CUPBOARDS_PER_ROOM):
            a, b = corners[wall : wall + 2]
            size, direction = (uniform(0.5, 1.4), uniform(0.35, 0.6)), (b - a) / abs(b - a)
            offset = uniform(size[0] / 2, abs(b - a) - size[0] / 2) + 0.5j * (size[1] + _WALL_M)
            if is_clear(centre := a + direction * offset, *size):
                self._add(centre, *size, direction)
        for _ in range(_TABLES_PER_ROOM):
            centre = corner + along * complex(uniform(1, width - 1), uniform(1, depth - 1))
            size, direction = (
                (uniform(1.0, 1.5), _TABLE_WIDTH_M),
                along * cmath.rect(1, uniform(-0.4, 0.4)),
            )
            if is_clear(centre, *size):
                for x, y in itertools.product((-0.5, 0.5), repeat=2):
                    leg = centre + direction * complex(x * size[0], y * size[1])
                    self._add(leg, _TABLE_LEG_M, _TABLE_LEG_M, direction)
        if uniform() < _BIN_PROBABILITY:  # in the corridor, beside the door
            beside = complex(-(_BIN_M + _WALL_M) / 2, self._random.choice([-1, 1]) * _DOOR_M * 0.8)
            self._add(door.centre + door.inwards * beside, _BIN_M, _BIN_M, along)

    def _add(self, centre: complex, length: float, width: float, direction: complex) -> None:
        self._boxes.append(box(centre.real, centre.imag, length, width, cmath.phase(direction)))
