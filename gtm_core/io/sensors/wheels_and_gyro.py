"""Buffers wheel odometry and integrated gyro rates, and interpolates them at a frame's stamp."""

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

_BUFFER_SIZE = 2048
_MAX_EXTRAPOLATION_NS = SECOND // 4
_MAX_OUT_OF_ORDER_NS = SECOND // 4  # a stamp further back means that the clock was reset
_MAX_GYRO_GAP_NS = SECOND // 4
_MIN_VELOCITY_INTERVAL_NS = SECOND // 100  # messages closer than this give no usable velocity
_MAX_RATE_RAD_S = 35.0  # 2000 degrees a second, the widest range of common gyros
_RUN_IDS = itertools.count(1)


class _PoseBuffer:
    """The recent poses of `frame`. A discontinuity starts a new run, with its own origin."""

    def __init__(self) -> None:
        self.frame, self._run = "", next(_RUN_IDS)
        self._stamps: deque[int] = deque(maxlen=_BUFFER_SIZE)
        self._poses: deque[Array] = deque(maxlen=_BUFFER_SIZE)

    @property
    def latest_stamp(self) -> int | None:
        return self._stamps[-1] if self._stamps else None

    def at(self, stamp: int, T_base_frame: Array) -> Reading | None:
        """The base's pose, interpolated or briefly extrapolated."""
        stamps, margin = self._stamps, _MAX_EXTRAPOLATION_NS
        if not stamps or not stamps[0] - margin <= stamp <= stamps[-1] + margin:
            return None
        after = min(bisect.bisect_left(stamps, stamp), len(stamps) - 1)
        pose = self._poses[after]
        if stamps[after] != stamp:
            if len(stamps) == 1:
                return None
            after = max(after, 1)
            before, burst_start = after - 1, stamps[after] - _MIN_VELOCITY_INTERVAL_NS
            while before and stamp > stamps[after] > stamps[before] > burst_start:
                before -= 1
            fraction = (stamp - stamps[before]) / (stamps[after] - stamps[before])
            pose = self._poses[before]
            pose = pose @ exp(log(inverse(pose) @ self._poses[after]) * fraction)
        return Reading(pose @ inverse(T_base_frame), self._run)

    def _admit(self, stamp: int, max_gap: float) -> bool:
        """Starts a new run after a jump in time, and returns whether the stamp is the newest."""
        if self._stamps and not -_MAX_OUT_OF_ORDER_NS <= stamp - self._stamps[-1] <= max_gap:
            self._start_run()
        return not self._stamps or stamp > self._stamps[-1]

    def _start_run(self) -> None:
        self._stamps.clear()
        self._poses.clear()
        self._run = next(_RUN_IDS)


class WheelBuffer(_PoseBuffer):
    def add(self, odometry: Message) -> None:
        pose, frame = odometry.pose.pose, frame_name(odometry.child_frame_id)
        self.add_pose(stamp_of(odometry), frame, to_transform(pose.position, pose.orientation))

    def add_pose(self, stamp: int, frame: str, pose: Array) -> None:
        if self._is_jump(stamp, pose):
            warn_throttled("the wheel odometry jumped, as on a reset; that step is not used")
            self._start_run()
        if self._admit(stamp, math.inf):
            self.frame = frame
            self._stamps.append(stamp)
            self._poses.append(pose)

    def _is_jump(self, stamp: int, pose: Array) -> bool:
        if not self._stamps or stamp <= self._stamps[-1]:
            return False
        speed, seconds = None, (stamp - self._stamps[-1]) / SECOND
        if len(self._stamps) > 1:
            distance = np.linalg.norm(self._poses[-1][:3, 3] - self._poses[-2][:3, 3])
            speed = float(distance) * SECOND / (self._stamps[-1] - self._stamps[-2])
        return not is_feasible(inverse(self._poses[-1]) @ pose, seconds, speed)


class GyroBuffer(_PoseBuffer):
    """Integrates the rates by the trapezoidal rule, without removing their bias."""

    _previous_rate = np.zeros(3)

    def add(self, imu: Message) -> None:
        stamp, velocity = stamp_of(imu), imu.angular_velocity
        rate = np.array([velocity.x, velocity.y, velocity.z])
        if imu.angular_velocity_covariance[0] == -1:
            raise InputError("the IMU says that it has no angular velocity; use one with a gyro")
        if not np.linalg.norm(rate) < _MAX_RATE_RAD_S:
            raise InputError(f"no robot turns at {np.linalg.norm(rate):.0f} rad/s; check the unit")
        if self._admit(stamp, _MAX_GYRO_GAP_NS):
            pose = np.eye(4)
            if self._stamps:
                rotation = (rate + self._previous_rate) / 2 * (stamp - self._stamps[-1]) / SECOND
                pose = self._poses[-1] @ transform(rotation_from_vector(rotation))
            self.frame, self._previous_rate = frame_name(imu.header.frame_id), rate
            self._stamps.append(stamp)
            self._poses.append(pose)
