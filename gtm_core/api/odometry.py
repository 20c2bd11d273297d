"""Odometry, one frame at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.api.arguments import as_finite_array, as_image, as_pose, as_xyz, checked_parameters
from gtm_core.errors import InputError
from gtm_core.geometry import Array, rotation_from_vector, transform
from gtm_core.io.formats.calibration import check_baseline
from gtm_core.io.formats.points import MAX_SWEEP_S
from gtm_core.io.sensors.contrast import ContrastNormaliser
from gtm_core.io.sensors.depth import depth_in_metres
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

_COMMON_PARAMETERS = "mount", "imu_mount", "covariance_scale"
_MAX_TIME_S = 1e11  # a larger time is in another unit


@dataclass(frozen=True)
class OdometryResult:
    pose: Array  # T_first_current of the sensor
    state: State
    degraded: bool
    doubt: str  # why it is degraded
    covariance: Array  # of the pose: along, then about the first frame's axes


class _MotionInput:
    """Turns a caller's time, wheel pose and gyro rate into a frame's stamp and readings."""

    def __init__(self, values: dict[str, Any]) -> None:
        mount = parse_mount(MountParameters.pick(values).imu_mount, "imu_mount")
        self._R_base_imu = np.eye(3) if mount is None else mount[:3, :3]
        self._gyro, self._stamp = Reading(np.eye(4)), 0

    def readings(self, time: float, wheels: ArrayLike | None, gyro: ArrayLike | None) -> Frame:
        if not abs(seconds := float(as_finite_array("time", time))) < _MAX_TIME_S:
            raise InputError(f"time must be in seconds, not {time}")
        stamp, previous = round(seconds * SECOND), self._gyro
        wheel_reading = None if wheels is None else Reading(as_pose("wheels", wheels))
        if gyro is None:  # a new run, so that nothing is integrated across the gap
            self._gyro = Reading(previous.pose, previous.run + 1)
        else:
            rate = self._R_base_imu @ as_finite_array("gyro", gyro, 3)
            rotation = rotation_from_vector(rate * (stamp - self._stamp) / SECOND)
            self._gyro = Reading(previous.pose @ transform(rotation), previous.run)
        self._stamp = stamp
        return Frame(stamp=stamp, wheels=wheel_reading, gyro=self._gyro)


class _PoseOutput:
    """Turns a pipeline's estimates into results, and accumulates the pose's covariance."""

    def __init__(self, values: dict[str, Any]) -> None:
        self._base = BaseMotion(np.eye(4), OdometryNodeParameters.pick(values).covariance_scale)
        self._covariance = np.zeros((6, 6))

    def result(self, estimate: Estimate) -> OdometryResult:
        pose, report = estimate.pose, estimate.report
        if estimate.motion:
            self._covariance = self._base.update(pose, estimate.motion, None).pose_covariance
        covariance = self._covariance.copy()
        return OdometryResult(pose.copy(), report.state, report.degraded, report.doubt, covariance)


class VisualOdometry:
    """For undistorted images. `baseline` is the metres to the right camera of a rectified pair."""

    def __init__(
        self, camera_matrix: ArrayLike, *, baseline: float = 0.0, **parameters: Any
    ) -> None:
        allowed = *VisualParameters.definitions(), "mode", "camera_mount", *_COMMON_PARAMETERS
        values = checked_parameters(parameters, "planar_odom", allowed)
        matrix = as_finite_array("camera_matrix", camera_matrix, 3, 3)
        self._camera = Pinhole.of(matrix)
        self._baseline = float(as_finite_array("baseline", baseline))
        if not np.allclose(matrix, self._camera.matrix) or min(matrix.diagonal()) <= 0:
            raise InputError("camera_matrix must be [[fx, 0, cx], [0, fy, cy], [0, 0, 1]]")
        if self._baseline > 0:
            check_baseline(self._baseline, "you give")
        cameras = CameraParameters.pick(values)
        self._input, self._output = _MotionInput(values), _PoseOutput(values)
        self._mode, self._mount = cameras.mode, camera_mount(cameras)
        self._pipeline = visual.VisualOdometry(VisualParameters.pick(values))
        self._normalise = ContrastNormaliser()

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
        """`wheels` is the base's wheel odometry pose, `gyro` the mean rad/s since the last call."""
        mode = "depth" if depth is not None else "mono" if right is None else "stereo"
        if self._mode not in ("auto", mode):
            raise InputError(f"the images given are those of mode {mode}, not {self._mode}")
        if right is not None and (depth is not None or self._baseline <= 0):
            raise InputError("a right image needs a baseline above zero, and no depth")
        left = self._to_grey("image", image)
        others = {"right": self._to_grey("right", right)} if right is not None else {}
        if depth is not None:
            others["depth"] = depth_in_metres(np.asarray(depth))
        for name, other in others.items():
            if other.shape != left.shape:
                raise InputError(f"{name} has the shape {other.shape}, and the image {left.shape}")
        now = self._input.readings(time, wheels, gyro)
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
        return self._output.result(self._pipeline.process(frame))

    def _to_grey(self, name: str, image: ArrayLike) -> Array:
        """Returns a copy, since callers reuse their buffers."""
        return as_grey(self._normalise(as_image(name, image))).copy()


class ScanOdometry:
    def __init__(self, **parameters: Any) -> None:
        allowed = *LidarParameters.definitions(), *_COMMON_PARAMETERS
        values = checked_parameters(parameters, "scan_registration", allowed)
        self._mount = parse_mount(MountParameters.pick(values).mount)
        self._input, self._output = _MotionInput(values), _PoseOutput(values)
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
        xyz = as_xyz("points", points)
        offsets = None if times is None else as_finite_array("times", times, len(xyz))
        if offsets is not None and np.abs(offsets).max(initial=0) > MAX_SWEEP_S:
            raise InputError("times must be the seconds after time")
        valid = np.isfinite(xyz).all(axis=1) & xyz.any(axis=1)
        now = self._input.readings(time, wheels, gyro)
        scan = Scan(
            stamp=now.stamp,
            T_base_sensor=self._mount,
            wheels=now.wheels,
            gyro=now.gyro,
            points=xyz[valid],
            times=None if offsets is None else offsets[valid],
        )
        try:
            return self._output.result(self._pipeline.process(scan))
        except InputError as error:  # a blind scanner must not end the caller's loop
            warn_throttled("skipped a scan: %s", error)
            return self._output.result(self._pipeline.skip(now))
