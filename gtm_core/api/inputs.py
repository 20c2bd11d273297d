"""Turns what a caller gives for one frame into what the pipelines take."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.api.arguments import as_finite_array, as_pose, as_xyz
from gtm_core.errors import InputError, WrongSensorError
from gtm_core.geometry import rotation_from_vector, transform
from gtm_core.io.formats.points import MAX_SWEEP_S
from gtm_core.io.sensors.mounts import parse_mount
from gtm_core.pipelines.frames import SECOND, Frame, Reading, Scan
from gtm_core.pipelines.pipeline import Estimate, Pipeline
from gtm_core.runtime.log import warn_throttled
from gtm_core.settings.groups import MountParameters

_MAX_TIME_S = 1e11  # a larger time is in another unit


class MotionInput:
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


class ScanFeed:
    """Gives a caller's scans to a pipeline."""

    def __init__(self, pipeline: Pipeline[Scan], values: dict[str, Any]) -> None:
        self._pipeline, self._motion = pipeline, MotionInput(values)
        self._mount = parse_mount(MountParameters.pick(values).mount)

    def process(
        self,
        points: ArrayLike,
        time: float,
        times: ArrayLike | None,
        wheels: ArrayLike | None,
        gyro: ArrayLike | None,
    ) -> Estimate:
        xyz = as_xyz("points", points)
        offsets = None if times is None else as_finite_array("times", times, len(xyz))
        if offsets is not None and np.abs(offsets).max(initial=0) > MAX_SWEEP_S:
            raise InputError("times must be the seconds after time")
        valid = np.isfinite(xyz).all(axis=1) & xyz.any(axis=1)
        now = self._motion.readings(time, wheels, gyro)
        scan = Scan(
            stamp=now.stamp,
            T_base_sensor=self._mount,
            wheels=now.wheels,
            gyro=now.gyro,
            points=xyz[valid],
            times=None if offsets is None else offsets[valid],
        )
        try:
            return self._pipeline.process(scan)
        except WrongSensorError:
            raise
        except InputError as error:  # a blind scanner must not end the caller's loop
            warn_throttled("skipped a scan: %s", error)
            return self._pipeline.skip(now)
