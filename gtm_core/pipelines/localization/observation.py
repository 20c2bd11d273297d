"""Turns scans into what localization needs: the base's motion, and the static points around it."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from gtm_core.geometry import Array, adjoint, apply, inverse
from gtm_core.pipelines.frames import SECOND, Frame, Scan
from gtm_core.pipelines.motion.odometry_delta import OdometryDelta
from gtm_core.pipelines.pipeline import Estimate, Report, State
from gtm_core.pipelines.scan.grid.icp import CELL_M
from gtm_core.pipelines.scan.movers import in_free_space
from gtm_core.pipelines.scan.odometry import ScanOdometry
from gtm_core.pipelines.scan.points import crop_to_range, is_2d
from gtm_core.pipelines.scan.voxels import downsample, first_in_voxel
from gtm_core.settings.groups import LidarParameters

# In a crowd, a few earlier scans together have seen most of the floor that people now stand on.
_REMEMBERED_SCANS = 6
_REMEMBER_INTERVAL = 2 * SECOND // 5
_MAX_PERSON_RANGE_M = 3.0  # farther out, an error in the heading would put walls in free space
_MIN_STATIC_POINTS = 25
_MIN_GAP_SCANS = 3
_UNSEEN_STEP_COVARIANCE = np.diag([0.1, 0.1, 0.01, 0.01, 0.01, 0.1]) ** 2


@dataclass(frozen=True)
class Observation:
    stamp: int
    T_odom_base: Array
    motion: Array  # T_previous_current of the base
    covariance: Array  # of a small motion after it
    points: Array  # in the base's frame; none if the scan was unusable
    static_share: float  # of the scan's outline, that these are
    origin: Array  # of the beams
    report: Report  # the odometry's
    follows_gap: bool  # whether several scans before it were not tracked
    wheel_motion: Array | None = None  # as `motion`, by the wheels alone, even if they are faulty

    @property
    def is_tracked(self) -> bool:
        """Whether the scan matched those before it."""
        return self.report.state != State.LOST


class BaseOdometry:
    """Scan odometry in the frame of the robot's base, on 2-D scans without their people."""

    def __init__(self, parameters: LidarParameters) -> None:
        self.scanner, self._parameters = ScanOdometry(parameters), parameters
        self.is_2d = True
        self._sensor_pose, self.T_odom_base = np.eye(4), np.eye(4)
        self._earlier: deque[tuple[int, Array, Array]] = deque(maxlen=_REMEMBERED_SCANS)
        self._returns = np.zeros((0, 3))  # of the latest scan
        self._static: Array | None = None
        self._untracked = 0  # scans in a row
        self._readings: Frame | None = None  # of the latest observation

    def restart(self) -> None:
        self.scanner.restart()
        self._earlier.clear()

    def observe(self, scan: Scan) -> Observation | None:
        """None for a scan that repeats the one before it."""
        whole = crop_to_range(scan, self._parameters)
        self.is_2d = is_2d(whole.points)
        if not np.array_equal(whole.points, self._returns):  # or a repeat would not look like one
            self._returns, self._static = whole.points, self._find_static(whole)
        scan = whole if self._static is None else whole.select(self._static)
        estimate = self.scanner.process(scan)
        if estimate.report.state == State.SKIPPED:
            return None
        is_due = not self._earlier or scan.stamp - self._earlier[-1][0] >= _REMEMBER_INTERVAL
        if self.is_2d and is_due:
            self._earlier.append((scan.stamp, inverse(estimate.pose), whole.points))
        # A scan that matches none before it may still match the map.
        points = scan.points if estimate.report.state == State.LOST else self.scanner.points
        share = 1.0 if scan is whole else _outline_cells(scan) / _outline_cells(whole)
        return self._observation(scan, estimate, points, share)

    def predict(self, frame: Frame) -> Array:
        """The base's motion since the latest observation."""
        return self._motion_to(self.scanner.predict(frame))

    def dead_reckon(self, frame: Frame) -> Observation | None:
        """None without wheels."""
        estimate = self.scanner.skip(frame)
        return self._observation(frame, estimate, np.zeros((0, 3)), 0) if estimate.motion else None

    def _find_static(self, scan: Scan) -> Array | None:
        """The indices of the points that no earlier scan saw through. None keeps them all."""
        if not self._earlier:
            return None
        pose, moving = self.scanner.predict(scan), np.zeros(len(scan.points), bool)
        for _, T_earlier_odom, returns in self._earlier:
            moving |= in_free_space(apply(T_earlier_odom @ pose, scan.points), returns)
        static = np.flatnonzero(~moving | (np.hypot(*scan.points.T[:2]) > _MAX_PERSON_RANGE_M))
        return static if _MIN_STATIC_POINTS <= len(static) < len(moving) else None

    def _motion_to(self, sensor_pose: Array) -> Array:
        mount = self.scanner.mount
        return mount @ inverse(self._sensor_pose) @ sensor_pose @ inverse(mount)

    def _observation(
        self, frame: Frame, estimate: Estimate, points: Array, share: float
    ) -> Observation:
        mount, covariance = self.scanner.mount, _UNSEEN_STEP_COVARIANCE
        motion = self._motion_to(estimate.pose)
        self._sensor_pose, self.T_odom_base = estimate.pose, self.T_odom_base @ motion
        if estimate.motion:
            covariance = adjoint(mount) @ estimate.motion.step_covariance @ adjoint(mount).T
        points, origin = downsample(apply(mount, points), CELL_M), mount[:3, 3]
        report, gap = estimate.report, self._untracked >= _MIN_GAP_SCANS
        self._untracked = self._untracked + 1 if report.state == State.LOST else 0
        gap |= report.state == State.INITIALISING
        previous, self._readings = self._readings, frame.readings
        wheels = OdometryDelta.between(previous, frame).wheels if previous else None
        return Observation(
            frame.stamp,
            self.T_odom_base,
            motion,
            covariance,
            points,
            share,
            origin,
            report,
            gap,
            wheels,
        )


def _outline_cells(scan: Scan) -> int:
    """People stand near, so they take many beams but few cells."""
    return len(first_in_voxel(scan.points, CELL_M))
