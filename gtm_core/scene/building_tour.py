"""A differential-drive robot's tour of the generated building, as it would be recorded in Nav2."""

import cmath
import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array, planar_transform, transform
from gtm_core.io import messages
from gtm_core.io.formats.trajectories import tum_row
from gtm_core.io.messages import Message
from gtm_core.io.recordings.folders import Folder, Track, mount_track
from gtm_core.io.results.bag import write_bag
from gtm_core.pipelines.frames import SECOND
from gtm_core.scene.building import Building
from gtm_core.scene.indoor import MAP, TRUTH
from gtm_core.scene.laser import laser_ranges
from gtm_core.scene.people import People

BAG = "building.mcap"
T_FOOTPRINT_BASE = transform(None, (0, 0, 0.01))
T_BASE_LASER = transform(None, (0.12, 0, 0.18))
BEAM_ANGLES_RAD = np.radians(np.arange(-180, 180))

_START_S = 1000  # not zero, which tf takes for "the latest"
_TICK_HZ = 50
_WHEEL_HZ = 25
_LASER_HZ = 10
_RANGE_STD_M = 0.01
_RANGE_MAX_M = 12.0

_VISITS = 5  # rooms in each lap
_SPEED_M_S = 0.6
_MAX_YAW_RATE_RAD_S = 0.9
_HEADING_GAIN_PER_S = 1.8
_RESPONSE_S = 0.35  # the time constant of the drive
_ARRIVAL_M = 0.3
_STOP_S = 2.0  # before a kidnap, and at both ends of the tour

_WHEEL_LINEAR_SCALE = 1.015  # measured over true speed
_WHEEL_ANGULAR_SCALE = 1.02
_WHEEL_VEER_RAD_PER_M = 0.003  # from wheels of unequal size
_WHEEL_NOISE_FRACTION = 0.05  # of each wheel's speed, in each tick
_WHEEL_SEPARATION_M = 0.35


class Tour:
    """For each scan, `stamps` has its stamp, `poses` the true `T_map_footprint`, and `wheels` the
    wheels' `T_odom_footprint`.

    `kidnap_s` seconds after the start, the robot is put down at the far side of the ring.
    """

    def __init__(
        self, building: Building, people: int = 3, kidnap_s: float | None = None, laps: int = 1
    ) -> None:
        self.building, random = building, np.random.default_rng([building.seed, 1])
        route = building.route(random.choice(building.rooms, _VISITS, replace=False))
        states, twists = _drive(route, laps, kidnap_s)
        self._twists = _measured(twists, random)
        self._odometry = _integrate(self._twists)
        ticks = range(0, len(states) - _TICK_HZ // _WHEEL_HZ, _TICK_HZ // _LASER_HZ)
        self.stamps = [_stamp(tick) for tick in ticks]
        self.poses = np.array([planar_transform(*states[tick]) for tick in ticks])
        self.wheels = np.array([planar_transform(*self._odometry[tick]) for tick in ticks])
        self._people = People(building, people, random)

    def ranges(self, index: int) -> Array:
        """A scan, taken in one instant, and the same on every call. Infinity is no return."""
        pose = self.poses[index]
        legs = self._people.boxes(index / _LASER_HZ, complex(*pose[:2, 3]))
        boxes = np.vstack([self.building.boxes, *legs])
        ranges = laser_ranges(pose @ T_FOOTPRINT_BASE @ T_BASE_LASER, BEAM_ANGLES_RAD, boxes)
        random = np.random.default_rng([self.building.seed, 2, index])
        ranges += random.normal(0, _RANGE_STD_M, len(ranges))
        return np.where(ranges < _RANGE_MAX_M, ranges, np.inf)

    def source(self) -> Folder:
        """/scan, /odom, /tf and /tf_static. Each message is made when it is read."""
        stride = _TICK_HZ // _WHEEL_HZ
        stamps = [_stamp(tick) for tick in range(0, len(self._odometry), stride)]

        def scan(index: int) -> Message:
            header = messages.header(self.stamps[index], "laser")
            message = messages.laser_message(header, self.ranges(index), BEAM_ANGLES_RAD)
            return replace(message, scan_time=1 / _LASER_HZ, range_max=_RANGE_MAX_M)

        def odometry(index: int) -> Message:
            header = messages.header(stamps[index], "odom")
            pose = planar_transform(*self._odometry[index * stride])
            message = messages.odometry_message(header, "base_footprint", pose)
            twist, (speed, yaw_rate) = message.twist.twist, self._twists[index * stride]
            twist.linear = replace(twist.linear, x=speed)
            twist.angular = replace(twist.angular, z=yaw_rate)
            return message

        def tf(index: int) -> Message:
            pose = planar_transform(*self._odometry[index * stride])
            return messages.tf_message(stamps[index], {("odom", "base_footprint"): pose})

        mounts = {
            ("base_footprint", "base_link"): T_FOOTPRINT_BASE,
            ("base_link", "laser"): T_BASE_LASER,
        }
        tracks = [
            mount_track(stamps[0], mounts),
            Track("/tf", messages.TF, stamps, tf),
            Track("/odom", messages.ODOMETRY, stamps, odometry),
            Track("/scan", messages.LASER, self.stamps, scan),
        ]
        return Folder(Path(BAG), tracks)

    def write(self, folder: Path) -> None:
        """Writes the bag, the building's map, and last the true poses as TUM rows."""
        write_bag(self.source(), folder / BAG, keep_tf=True)
        self.building.save_map(folder / MAP)
        rows = map(tum_row, self.stamps, self.poses)
        (folder / TRUTH).write_text("".join(f"{row}\n" for row in rows))


def _stamp(tick: int) -> int:
    return _START_S * SECOND + tick * SECOND // _TICK_HZ


def _drive(route: Array, laps: int, kidnap_s: float | None) -> tuple[Array, Array]:
    """Steers from waypoint to waypoint. For each tick: x, y and yaw; and speed and yaw rate."""
    stop_ticks = round(_STOP_S * _TICK_HZ)
    kidnap_tick = -1 if kidnap_s is None else round(kidnap_s * _TICK_HZ)
    position, yaw, twist = complex(route[0]), 0.0, np.zeros(2)
    # It drives on past its start, so that the loop overlaps.
    target, waypoints_left, rest_ticks = 1, laps * len(route) + 1, stop_ticks
    states: list[tuple[float, float, float]] = []
    twists = []
    while waypoints_left or rest_ticks:
        if len(states) == kidnap_tick:
            target = int(np.abs(route - position).argmax())
            position, yaw = complex(route[target]), yaw + math.pi / 2
        offset = route[target % len(route)] - position
        if waypoints_left and abs(offset) < _ARRIVAL_M:
            target, waypoints_left = target + 1, waypoints_left - 1
            rest_ticks = rest_ticks if waypoints_left else stop_ticks
        if kidnap_tick - len(states) == stop_ticks:
            rest_ticks = stop_ticks + 1
        command = (0, 0) if rest_ticks else _steer(cmath.phase(offset / cmath.rect(1, yaw)))
        rest_ticks = max(rest_ticks - 1, 0)
        twist = twist + (command - twist) / (_RESPONSE_S * _TICK_HZ)
        states.append((position.real, position.imag, yaw))
        twists.append(twist)
        position += cmath.rect(twist[0] / _TICK_HZ, yaw + twist[1] / _TICK_HZ / 2)
        yaw += twist[1] / _TICK_HZ
    if kidnap_s is not None and not 0 < kidnap_tick < len(states) - stop_ticks:
        raise InputError(f"kidnap_s must lie within the tour of {len(states) / _TICK_HZ:.0f} s")
    return np.array(states), np.array(twists)


def _steer(bearing: float) -> tuple[float, float]:
    """The speed and the yaw rate. It turns on the spot until the waypoint is nearly ahead."""
    yaw_rate = _MAX_YAW_RATE_RAD_S * math.tanh(_HEADING_GAIN_PER_S * bearing / _MAX_YAW_RATE_RAD_S)
    return _SPEED_M_S * max(math.cos(bearing), 0) ** 6, yaw_rate


def _measured(twists: Array, random: np.random.Generator) -> Array:
    """The twists by wheels that are noisy and miscalibrated."""
    to_wheels = np.array([[1, 1], [-_WHEEL_SEPARATION_M / 2, _WHEEL_SEPARATION_M / 2]])
    wheel_speeds = twists @ to_wheels * random.normal(1, _WHEEL_NOISE_FRACTION, twists.shape)
    calibration = [[_WHEEL_LINEAR_SCALE, _WHEEL_VEER_RAD_PER_M], [0, _WHEEL_ANGULAR_SCALE]]
    return wheel_speeds @ np.linalg.inv(to_wheels) @ calibration


def _integrate(twists: Array) -> Array:
    """x, y and yaw at each tick, from zero."""
    distances, angles = twists.T / _TICK_HZ
    yaws = np.cumsum(angles) - angles
    steps = distances * np.exp(1j * (yaws + angles / 2))
    positions = np.cumsum(steps) - steps
    return np.column_stack([positions.real, positions.imag, yaws])
