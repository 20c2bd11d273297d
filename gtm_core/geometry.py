"""Rotations and 4 x 4 rigid transforms. `T_a_b` maps points of frame b into frame a.

Six-vectors and their covariances are ordered as in ROS: translation, then rotation.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


def skew(v: Array) -> Array:
    return np.array([[0.0, -v[2], v[1]], [v[2], 0.0, -v[0]], [-v[1], v[0], 0.0]])


def rotation_from_vector(vector: ArrayLike) -> Array:
    x, y, z = np.asarray(vector, dtype=float)
    angle = math.sqrt(x * x + y * y + z * z)
    scale = math.sin(angle / 2) / angle if angle else 0.5
    return rotation_from_quaternion([scale * x, scale * y, scale * z, math.cos(angle / 2)])


def levelling(up: Array) -> Array:
    """A transform that turns this unit vector into z."""
    across = np.cross(up, np.eye(3)[np.abs(up).argmin()])
    across /= np.linalg.norm(across)
    return transform([across, np.cross(up, across), up])


def rotation_vector(rotation: Array) -> Array:
    quaternion = quaternion_from_rotation(rotation)
    sine = float(np.linalg.norm(quaternion[:3]))
    return quaternion[:3] * (2 * math.atan2(sine, quaternion[3]) / sine if sine else 2.0)


def rotation_angle(rotation: Array) -> float:
    return float(np.linalg.norm(rotation_vector(rotation)))


# SciPy has these two, but importing it would add half a second to every command and node.
def rotation_from_quaternion(xyzw: ArrayLike) -> Array:
    quaternion = np.asarray(xyzw, dtype=float)
    cross = skew(quaternion[:3])
    return np.eye(3) + 2 * (quaternion[3] * cross + cross @ cross) / (quaternion @ quaternion)


def quaternion_from_rotation(rotation: Array) -> Array:
    """The unit quaternion (x, y, z, w), with w >= 0."""
    trace = np.trace(rotation)
    outer = np.empty((4, 4))  # 4 q q^T, whose largest row is the best conditioned
    outer[:3, :3] = rotation + rotation.T + (1 - trace) * np.eye(3)
    outer[3, :3] = outer[:3, 3] = (rotation - rotation.T)[(2, 0, 1), (1, 2, 0)]
    outer[3, 3] = 1 + trace
    row = outer[np.argmax(outer.diagonal())]
    return row / math.copysign(np.linalg.norm(row), row[3])


def transform(rotation: ArrayLike | None = None, translation: ArrayLike = (0, 0, 0)) -> Array:
    matrix = np.eye(4)
    if rotation is not None:
        matrix[:3, :3] = rotation
    matrix[:3, 3] = translation
    return matrix


def inverse(matrix: Array) -> Array:
    return transform(matrix[:3, :3].T, -matrix[:3, :3].T @ matrix[:3, 3])


def apply(matrix: Array, points: Array) -> Array:
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def orthonormalised(matrix: Array) -> Array:
    """The transform with the rounding of a long product removed from its rotation."""
    rotation = rotation_from_quaternion(quaternion_from_rotation(matrix[:3, :3]))
    return transform(rotation, matrix[:3, 3])


def adjoint(matrix: Array) -> Array:
    """For `T_a_b`, the 6 x 6 matrix that carries a small motion from frame b into frame a."""
    result = np.zeros((6, 6))
    result[:3, :3] = result[3:, 3:] = matrix[:3, :3]
    result[:3, 3:] = skew(matrix[:3, 3]) @ matrix[:3, :3]
    return result


def _screw_matrix(turn: Array) -> Array:
    angle, cross = float(np.linalg.norm(turn)), skew(turn)
    if angle < 1e-4:
        return np.eye(3) + cross / 2 + cross @ cross / 6
    first, second = (1 - math.cos(angle)) / angle**2, (angle - math.sin(angle)) / angle**3
    return np.eye(3) + first * cross + second * cross @ cross


def exp(twist: Array) -> Array:
    """The transform reached by following a constant twist for unit time."""
    return transform(rotation_from_vector(twist[3:]), _screw_matrix(twist[3:]) @ twist[:3])


def log(matrix: Array) -> Array:
    turn = rotation_vector(matrix[:3, :3])
    return np.concatenate([np.linalg.solve(_screw_matrix(turn), matrix[:3, 3]), turn])


def displacement(motion: Array, distance: float) -> float:
    """About how far a motion moves a point at this distance."""
    return float(np.linalg.norm(motion[:3, 3])) + distance * rotation_angle(motion[:3, :3])


def planar_transform(x: float, y: float, yaw: float) -> Array:
    cosine, sine = math.cos(yaw), math.sin(yaw)
    return np.array([[cosine, -sine, 0, x], [sine, cosine, 0, y], [0, 0, 1, 0], [0, 0, 0, 1.0]])


def planar_pose(matrix: Array) -> Array:
    """x, y and yaw."""
    yaw = math.atan2(matrix[1, 0] - matrix[0, 1], matrix[0, 0] + matrix[1, 1])
    return np.array([matrix[0, 3], matrix[1, 3], yaw])
