"""The sensor's estimates as the pose and twist of the robot's base (REP 103 and 105)."""

from dataclasses import dataclass

import numpy as np

from gtm_core.geometry import Array, adjoint, inverse, transform
from gtm_core.pipelines.pipeline import Motion

_MAX_VARIANCE = 5000.0  # RTAB-Map takes 9999 to mean "lost", and starts a new map


@dataclass(frozen=True)
class BaseState:
    pose: Array  # T_odom_child
    pose_covariance: Array  # along and about the odom frame's axes
    twist: Array  # in the child frame
    twist_covariance: Array


class BaseMotion:
    """While the mount is unknown, the child frame is the sensor's own."""

    def __init__(self, default_mount: Array, covariance_scale: float = 1.0) -> None:
        self.covariance_scale, self.twist_covariance_seconds = covariance_scale, 0.0
        self._mount = default_mount
        self._base: str | None = None
        self._sensor_pose = np.eye(4)
        self.set_pose(np.eye(4), np.zeros((6, 6)))

    @property
    def T_odom_sensor(self) -> Array:
        return self._T_odom_first @ self._sensor_pose

    def set_pose(self, T_odom_base: Array, covariance: Array) -> None:
        """Put the base here now. Later poses carry on from it."""
        self._anchor = T_odom_base, self._sensor_pose
        to_sensor = adjoint(inverse(self._mount)) @ _rotation_adjoint(T_odom_base).T
        self._covariance = to_sensor @ covariance @ to_sensor.T
        self._T_odom_first = T_odom_base @ self._mount @ inverse(self._sensor_pose)

    def change_sensor(self) -> None:
        """The next poses are another sensor's, and carry on from where the base is."""
        self._anchor, self._base = (
            (self.T_odom_sensor @ inverse(self._mount), self._sensor_pose),
            None,
        )

    def update(
        self, sensor_pose: Array, motion: Motion, T_base_sensor: Array | None, base: str = ""
    ) -> BaseState:
        """`base` names the frame that the mount is in. A new one is put where the old one began."""
        if T_base_sensor is not None:
            if base != self._base:
                self._T_odom_first = self._anchor[0] @ T_base_sensor @ inverse(self._anchor[1])
            self._mount, self._base = T_base_sensor, base
        propagation = adjoint(inverse(sensor_pose) @ self._sensor_pose)
        self._covariance = (
            propagation @ self._covariance @ propagation.T
            + self.covariance_scale * motion.step_covariance
        )
        self._sensor_pose = sensor_pose

        T_child_sensor = np.eye(4) if T_base_sensor is None else T_base_sensor
        pose = self.T_odom_sensor @ inverse(T_child_sensor)
        to_child = adjoint(T_child_sensor)
        to_odom = _rotation_adjoint(pose) @ to_child
        return BaseState(
            pose,
            _bounded_covariance(to_odom, self._covariance),
            to_child @ motion.twist,
            _bounded_covariance(to_child, self.covariance_scale * self._twist_covariance(motion)),
        )

    def _twist_covariance(self, motion: Motion) -> Array:
        if not self.twist_covariance_seconds:
            return motion.twist_covariance
        return motion.step_covariance * max(self.twist_covariance_seconds / motion.seconds, 1)


def _rotation_adjoint(pose: Array) -> Array:
    return adjoint(transform(pose[:3, :3]))


def _bounded_covariance(matrix: Array, covariance: Array) -> Array:
    result = matrix @ covariance @ matrix.T
    shrink = np.sqrt(np.minimum(1, _MAX_VARIANCE / result.diagonal()))
    return (result + result.T) / 2 * np.outer(shrink, shrink)
