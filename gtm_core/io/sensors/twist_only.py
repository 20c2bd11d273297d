"""Detects wheel odometry that fills in only its twist."""

from collections import deque

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.frames import SECOND

# The twist must add up to one of these within the window, which a parked robot's bias does not.
_WINDOW_NS = 5 * SECOND // 2
_MIN_DISTANCE_M = 0.05
_MIN_ROTATION_RAD = 0.1
_MIN_SIGMAS = 6.0  # of the random walk that the twist's noise adds up to
_MIN_SAMPLES = 10  # for an estimate of that noise
_MAX_SAMPLES = 2048
_CHECK_PERIOD_NS = SECOND // 20  # keeps fast odometry cheap while the robot is parked


def is_valid_twist(twist: Array) -> bool:
    return bool((np.abs(twist) < 1e6).all())


class TwistOnlyDetector:
    """Decides whether the pose stands while the twist moves. A position that moves settles it."""

    def __init__(self) -> None:
        self.twist_only = False
        self.samples: deque[tuple[int, Array]] = deque(maxlen=_MAX_SAMPLES)  # stamps and twists
        self._first_pose: Array | None = None
        self._has_moved = self._has_rotated = False
        self._checked_stamp = 0

    def update(self, stamp: int, pose: Array | None, twist: Array) -> None:
        """`pose` is None if the message has no valid one."""
        if pose is not None and not self._has_moved:
            if self._first_pose is None:
                self._first_pose = pose
            self._has_moved = not np.array_equal(pose[:3, 3], self._first_pose[:3, 3])
            self._has_rotated |= not np.array_equal(pose[:3, :3], self._first_pose[:3, :3])
        if self._has_moved:
            self.twist_only = False
        elif not self.twist_only and is_valid_twist(twist):
            if self.samples and abs(stamp - self.samples[-1][0]) > _WINDOW_NS:
                self.samples.clear()
            self.samples.append((stamp, twist))
            while len(self.samples) > _MIN_SAMPLES and stamp - self.samples[0][0] > _WINDOW_NS:
                self.samples.popleft()
            is_due = abs(stamp - self._checked_stamp) >= _CHECK_PERIOD_NS
            if is_due and len(self.samples) >= _MIN_SAMPLES:
                self._checked_stamp, self.twist_only = stamp, self._twist_moves()

    def _twist_moves(self) -> bool:
        seconds = min(self.samples[-1][0] - self.samples[0][0], _WINDOW_NS) / SECOND
        twists = np.array([twist for _, twist in self.samples])[:, [0, 1, 5]]
        mean = np.abs(twists.mean(axis=0))
        # Successive differences measure the noise, and hardly any of a change in speed.
        mean_std = np.sqrt(np.mean(np.diff(twists, axis=0) ** 2, axis=0) / 2 / len(twists))
        rotation = np.inf if self._has_rotated else _MIN_ROTATION_RAD
        is_large = mean * seconds > (_MIN_DISTANCE_M, _MIN_DISTANCE_M, rotation)
        return bool((is_large & (mean > _MIN_SIGMAS * mean_std)).any())
