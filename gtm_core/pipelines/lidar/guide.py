"""What wheels and a gyro say of a scanner's motion, in its own frame."""

from dataclasses import dataclass

import numpy as np

from gtm_core.geometry import Array, adjoint, exp, inverse, log
from gtm_core.pipelines.dead_reckoning import Travel
from gtm_core.pipelines.factors import Calibration
from gtm_core.pipelines.frames import Frame, Scan
from gtm_core.pipelines.unseen import blind_sensor_step
from gtm_core.pipelines.vehicle import coasting_spread

_CENTRED = 0.01  # seconds between the stamp and the middle of a sweep


@dataclass(frozen=True)
class Guide:
    """Whatever they do not measure is taken to keep the scanner's last twist."""

    mount: Array
    calibration: Calibration

    def step(self, start: Frame, end: Frame, twist: Array) -> Array:
        travel, twist = Travel.between(start, end), adjoint(self.mount) @ twist
        guess, spread = exp(twist * travel.seconds), coasting_spread(twist, travel.seconds)
        return (
            inverse(self.mount) @ travel.reckoned(guess, spread, self.calibration)[0] @ self.mount
        )

    def sweep_twist(self, scan: Scan, lag: float, twist: Array) -> Array | None:
        """The twist during a sweep whose middle is `lag` seconds after the stamp, if measured."""
        if scan.around is None or scan.times is None:
            return None
        start = scan if lag > _CENTRED else scan.around[0]
        end = scan if lag < -_CENTRED else scan.around[1]
        travel = Travel.between(start, end)
        return log(self.step(start, end, twist)) / travel.seconds if travel.factors() else None

    def taught(self, travel: Travel, motion: Array, covariance: Array) -> Calibration:
        """By a step that the scans measured."""
        calibration = self.calibration.aged(travel.seconds)
        for factor in travel.factors():
            calibration = calibration.given(factor.for_sensor(self.mount), motion, covariance)
        return calibration

    def narrowed(self, travel: Travel, covariance: Array) -> Array:
        """The covariance of a step whose open directions come from the wheels."""
        wheels = blind_sensor_step(travel, np.zeros(6), self.calibration, self.mount)[1]
        return covariance @ np.linalg.solve(covariance + wheels, wheels)
