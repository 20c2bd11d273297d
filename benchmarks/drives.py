"""Generated drives of a small robot with a 2-D laser, with the faults that real ones have.

The robot turns about in a furnished hall, drives down a bare corridor, and ends in a second hall.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gtm_core.geometry import Array, planar_transform, transform
from gtm_core.io import messages
from gtm_core.io.messages import Message
from gtm_core.pipelines.frames import SECOND
from gtm_core.scene.laser import box, laser_ranges
from gtm_core.scene.room import TICKS_PER_S, tour

# With these the pose must stay right.
DISTURBANCES = (
    "trolley_ahead",
    "walker_ahead",
    "passing_trolley",
    "own_mast",
    "slip",
    "gap",
    "blind",
    "two_lasers",
    "no_return_under_max",
    "beams_reversed",
    "repeated_scans",
    "twist_only",
    "gyro_reversed",
    "gyro_in_degrees",
)
# With these it may be wrong, but must then be degraded.
MISCONFIGURATIONS = "mount_reversed", "mirrored", "wheels_backwards", "other_clock"

_START_S = 1000
_HALL_M = 8.0
_RANGE_STD_M = 0.01
_WHEEL_HZ = 25
_GYRO_HZ = 50
Entry = tuple[str, int, Message]  # a topic, a time of arrival, and a message


@dataclass(frozen=True)
class _Laser:
    frame: str
    mount: Array  # as it really is
    angles: Array
    phase_s: float = 0.0


class Drive:
    def __init__(self, seed: int, faults: tuple[str, ...] = ()) -> None:
        self.faults, self._random = faults, np.random.default_rng(seed)
        uniform, choice = self._random.uniform, self._random.choice
        self._speed, rate = uniform(0.35, 0.8), uniform(0.5, 1.4) * choice([-1, 1])
        self._corridor_m, self._width_m = uniform(6, 14), uniform(1.6, 2.6)
        self._hertz, self._range_max = choice([5, 7, 10]), choice([4.0, 6.0, 8.0, 12.0])
        self._swept = "beams_reversed" in faults or uniform() < 0.5
        self._wheel_gains = 1 + uniform(-0.02, 0.02), 1 + uniform(-0.04, 0.04)
        self.has_gyro = any("gyro" in each for each in faults) or uniform() < 0.5

        straight_s = (self._corridor_m + _HALL_M - 2 * self._speed) / self._speed
        start = (1, 0, 0), (2, self._speed, 0), (1.5, 0, rate), (3, 0, -rate), (1.5, 0, rate)
        end = (straight_s, self._speed, 0), (2, self._speed / 2, rate), (1, 0, 0)
        self.poses, self._twists = tour((*start, *end))
        self._seconds = len(self.poses) / TICKS_PER_S - 0.5
        self._walls = np.array([*self._hall(0.0, 1), *self._hall(self._corridor_m + _HALL_M, -1)])
        self._intervals = {
            "gap": uniform(2, self._seconds - 5) + np.array([0, uniform(1, 3)]),
            "blind": uniform(2, self._seconds - 5) + np.array([0, uniform(0.5, 2)]),
            # No sensor could tell of a slip in the bare corridor, so it happens in the first hall.
            "slip": choice([uniform(1.5, 2.5), uniform(3.5, 9)]) + np.array([0, uniform(0.3, 1.2)]),
        }

    @classmethod
    def mixed(cls, seed: int) -> "Drive":
        """A fifth are clean, the rest disturbed, and a fifth misconfigured as well."""
        random = np.random.default_rng([seed, 1])
        faults = random.choice(DISTURBANCES, random.integers(1, 4), replace=False).tolist()
        faults += [str(random.choice(MISCONFIGURATIONS))] * (seed % 5 == 1)
        return cls(seed, tuple(faults) if seed % 5 else ())

    def pose_at(self, stamp: int) -> Array:
        return self.poses[round((stamp / SECOND - _START_S) * TICKS_PER_S)]

    def entries(self) -> list[Entry]:
        everything = *self._scans(), *self._wheels(), *(self._gyro() if self.has_gyro else ())
        return sorted(everything, key=lambda entry: entry[1])

    def _hall(self, centre: float, side: int) -> Iterator[list[float]]:
        """With its half of the corridor, which lies to this side."""
        half, wing, uniform = _HALL_M / 2, (_HALL_M - self._width_m) / 2, self._random.uniform
        yield box(centre - side * half, 0, 0.1, _HALL_M)
        for sign in -1, 1:
            yield box(centre, sign * half, _HALL_M, 0.1)
            length = self._corridor_m / 2
            yield box(centre + side * (half + length / 2), sign * (half - wing / 2), length, wing)
            for x in np.linspace(-3, 3, 5) + uniform(-0.4, 0.4, 5):
                size = uniform(0.3, 0.9, 2)
                yield box(centre + x, sign * uniform(2.2, 3.4), *size, uniform(0, math.pi))

    def _during(self, fault: str, seconds: float) -> bool:
        start, end = self._intervals[fault]
        return fault in self.faults and start <= seconds < end

    def _movers(self, seconds: float, base: Array) -> Iterator[list[float]]:
        x, heading = base[0, 3], math.atan2(base[1, 0], base[0, 0])
        if "trolley_ahead" in self.faults:
            yield box(x + 2 + 0.2 * math.sin(0.7 * seconds), 0, 1.0, 0.6)
        if "walker_ahead" in self.faults:
            stride = 0.25 * math.sin(5 * seconds)
            yield from (box(x + 1.1 + sign * stride, sign * 0.1, 0.12, 0.12) for sign in (-1, 1))
        if "passing_trolley" in self.faults:
            yield box(self._corridor_m + 14 - 0.8 * seconds, self._width_m / 2 - 0.3, 1.0, 0.5)
        if "own_mast" in self.faults:
            for offset in (-0.4, 0.2, 0, 1), (-0.4, -0.2, 0, 1):
                yield box(*(base @ offset)[:2], 0.08, 0.2, heading)

    def _lasers(self) -> list[_Laser]:
        circle = np.radians(np.arange(-180.0, 180))
        if "two_lasers" not in self.faults:
            return [_Laser("laser", transform(None, (0.1, 0, 0.2)), circle)]
        front, rear = transform(None, (0.3, 0, 0.2)), transform(None, (0.3, 0, 0.15))
        fan, about = circle[60:301], planar_transform(0, 0, math.pi)
        return [_Laser("laser", front, fan), _Laser("rear", about @ rear, fan, 0.04)]

    def _scans(self) -> Iterator[Entry]:
        lasers = self._lasers()
        error = planar_transform(0, 0, math.pi * ("mount_reversed" in self.faults))
        mounts = {("base_link", each.frame): error @ each.mount for each in lasers}
        mounts["base_link", "imu"] = np.eye(4)
        yield "/tf_static", _stamp(0), messages.tf_message(_stamp(0), mounts)
        sweep_s = self._swept / self._hertz
        for laser in lasers:
            ranges, repeats = np.zeros(0), True
            for seconds in np.arange(0.1, self._seconds, 1 / self._hertz) + laser.phase_s:
                may_repeat = "repeated_scans" in self.faults and not repeats
                repeats = may_repeat and self._random.uniform() < 0.3
                ranges = ranges if repeats else self._ranges(laser, seconds)
                if not self._during("gap", seconds):
                    header = messages.header(_stamp(seconds), laser.frame)
                    seen = np.zeros(len(ranges)) if self._during("blind", seconds) else ranges
                    scan = messages.laser_message(header, seen, laser.angles, sweep_s)
                    yield (
                        "/scan",
                        _stamp(seconds + sweep_s),
                        replace(scan, range_max=self._range_max),
                    )

    def _ranges(self, laser: _Laser, seconds: float) -> Array:
        delays = np.arange(len(laser.angles)) / len(laser.angles) * self._swept / self._hertz
        delays = delays[::-1] if "beams_reversed" in self.faults else delays
        bases = self.poses[np.rint((seconds + delays) * TICKS_PER_S).astype(int)]
        angles = -laser.angles if "mirrored" in self.faults else laser.angles
        boxes = np.array([*self._walls, *self._movers(seconds, bases[len(bases) // 2])])
        ranges = laser_ranges(bases @ laser.mount, angles, boxes)
        ranges += self._random.normal(0, _RANGE_STD_M, len(ranges))
        no_return = 0.99 * self._range_max if "no_return_under_max" in self.faults else math.inf
        return np.where(ranges < min(no_return, self._range_max), ranges, no_return)

    def _wheels(self) -> Iterator[Entry]:
        pose, stride = np.eye(4), TICKS_PER_S // _WHEEL_HZ
        clock_s = -900 * ("other_clock" in self.faults)
        for tick in range(0, len(self.poses) - stride, stride):
            seconds = tick / TICKS_PER_S
            speed, rate = self._twists[tick, [0, 5]] * self._wheel_gains
            speed, rate = (
                (speed + 0.4, rate * 2) if self._during("slip", seconds) else (speed, rate)
            )
            speed *= -1 if "wheels_backwards" in self.faults else 1
            header = messages.header(_stamp(seconds + clock_s), "odom")
            reported = np.eye(4) if "twist_only" in self.faults else pose
            odometry = messages.odometry_message(header, "base_link", reported)
            twist = odometry.twist.twist
            twist.linear = replace(twist.linear, x=speed)
            twist.angular = replace(twist.angular, z=rate)
            yield "/odom", _stamp(seconds), odometry
            pose = pose @ planar_transform(speed / _WHEEL_HZ, 0, rate / _WHEEL_HZ)

    def _gyro(self) -> Iterator[Entry]:
        gain = -1 if "gyro_reversed" in self.faults else 1
        gain *= math.degrees(1) if "gyro_in_degrees" in self.faults else 1
        bias = self._random.uniform(-0.01, 0.01)
        for tick in range(0, len(self.poses), TICKS_PER_S // _GYRO_HZ):
            rate = gain * (self._twists[tick, 5] + self._random.normal(bias, 0.003))
            header = messages.header(stamp := _stamp(tick / TICKS_PER_S), "imu")
            yield "/imu", stamp, messages.gyro_message(header, np.array([0, 0, rate]))


def _stamp(seconds: float) -> int:
    return round((_START_S + seconds) * SECOND)
