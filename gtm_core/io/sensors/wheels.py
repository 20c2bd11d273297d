"""The base's pose by wheel odometry, at any recent time."""

import bisect
from collections import deque

from gtm_core.frames import SECOND
from gtm_core.geometry import Array, exp, inverse, log
from gtm_core.io.messages import Message, stamp_of, to_transform

_REACH = SECOND // 4  # how far a pose is extrapolated


class WheelHistory:
    def __init__(self) -> None:
        self._poses: deque[tuple[int, Array]] = deque(maxlen=512)

    def add(self, odometry: Message) -> None:
        stamp, pose = stamp_of(odometry), odometry.pose.pose
        if self._poses and stamp < self._poses[-1][0] - _REACH:
            self._poses.clear()
        if not self._poses or stamp > self._poses[-1][0]:
            self._poses.append((stamp, to_transform(pose.position, pose.orientation)))

    def at(self, stamp: int) -> Array | None:
        poses = self._poses
        if not poses or not poses[0][0] - _REACH <= stamp <= poses[-1][0] + _REACH:
            return None
        if len(poses) == 1:
            return poses[0][1] if poses[0][0] == stamp else None
        after = bisect.bisect_left(poses, stamp, 1, len(poses) - 1, key=lambda entry: entry[0])
        (start, first), (end, second) = poses[after - 1], poses[after]
        return first @ exp(log(inverse(first) @ second) * (stamp - start) / (end - start))
