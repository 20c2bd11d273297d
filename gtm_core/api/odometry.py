"""Odometry, one frame at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.api.arguments import as_finite_array, as_image, checked_parameters
from gtm_core.api.inputs import MotionInput, ScanFeed
from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.io.formats.calibration import check_baseline
from gtm_core.io.sensors.contrast import ContrastNormaliser
from gtm_core.io.sensors.depth import depth_in_metres
from gtm_core.io.sensors.images import as_grey
from gtm_core.io.sensors.mounts import camera_mount
from gtm_core.pipelines.frames import CameraFrame, Pinhole
from gtm_core.pipelines.motion.base_motion import BaseMotion
from gtm_core.pipelines.pipeline import Estimate, State
from gtm_core.pipelines.scan import odometry as lidar
from gtm_core.pipelines.visual import odometry as visual
from gtm_core.settings.groups import (
    CameraParameters,
    LidarParameters,
    OdometryNodeParameters,
    VisualParameters,
)

_COMMON_PARAMETERS = "mount", "imu_mount", "covariance_scale"


@dataclass(frozen=True)
class OdometryResult:
    pose: Array  # T_first_current of the sensor
    state: State
    degraded: bool
    doubt: str  # why it is degraded
    covariance: Array  # of the pose: along, then about the first frame's axes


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
        self._input, self._output = MotionInput(values), _PoseOutput(values)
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
        self._feed = ScanFeed(lidar.ScanOdometry(LidarParameters.pick(values)), values)
        self._output = _PoseOutput(values)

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
        return self._output.result(self._feed.process(points, time, times, wheels, gyro))
