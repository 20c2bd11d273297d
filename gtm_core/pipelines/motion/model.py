"""The one predictor of motion, for cameras and scanners."""

from dataclasses import dataclass

import numpy as np

from gtm_core.estimators.gauss_newton import invert_spd
from gtm_core.geometry import Array, adjoint, exp, inverse, transform
from gtm_core.pipelines.motion.calibration import Calibration
from gtm_core.pipelines.motion.noise import correlated_steps
from gtm_core.pipelines.motion.odometry_delta import OdometryDelta
from gtm_core.pipelines.motion.vehicle import constant_velocity_stds

# Late or skipped encoder readings cancel out over time, but put one step's yaw off by this much.
_WHEEL_YAW_JITTER_RAD = 0.05


@dataclass(frozen=True)
class MotionModel:
    """Propagates the pose with wheel and gyro increments, and at constant velocity without them.

    Twists, steps and covariances are in the sensor's frame, unless a method's name says otherwise.
    """

    mount: Array  # T_base_sensor
    calibration: Calibration

    def predict(self, delta: OdometryDelta, twist: Array) -> Array:
        """The most likely step, given the last known twist."""
        return self._to_sensor(self.predict_base(delta, adjoint(self.mount) @ twist))

    def predict_with_covariance(self, delta: OdometryDelta, twist: Array) -> tuple[Array, Array]:
        motion, covariance = self._predict_base(delta, adjoint(self.mount) @ twist)
        to_sensor = adjoint(inverse(self.mount))
        if delta.gyro is None:
            covariance[5, 5] += _WHEEL_YAW_JITTER_RAD**2
        return self._to_sensor(motion), to_sensor @ covariance @ to_sensor.T

    def predict_base(self, delta: OdometryDelta, twist: Array) -> Array:
        return self._predict_base(delta, twist)[0]

    def dead_reckon(self, delta: OdometryDelta, twist: Array) -> tuple[Array, Array]:
        """The step to publish while the camera or scanner is lost, and its covariance.

        Without wheels the base is left where it was, and the covariance covers where it may be.
        """
        twist, seconds = adjoint(self.mount) @ twist, delta.seconds
        stds = constant_velocity_stds(twist, seconds)
        if delta.wheels is None:
            distance, angle = np.hypot(*twist[:2]) * seconds, abs(twist[5]) * seconds
            stds += distance, distance, 0, 0, 0, angle
            motion, covariance = self._fuse(delta, np.eye(4), stds)
            motion = transform(motion[:3, :3])
        else:
            motion, covariance = self._fuse(delta, delta.wheels, stds)
            # The wheels' errors are biases. Bumps, which they do not feel, average out.
            inflation = np.sqrt(correlated_steps(seconds)) ** np.array([1, 1, 0, -1, -1, 1])
            covariance = covariance * np.outer(inflation, inflation)
        to_sensor = adjoint(inverse(self.mount))
        return self._to_sensor(motion), to_sensor @ covariance @ to_sensor.T

    def calibrate(self, delta: OdometryDelta, motion: Array, covariance: Array) -> Calibration:
        """The calibration, updated by a step that the camera or scanner measured."""
        calibration = self.calibration.propagated(delta.seconds)
        for factor in delta.factors():
            calibration = factor.for_sensor(self.mount).calibrate(calibration, motion, covariance)
        return calibration

    def _predict_base(self, delta: OdometryDelta, twist: Array) -> tuple[Array, Array]:
        stds = constant_velocity_stds(twist, delta.seconds)
        return self._fuse(delta, exp(twist * delta.seconds), stds)

    def _fuse(self, delta: OdometryDelta, prior: Array, stds: Array) -> tuple[Array, Array]:
        """One Gauss-Newton step over the increments and a prior on the base's step."""
        factors = delta.factors()
        if not factors:
            return prior, np.diag(stds**2)
        guess = prior if delta.wheels is None else delta.wheels
        information, gradient = np.diag(stds**-2.0), np.zeros(6)
        for factor in factors:
            by_step, by_calibration = factor.jacobians
            noise = by_calibration @ self.calibration.covariance @ by_calibration.T
            weighted = by_step.T @ invert_spd(np.eye(len(noise)) + noise)
            information += weighted @ by_step
            gradient += weighted @ factor.residuals(guess, self.calibration.mean)
        covariance = invert_spd(information)
        return guess @ exp(covariance @ -gradient), covariance

    def _to_sensor(self, motion: Array) -> Array:
        return inverse(self.mount) @ motion @ self.mount
