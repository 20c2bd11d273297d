"""Where the wheels and the gyro put the robot, at any recent time."""

import bisect
import itertools
import math
from collections import deque

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array, exp, inverse, log, rotation_from_vector, transform
from gtm_core.io.messages import Message, frame_name, stamp_of, to_transform
from gtm_core.pipelines.frames import SECOND, Reading
from gtm_core.pipelines.motion.vehicle import is_feasible
from gtm_core.runtime.log import warn_throttled

_REACH = SECOND // 4  # how far a pose is extrapolated, and the longest gap in a gyro's rates
_BURST = SECOND // 100  # messages nearer than this give no usable speed to extrapolate with
_RUNS = itertools.count(1)
_FASTEST_TURN = 35.0  # rad/s: 2000 degrees a second, the widest range of common gyros


class _History:
    """The recent poses of `frame`. A break in them begins a new run."""

    def __init__(self) -> None:
        self.frame, self._run = "", next(_RUNS)
        self._stamps: deque[int] = deque(maxlen=2048)
        self._poses: deque[Array] = deque(maxlen=2048)

    @property
    def latest(self) -> int | None:
        return self._stamps[-1] if self._stamps else None

    def at(self, stamp: int, T_base_frame: Array) -> Reading | None:
        """The base's pose."""
        stamps = self._stamps
        if not stamps or not stamps[0] - _REACH <= stamp <= stamps[-1] + _REACH:
            return None
        after = min(bisect.bisect_left(stamps, stamp), len(stamps) - 1)
        pose = self._poses[after]
        if stamps[after] != stamp:
            if len(stamps) == 1:
                return None
            after = max(after, 1)
            before = after - 1
            while before and stamp > stamps[after] > stamps[before] > stamps[after] - _BURST:
                before -= 1
            share = (stamp - stamps[before]) / (stamps[after] - stamps[before])
            pose = self._poses[before]
            pose = pose @ exp(log(inverse(pose) @ self._poses[after]) * share)
        return Reading(pose @ inverse(T_base_frame), self._run)

    def _is_news(self, stamp: int, longest_gap: float) -> bool:
        if self._stamps and not -_REACH <= stamp - self._stamps[-1] <= longest_gap:
            self._begin_run()
        return not self._stamps or stamp > self._stamps[-1]

    def _begin_run(self) -> None:
        self._stamps.clear()
        self._poses.clear()
        self._run = next(_RUNS)


class WheelHistory(_History):
    def add(self, odometry: Message) -> None:
        given, frame = odometry.pose.pose, frame_name(odometry.child_frame_id)
        self.add_pose(stamp_of(odometry), frame, to_transform(given.position, given.orientation))

    def add_pose(self, stamp: int, frame: str, pose: Array) -> None:
        if self._leaps(stamp, pose):
            warn_throttled("the wheel odometry jumped, as on a reset; that step is not used")
            self._begin_run()
        if self._is_news(stamp, math.inf):
            self.frame = frame
            self._stamps.append(stamp)
            self._poses.append(pose)

    def _leaps(self, stamp: int, pose: Array) -> bool:
        if not self._stamps or stamp <= self._stamps[-1]:
            return False
        speed, seconds = None, (stamp - self._stamps[-1]) / SECOND
        if len(self._stamps) > 1:
            way = np.linalg.norm(self._poses[-1][:3, 3] - self._poses[-2][:3, 3])
            speed = float(way) * SECOND / (self._stamps[-1] - self._stamps[-2])
        return not is_feasible(inverse(self._poses[-1]) @ pose, seconds, speed)


class GyroHistory(_History):
    """The rates are added up as they come, bias and all."""

    _rate = np.zeros(3)

    def add(self, imu: Message) -> None:
        stamp, given = stamp_of(imu), imu.angular_velocity
        rate = np.array([given.x, given.y, given.z])
        if imu.angular_velocity_covariance[0] == -1:
            raise InputError("the IMU says that it has no angular velocity; use one with a gyro")
        if not np.linalg.norm(rate) < _FASTEST_TURN:
            raise InputError(f"no robot turns at {np.linalg.norm(rate):.0f} rad/s; check the unit")
        if self._is_news(stamp, _REACH):
            pose = np.eye(4)
            if self._stamps:
                turn = (rate + self._rate) / 2 * (stamp - self._stamps[-1]) / SECOND
                pose = self._poses[-1] @ transform(rotation_from_vector(turn))
            self.frame, self._rate = frame_name(imu.header.frame_id), rate
            self._stamps.append(stamp)
            self._poses.append(pose)
