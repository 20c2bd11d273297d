"""Odometry, one frame at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.api.arguments import image_of, numbers_of, pose_of, rows_of, settings
from gtm_core.errors import InputError
from gtm_core.geometry import Array, rotation_from_vector, transform
from gtm_core.io.formats.calibration import check_baseline
from gtm_core.io.formats.points import LONGEST_SWEEP
from gtm_core.io.sensors.contrast import Contrast
from gtm_core.io.sensors.depth import in_metres
from gtm_core.io.sensors.images import as_grey
from gtm_core.io.sensors.mounts import camera_mount, parse_mount
from gtm_core.pipelines.frames import SECOND, CameraFrame, Frame, Pinhole, Reading, Scan
from gtm_core.pipelines.motion.base_motion import BaseMotion
from gtm_core.pipelines.pipeline import Estimate, State
from gtm_core.pipelines.scan import odometry as lidar
from gtm_core.pipelines.visual import odometry as visual
from gtm_core.runtime.log import warn_throttled
from gtm_core.settings.groups import (
    CameraParameters,
    LidarParameters,
    MountParameters,
    OdometryNodeParameters,
    VisualParameters,
)

_SHARED = "mount", "imu_mount", "covariance_scale"
_LATEST_TIME = 1e11  # seconds


@dataclass(frozen=True)
class OdometryResult:
    pose: Array  # T_first_current of the sensor
    state: State
    degraded: bool
    doubt: str  # why it is degraded
    covariance: Array  # of the pose: along, then about the first frame's axes


class _Bookkeeper:
    """What both odometries do before and after their pipeline."""

    def __init__(self, values: dict[str, Any]) -> None:
        mount = parse_mount(MountParameters.pick(values).imu_mount, "imu_mount")
        self._R_base_imu = np.eye(3) if mount is None else mount[:3, :3]
        self._turned, self._stamp = Reading(np.eye(4)), 0
        self._sum = BaseMotion(np.eye(4), OdometryNodeParameters.pick(values).covariance_scale)
        self._covariance = np.zeros((6, 6))

    def readings(self, time: float, wheels: ArrayLike | None, gyro: ArrayLike | None) -> Frame:
        if not abs(seconds := float(numbers_of("time", time))) < _LATEST_TIME:
            raise InputError(f"time must be in seconds, not {time}")
        stamp, turned = round(seconds * SECOND), self._turned
        rolled = None if wheels is None else Reading(pose_of("wheels", wheels))
        if gyro is None:
            self._turned = Reading(turned.pose, turned.run + 1)
        else:
            turn = self._R_base_imu @ numbers_of("gyro", gyro, 3) * (stamp - self._stamp) / SECOND
            self._turned = Reading(turned.pose @ transform(rotation_from_vector(turn)), turned.run)
        self._stamp = stamp
        return Frame(stamp=stamp, wheels=rolled, gyro=self._turned)

    def result(self, estimate: Estimate) -> OdometryResult:
        if estimate.motion:
            self._covariance = self._sum.update(
                estimate.pose, estimate.motion, None
            ).pose_covariance
        report, covariance = estimate.report, self._covariance.copy()
        return OdometryResult(
            estimate.pose.copy(), report.state, report.degraded, report.doubt, covariance
        )


class VisualOdometry:
    """For undistorted images. `baseline` is the metres to the right camera of a rectified pair."""

    def __init__(
        self, camera_matrix: ArrayLike, *, baseline: float = 0.0, **parameters: Any
    ) -> None:
        usable = *VisualParameters.definitions(), "mode", "camera_mount", *_SHARED
        values = settings(parameters, "planar_odom", usable)
        matrix = numbers_of("camera_matrix", camera_matrix, 3, 3)
        self._camera, self._baseline = Pinhole.of(matrix), float(numbers_of("baseline", baseline))
        if not np.allclose(matrix, self._camera.matrix) or min(matrix.diagonal()) <= 0:
            raise InputError("camera_matrix must be [[fx, 0, cx], [0, fy, cy], [0, 0, 1]]")
        if self._baseline > 0:
            check_baseline(self._baseline, "you give")
        self._cameras, self._keeper = CameraParameters.pick(values), _Bookkeeper(values)
        self._mount = camera_mount(self._cameras)
        self._pipeline = visual.VisualOdometry(VisualParameters.pick(values))
        self._contrast = Contrast()

    def process(
        self,
        image: ArrayLike,
        time: float,
        *,
        right: ArrayLike | None = None,
        depth: ArrayLike | None = None,
        wheels: ArrayLike | None = None,
        gyro: ArrayLike | None = None,
    ) -> OdometryResult:
        """`wheels` is the base's pose by them, and `gyro` the mean rad/s since the last frame."""
        mode = "depth" if depth is not None else "mono" if right is None else "stereo"
        if self._cameras.mode not in ("auto", mode):
            raise InputError(f"the images given are those of mode {mode}, not {self._cameras.mode}")
        if right is not None and (depth is not None or self._baseline <= 0):
            raise InputError("a right image needs a baseline above zero, and no depth")
        left = self._grey("image", image)
        others = {"right": self._grey("right", right)} if right is not None else {}
        if depth is not None:
            others["depth"] = in_metres(np.asarray(depth))
        for name, other in others.items():
            if other.shape != left.shape:
                raise InputError(f"{name} has the shape {other.shape}, and the image {left.shape}")
        now = self._keeper.readings(time, wheels, gyro)
        frame = CameraFrame(
            stamp=now.stamp,
            T_base_sensor=self._mount,
            wheels=now.wheels,
            gyro=now.gyro,
            right=others.get("right"),
            depth=others.get("depth"),
            image=left,
            camera=self._camera,
            baseline=self._baseline,
        )
        return self._keeper.result(self._pipeline.process(frame))

    def _grey(self, name: str, image: ArrayLike) -> Array:
        """A copy, as callers reuse their buffers."""
        return as_grey(self._contrast(image_of(name, image))).copy()


class ScanOdometry:
    def __init__(self, **parameters: Any) -> None:
        values = settings(
            parameters, "scan_registration", (*LidarParameters.definitions(), *_SHARED)
        )
        self._mount, self._keeper = (
            parse_mount(MountParameters.pick(values).mount),
            _Bookkeeper(values),
        )
        self._pipeline = lidar.ScanOdometry(LidarParameters.pick(values))

    def process(
        self,
        points: ArrayLike,
        time: float,
        *,
        times: ArrayLike | None = None,
        wheels: ArrayLike | None = None,
        gyro: ArrayLike | None = None,
    ) -> OdometryResult:
        """`times` are each point's seconds after `time`. The rest is as for `VisualOdometry`."""
        rows = rows_of("points", points)
        lags = None if times is None else numbers_of("times", times, len(rows))
        if lags is not None and np.abs(lags).max(initial=0) > LONGEST_SWEEP:
            raise InputError("times must be the seconds after time")
        usable = np.isfinite(rows).all(axis=1) & rows.any(axis=1)
        now = self._keeper.readings(time, wheels, gyro)
        scan = Scan(
            stamp=now.stamp,
            T_base_sensor=self._mount,
            wheels=now.wheels,
            gyro=now.gyro,
            points=rows[usable],
            times=None if lags is None else lags[usable],
        )
        try:
            return self._keeper.result(self._pipeline.process(scan))
        except InputError as error:  # a blind scanner must not end the caller's loop
            warn_throttled("skipped a scan: %s", error)
            return self._keeper.result(self._pipeline.skip(now))
