"""Buffers wheel odometry and integrated gyro rates, and interpolates them at a frame's stamp."""

import bisect
import itertools
import logging
import math
from collections import deque

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array, exp, inverse, log, rotation_from_vector, transform
from gtm_core.io.messages import Message, frame_name, stamp_of, to_transform
from gtm_core.io.sensors.twist_only import TwistOnlyDetector, is_valid_twist
from gtm_core.pipelines.frames import SECOND, Reading
from gtm_core.pipelines.motion.vehicle import is_feasible
from gtm_core.runtime.log import log_once, warn_throttled

_BUFFER_SIZE = 2048
MAX_EXTRAPOLATION_NS = SECOND // 4
_MAX_OUT_OF_ORDER_NS = SECOND // 4  # a stamp further back means that the clock was reset
_MAX_GYRO_GAP_NS = SECOND // 4
_MAX_TWIST_GAP_NS = SECOND
_MIN_VELOCITY_INTERVAL_NS = SECOND // 100  # messages closer than this give no usable velocity
_MAX_RATE_RAD_S = 35.0  # 2000 degrees a second, the widest range of common gyros
_MAX_IMPOSSIBLE_RATES = 10  # in a row; fewer may be a knock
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
        stamps, margin = self._stamps, MAX_EXTRAPOLATION_NS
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
    """Takes the odometry's poses, or integrates its twists if the driver sends only those."""

    def __init__(self) -> None:
        super().__init__()
        self._detector, self._previous_twist = TwistOnlyDetector(), np.zeros(6)

    @property
    def twist_only(self) -> bool:
        return self._detector.twist_only

    def add(self, odometry: Message) -> None:
        stamp, frame = stamp_of(odometry), frame_name(odometry.child_frame_id)
        linear, angular = odometry.twist.twist.linear, odometry.twist.twist.angular
        twist = np.array([linear.x, linear.y, linear.z, angular.x, angular.y, angular.z])
        pose, problem, was_twist_only = None, "", self.twist_only
        try:
            pose = to_transform(odometry.pose.pose.position, odometry.pose.pose.orientation)
        except InputError as error:
            problem = str(error)
        self._detector.update(stamp, pose, twist)
        if self.twist_only != was_twist_only:
            self._start_run()
        if self.twist_only:
            notice = (
                "the pose of wheel_odom never moves while its twist does; integrating the twist"
            )
            log_once(notice, level=logging.WARNING)
            for sample in [(stamp, twist)] if was_twist_only else self._detector.samples:
                self._add_twist(frame, *sample)
        elif pose is None:
            raise InputError(problem)
        else:
            self.add_pose(stamp, frame, pose)

    def add_pose(self, stamp: int, frame: str, pose: Array) -> None:
        if self._is_jump(stamp, pose):
            warn_throttled("the wheel odometry jumped, as on a reset; that step is not used")
            self._start_run()
        if self._admit(stamp, math.inf):
            self.frame = frame
            self._stamps.append(stamp)
            self._poses.append(pose)

    def _add_twist(self, frame: str, stamp: int, twist: Array) -> None:
        if not is_valid_twist(twist):
            raise InputError("a twist is not finite; send a valid one")
        if self._admit(stamp, _MAX_TWIST_GAP_NS):
            pose = np.eye(4)
            if self._stamps:
                seconds = (stamp - self._stamps[-1]) / SECOND
                pose = self._poses[-1] @ exp((twist + self._previous_twist) / 2 * seconds)
            self._previous_twist = twist
            self.add_pose(stamp, frame, pose)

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
    _impossible_rates = 0  # in a row
    fault = ""  # why none of its rates is used

    def at(self, stamp: int, T_base_frame: Array) -> Reading | None:
        return None if self.fault else super().at(stamp, T_base_frame)

    def add(self, imu: Message) -> None:
        stamp, velocity = stamp_of(imu), imu.angular_velocity
        rate = np.array([velocity.x, velocity.y, velocity.z])
        if imu.angular_velocity_covariance[0] == -1:
            raise InputError("the IMU says that it has no angular velocity; use one with a gyro")
        if not np.linalg.norm(rate) < _MAX_RATE_RAD_S:
            self._impossible_rates += np.isfinite(rate).all()
            if self._impossible_rates >= _MAX_IMPOSSIBLE_RATES:
                self.fault = "the gyro's rates are too high for any robot; send rad/s, not degrees"
            raise InputError(f"no robot turns at {np.linalg.norm(rate):.0f} rad/s; check the unit")
        self._impossible_rates = 0
        if self._admit(stamp, _MAX_GYRO_GAP_NS):
            pose = np.eye(4)
            if self._stamps:
                rotation = (rate + self._previous_rate) / 2 * (stamp - self._stamps[-1]) / SECOND
                pose = self._poses[-1] @ transform(rotation_from_vector(rotation))
            self.frame, self._previous_rate = frame_name(imu.header.frame_id), rate
            self._stamps.append(stamp)
            self._poses.append(pose)
