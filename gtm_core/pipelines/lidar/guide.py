"""What wheels and a gyro say of a scanner's motion, in its own frame."""

from dataclasses import dataclass

import numpy as np

from gtm_core.geometry import Array, log
from gtm_core.pipelines.frames import Frame, Scan
from gtm_core.pipelines.motion.calibration import Calibration
from gtm_core.pipelines.motion.model import MotionModel
from gtm_core.pipelines.motion.odometry_delta import OdometryDelta

_CENTRED = 0.01  # seconds between the stamp and the middle of a sweep


@dataclass(frozen=True)
class Guide:
    """Whatever they do not measure is taken to keep the scanner's last twist."""

    mount: Array
    calibration: Calibration

    def step(self, start: Frame, end: Frame, twist: Array) -> Array:
        return MotionModel(self.mount, self.calibration).predict(
            OdometryDelta.between(start, end), twist
        )

    def sweep_twist(self, scan: Scan, lag: float, twist: Array) -> Array | None:
        """The twist during a sweep whose middle is `lag` seconds after the stamp, if measured."""
        if scan.around is None or scan.times is None:
            return None
        start = scan if lag > _CENTRED else scan.around[0]
        end = scan if lag < -_CENTRED else scan.around[1]
        travel = OdometryDelta.between(start, end)
        return log(self.step(start, end, twist)) / travel.seconds if travel.factors() else None

    def taught(self, travel: OdometryDelta, motion: Array, covariance: Array) -> Calibration:
        """By a step that the scans measured."""
        return MotionModel(self.mount, self.calibration).calibrate(travel, motion, covariance)

    def narrowed(self, travel: OdometryDelta, covariance: Array) -> Array:
        """The covariance of a step whose open directions come from the wheels."""
        wheels = MotionModel(self.mount, self.calibration).dead_reckon(travel, np.zeros(6))[1]
        return covariance @ np.linalg.solve(covariance + wheels, wheels)
