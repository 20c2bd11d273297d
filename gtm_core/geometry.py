"""Rotations and 4 x 4 rigid transforms. `T_a_b` maps points of frame b into frame a.

Six-vectors and their covariances are ordered as in ROS: translation, then rotation.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
_IDENTITY = np.eye(4)
_SMALL_ANGLE = 1e-4  # radians, below which the Jacobian's coefficients no longer change


def skew(v: Array) -> Array:
    x, y, z = v
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def rotation_from_vector(vector: ArrayLike) -> Array:
    x, y, z = np.asarray(vector, dtype=float).tolist()
    angle = math.sqrt(x * x + y * y + z * z)
    scale = math.sin(angle / 2) / angle if angle else 0.5
    return rotation_from_quaternion([scale * x, scale * y, scale * z, math.cos(angle / 2)])


def gravity_alignment(up: Array) -> Array:
    """A transform that rotates this unit vector onto z."""
    across = np.cross(up, np.eye(3)[np.abs(up).argmin()])
    across /= np.linalg.norm(across)
    return transform([across, np.cross(up, across), up])


def rotation_vector(rotation: Array) -> Array:
    x, y, z, w = quaternion_from_rotation(rotation).tolist()
    sine = math.hypot(x, y, z)
    return np.array([x, y, z]) * (2 * math.atan2(sine, w) / sine if sine else 2.0)


def rotation_angle(rotation: Array) -> float:
    return math.hypot(*rotation_vector(rotation))


# SciPy has these two, but importing it would add half a second to every command and node.
# They run dozens of times a frame, and plain floats are several times as fast as small arrays.
def rotation_from_quaternion(xyzw: ArrayLike) -> Array:
    x, y, z, w = np.asarray(xyzw, dtype=float).tolist()
    s = 2 / (x * x + y * y + z * z + w * w or math.nan)
    return np.array(
        [
            [1 - s * (y * y + z * z), s * (x * y - z * w), s * (x * z + y * w)],
            [s * (x * y + z * w), 1 - s * (x * x + z * z), s * (y * z - x * w)],
            [s * (x * z - y * w), s * (y * z + x * w), 1 - s * (x * x + y * y)],
        ]
    )


def quaternion_from_rotation(rotation: Array) -> Array:
    """The unit quaternion (x, y, z, w), with w >= 0."""
    (a, b, c), (d, e, f), (g, h, i) = rotation.tolist()
    outer = (  # 4 q q^T, whose largest row is the best conditioned
        (1 + a - e - i, b + d, c + g, h - f),
        (b + d, 1 - a + e - i, f + h, c - g),
        (c + g, f + h, 1 - a - e + i, d - b),
        (h - f, c - g, d - b, 1 + a + e + i),
    )
    row = outer[max(range(4), key=lambda k: outer[k][k])]
    return np.array(row) / math.copysign(math.hypot(*row), row[3])


def transform(rotation: ArrayLike | None = None, translation: ArrayLike = (0, 0, 0)) -> Array:
    matrix = _IDENTITY.copy()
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


def _left_jacobian_times(vector: Array, rotation: Array, linear: float, quadratic: float) -> Array:
    """`(I + linear K + quadratic K²) vector`: the form of SO(3)'s left Jacobian and its inverse."""
    cross = skew(rotation)
    across = cross @ vector
    return vector + linear * across + quadratic * (cross @ across)


def exp(twist: Array) -> Array:
    """The transform reached by following a constant twist for unit time."""
    angle = max(math.hypot(*twist[3:]), _SMALL_ANGLE)
    coefficients = 2 * (math.sin(angle / 2) / angle) ** 2, (angle - math.sin(angle)) / angle**3
    translation = _left_jacobian_times(twist[:3], twist[3:], *coefficients)
    return transform(rotation_from_vector(twist[3:]), translation)


def log(matrix: Array) -> Array:
    rotation = rotation_vector(matrix[:3, :3])
    angle = max(math.hypot(*rotation), _SMALL_ANGLE)
    quadratic = (1 - angle / 2 / math.tan(angle / 2)) / angle**2
    translation = _left_jacobian_times(matrix[:3, 3], rotation, -0.5, quadratic)
    return np.concatenate([translation, rotation])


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


def median(values: Array) -> float:
    """Of finite numbers. numpy's own takes several times as long on a few hundred."""
    ordered = np.sort(values)
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2
