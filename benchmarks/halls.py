"""Generated places that are hard to map, and drives through them with a known drift."""

import cmath
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from gtm_core.geometry import Array, planar_transform, transform
from gtm_core.pipelines.frames import SECOND, Reading, Scan
from gtm_core.pipelines.localization.observation import BaseOdometry, Observation
from gtm_core.scene.laser import box, laser_ranges
from gtm_core.settings.nav2 import MapScanParameters

_STEP_M = 0.18
_STEP_RAD = 0.2
_PERIOD = SECOND // 4
_ANGLES = np.radians(np.arange(-135, 135))
_MAX_RANGE_M = 12.0
_RANGE_STD_M = 0.01
_WHEEL_STDS = 0.006, 0.002, 0.004  # per step, along x and y and in yaw
_WHEEL_BIASES = 0.002, 0.0, 0.0005
_WALL_M = 0.2
# Per step: about 0.3 % of the way, and 0.016 degrees per metre.
DRIFT_STDS = np.array([0.004, 0.004, 0.001])
DRIFT_BIASES = np.array([0.0005, 0.0, 0.00005])


@dataclass(frozen=True)
class Place:
    """Waypoints are complex numbers, x + iy."""

    boxes: Array
    waypoints: list[complex]

    def poses(self) -> Array:
        """The robot turns on the spot at each waypoint."""
        poses, yaw = [], cmath.phase(self.waypoints[1] - self.waypoints[0])
        for start, end in itertools.pairwise(self.waypoints):
            turn = cmath.phase((end - start) / cmath.rect(1, yaw))
            turns = np.linspace(yaw, yaw := yaw + turn, round(abs(turn) / _STEP_RAD), False)
            places = np.linspace(start, end, round(abs(end - start) / _STEP_M), False)
            poses += [planar_transform(start.real, start.imag, each) for each in turns]
            poses += [planar_transform(each.real, each.imag, yaw) for each in places]
        return np.array(poses)

    def scans(self, seed: int) -> Iterator[Scan]:
        random, poses = np.random.default_rng(seed), self.poses()
        wheels, reach = poses[0], _MAX_RANGE_M + np.hypot(*self.boxes[:, 4:6].T)
        for index, pose in enumerate(poses):
            if index:
                error = planar_transform(*random.normal(_WHEEL_BIASES, _WHEEL_STDS))
                wheels = wheels @ np.linalg.solve(poses[index - 1], pose) @ error
            near = self.boxes[np.hypot(*(self.boxes[:, :2] - pose[:2, 3]).T) < reach]
            raised = pose @ transform(None, (0, 0, 0.2))
            ranges = laser_ranges(raised, _ANGLES, near) + random.normal(
                0, _RANGE_STD_M, len(_ANGLES)
            )
            beams = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES), 0 * _ANGLES])
            points = ranges[ranges < _MAX_RANGE_M, None] * beams[ranges < _MAX_RANGE_M]
            yield Scan(
                stamp=index * _PERIOD,
                points=points,
                T_base_sensor=np.eye(4),
                wheels=Reading(wheels),
            )

    def observations(self, seed: int) -> list[Observation]:
        return list(map(BaseOdometry(MapScanParameters()).observe, self.scans(seed)))


def drifting(
    observations: Iterable[Observation], biases: Array, stds: Array, seed: int
) -> Iterator[Observation]:
    """With more drift than the odometry has, and than its covariance admits."""
    random, pose = np.random.default_rng(seed), np.eye(4)
    for each in observations:
        motion = each.motion @ planar_transform(*random.normal(biases, stds))
        yield replace(each, motion=motion, T_odom_base=(pose := pose @ motion))


def hall(seed: int) -> Place:
    """Like aisles between racks, with a few stray pallets. Two of them are driven twice."""
    random = np.random.default_rng(seed)
    count, pitch, length = random.integers(5, 8), random.uniform(2.8, 3.6), random.uniform(16, 26)
    bay, stray = random.uniform(2.2, 3.0), random.uniform(0, 0.3)
    boxes = _outline(-4 - 0.3j, length + 8, count * pitch + 0.6)
    for y in pitch * np.arange(count + 1):
        boxes.append(box(length / 2, y, length, 0.5))
        for x in np.arange(0.2, length, bay):
            boxes.append(box(x, y, 0.4, 1.2))
            if random.random() < stray and x + bay < length:
                boxes.append(
                    box(
                        x + random.uniform(0.6, bay - 0.6), y + random.choice([-0.4, 0.4]), 0.8, 0.4
                    )
                )
    lanes = pitch * (np.array([*range(count), 0, 2]) + 0.5)
    ends = itertools.cycle([(-2, length + 2), (length + 2, -2)])
    return Place(
        np.array(boxes), [complex(x, y) for y, xs in zip(lanes, ends, strict=False) for x in xs]
    )


def corridors(seed: int, side_m: tuple[float, float], blocks: int = 1, laps: int = 1) -> Place:
    """Corridors with cupboards around a row of blocks. The drive goes round each of them."""
    random, (width, height) = np.random.default_rng(seed), side_m
    boxes, waypoints = _outline(-1.4 - 1.4j, blocks * width + 2.8, height + 2.8), []
    for block in range(blocks):
        corners = block * width + np.array([0, width, width + 1j * height, 1j * height])
        boxes.append(box((block + 0.5) * width, height / 2, width - 2.6, height - 2.6))
        for start, end in itertools.pairwise([*corners, corners[0]]):
            along, metres = (end - start) / abs(end - start), 2.0
            while (metres := metres + random.uniform(0.8, 3.5)) < abs(end - start) - 2:
                centre = start + along * complex(metres, random.choice([-1.3, 1.3]))
                size = random.uniform(0.3, 1.5), random.uniform(0.5, 1.4)
                boxes.append(box(centre.real, centre.imag, *size, cmath.phase(along)))
        waypoints += corners.tolist() * laps + [corners[0]]
    return Place(np.array(boxes), [*waypoints, waypoints[-1] + 15])


def _outline(corner: complex, width: float, height: float) -> list[list[float]]:
    corners = corner + np.array([0, width, width + 1j * height, 1j * height])
    return [
        box(
            ((a + b) / 2).real,
            ((a + b) / 2).imag,
            abs(b - a) + _WALL_M,
            _WALL_M,
            cmath.phase(b - a),
        )
        for a, b in itertools.pairwise([*corners, corners[0]])
    ]
