"""A linearised measurement of one step and of the calibration."""

from dataclasses import dataclass, replace

import numpy as np

from gtm_core.geometry import Array, adjoint, inverse, log
from gtm_core.pipelines.motion.calibration import Calibration

ROBUST_WIDTH = 5.0  # standard deviations at which a factor keeps a quarter of its weight


@dataclass(frozen=True)
class Factor:
    """If the step was `motion @ exp(error)`, `rows @ (error, calibration, 1)` is unit noise."""

    motion: Array  # T_previous_current
    rows: Array  # whitened: the Jacobians for the step and the calibration, then the residual
    metric: bool = True  # else its lengths are in the estimator's unit, and do not observe scale

    @classmethod
    def of(
        cls, motion: Array, axes: list[int], stds: Array, jacobian: Array, metric: bool = True
    ) -> "Factor":
        """Along these of the six axes, the error is `jacobian @ calibration` plus noise."""
        rows = np.column_stack([np.eye(6)[axes], -jacobian[axes], np.zeros(len(axes))])
        return cls(motion, rows / stds[:, None], metric)

    @property
    def jacobians(self) -> tuple[Array, Array]:
        """Of the residuals: for the step, and for the calibration."""
        return self.rows[:, :6], self.rows[:, 6:-1]

    def for_sensor(self, T_base_sensor: Array) -> "Factor":
        """A factor on the base's step, as one on the sensor's."""
        rows = np.column_stack([self.rows[:, :6] @ adjoint(T_base_sensor), self.rows[:, 6:]])
        return replace(self, motion=inverse(T_base_sensor) @ self.motion @ T_base_sensor, rows=rows)

    def reversed(self) -> "Factor":
        """The same, on the step back."""
        back = inverse(self.motion)
        rows = np.column_stack([-self.rows[:, :6] @ adjoint(back), self.rows[:, 6:]])
        return replace(self, motion=back, rows=rows)

    def residuals(self, motion: Array, calibration: Array) -> Array:
        return self.rows @ np.concatenate([log(inverse(self.motion) @ motion), calibration, [1]])

    def calibrate(self, prior: Calibration, motion: Array, covariance: Array) -> Calibration:
        """A Kalman update by a step that another sensor measured. An outlier changes nothing."""
        by_step, by_calibration = self.jacobians
        predicted = by_calibration @ prior.covariance @ by_calibration.T
        predicted = predicted + by_step @ covariance @ by_step.T
        information = np.linalg.inv(predicted + np.eye(len(self.rows)))
        innovation = self.residuals(motion, prior.mean)
        if innovation @ information @ innovation > ROBUST_WIDTH**2:
            return prior
        gain = prior.covariance @ by_calibration.T @ information
        posterior = prior.covariance - gain @ by_calibration @ prior.covariance
        return Calibration(prior.mean - gain @ innovation, (posterior + posterior.T) / 2)
