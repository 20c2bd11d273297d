"""A linearised measurement of one step and of the calibration."""

from dataclasses import dataclass

import numpy as np

from gtm_core.estimators.gauss_newton import invert_spd
from gtm_core.geometry import Array, adjoint, inverse, log
from gtm_core.pipelines.motion.calibration import SIZE, Calibration

ROBUST_WIDTH = 5.0  # standard deviations at which a factor keeps a quarter of its weight
_UNIT_ROWS = np.eye(6, 6 + SIZE + 1)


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
        rows = _UNIT_ROWS.take(axes, axis=0)
        rows[:, 6:-1] -= jacobian.take(axes, axis=0)
        return cls(motion, rows / stds[:, None], metric)

    @property
    def jacobians(self) -> tuple[Array, Array]:
        """Of the residuals: for the step, and for the calibration."""
        return self.rows[:, :6], self.rows[:, 6:-1]

    def for_sensor(self, T_base_sensor: Array) -> "Factor":
        """A factor on the base's step, as one on the sensor's."""
        motion = inverse(T_base_sensor) @ self.motion @ T_base_sensor
        return self._carried(motion, adjoint(T_base_sensor))

    def reversed(self) -> "Factor":
        """The same, on the step back."""
        back = inverse(self.motion)
        return self._carried(back, -adjoint(back))

    def _carried(self, motion: Array, to_own: Array) -> "Factor":
        rows = self.rows.copy()
        rows[:, :6] = self.rows[:, :6] @ to_own
        return Factor(motion, rows, self.metric)

    def residuals(self, motion: Array, calibration: Array) -> Array:
        return self.rows @ np.concatenate([log(inverse(self.motion) @ motion), calibration, [1]])

    def calibrate(self, prior: Calibration, motion: Array, covariance: Array) -> Calibration:
        """A Kalman update by a step that another sensor measured. An outlier changes nothing."""
        by_step, by_calibration = self.jacobians
        predicted = by_calibration @ prior.covariance @ by_calibration.T
        predicted = predicted + by_step @ covariance @ by_step.T
        information = invert_spd(predicted + np.eye(len(self.rows)))
        innovation = self.residuals(motion, prior.mean)
        if innovation @ information @ innovation > ROBUST_WIDTH**2:
            return prior
        gain = prior.covariance @ by_calibration.T @ information
        posterior = prior.covariance - gain @ by_calibration @ prior.covariance
        return Calibration(prior.mean - gain @ innovation, (posterior + posterior.T) / 2)
