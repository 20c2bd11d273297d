"""Rotations and 4 x 4 rigid transforms. `T_a_b` maps points of frame b into frame a.

Six-vectors and their covariances are ordered as in ROS: translation, then rotation.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
_Floats = Sequence[float]
_Rows = Sequence[_Floats]
_IDENTITY = np.eye(4)
_SMALL_ANGLE = 1e-4  # radians, below which the Jacobian's coefficients no longer change


def skew(v: Array) -> Array:
    x, y, z = v.tolist()
    return np.array((0.0, -z, y, z, 0.0, -x, -y, x, 0.0)).reshape(3, 3)


def rotation_from_vector(vector: ArrayLike) -> Array:
    return np.array(_rotation_of_vector(*np.asarray(vector, dtype=float).tolist()))


def gravity_alignment(up: Array) -> Array:
    """A transform that rotates this unit vector onto z."""
    across = np.cross(up, np.eye(3)[np.abs(up).argmin()])
    across /= np.linalg.norm(across)
    return transform([across, np.cross(up, across), up])


def rotation_vector(rotation: Array) -> Array:
    return np.array(_rotation_vector(rotation.tolist()))


def rotation_angle(rotation: Array) -> float:
    return math.hypot(*_rotation_vector(rotation.tolist()))


def rotation_from_quaternion(xyzw: ArrayLike) -> Array:
    return np.array(_rotation(*np.asarray(xyzw, dtype=float).tolist()))


def quaternion_from_rotation(rotation: Array) -> Array:
    """The unit quaternion (x, y, z, w), with w >= 0."""
    return np.array(_quaternion(rotation.tolist()))


def transform(rotation: ArrayLike | None = None, translation: ArrayLike = (0, 0, 0)) -> Array:
    matrix = _IDENTITY.copy()
    if rotation is not None:
        matrix[:3, :3] = rotation
    matrix[:3, 3] = translation
    return matrix


def inverse(matrix: Array) -> Array:
    (a, b, c, x), (d, e, f, y), (g, h, i, z), _ = matrix.tolist()
    translation = -a * x - d * y - g * z, -b * x - e * y - h * z, -c * x - f * y - i * z
    return _transform(((a, d, g), (b, e, h), (c, f, i)), translation)


def apply(matrix: Array, points: Array) -> Array:
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def orthonormalised(matrix: Array) -> Array:
    """The transform with the rounding of a long product removed from its rotation."""
    rows = matrix.tolist()
    return _transform(_rotation(*_quaternion(rows)), _translation(rows))


def adjoint(matrix: Array) -> Array:
    """For `T_a_b`, the 6 x 6 matrix that carries a small motion from frame b into frame a."""
    result, rotation = np.zeros((6, 6)), matrix[:3, :3]
    result[:3, :3] = result[3:, 3:] = rotation
    result[:3, 3:] = skew(matrix[:3, 3]).dot(rotation)
    return result


def exp(twist: Array) -> Array:
    """The transform reached by following a constant twist for unit time."""
    values = twist.tolist()
    linear, angular = values[:3], values[3:]
    angle = max(math.hypot(*angular), _SMALL_ANGLE)
    coefficients = 2 * (math.sin(angle / 2) / angle) ** 2, (angle - math.sin(angle)) / angle**3
    translation = _left_jacobian_times(linear, angular, *coefficients)
    return _transform(_rotation_of_vector(*angular), translation)


def log(matrix: Array) -> Array:
    rotation = _rotation_vector(rows := matrix.tolist())
    angle = max(math.hypot(*rotation), _SMALL_ANGLE)
    quadratic = (1 - angle / 2 / math.tan(angle / 2)) / angle**2
    return np.array(_left_jacobian_times(_translation(rows), rotation, -0.5, quadratic) + rotation)


def displacement(motion: Array, distance: float) -> float:
    """About how far a motion moves a point at this distance."""
    rows = motion.tolist()
    return math.hypot(*_translation(rows)) + distance * math.hypot(*_rotation_vector(rows))


def planar_transform(x: float, y: float, yaw: float) -> Array:
    cosine, sine = math.cos(yaw), math.sin(yaw)
    return _transform(((cosine, -sine, 0.0), (sine, cosine, 0.0), (0.0, 0.0, 1.0)), (x, y, 0.0))


def planar_pose(matrix: Array) -> Array:
    """x, y and yaw."""
    (a, b, _, x), (c, d, _, y), *_ = matrix.tolist()
    return np.array([x, y, math.atan2(c - b, a + d)])


def median(values: Array) -> float:
    """Of finite numbers. numpy's own takes several times as long on a few hundred."""
    ordered = np.sort(values)
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


# These run a hundred times a frame, and plain floats are several times as fast as small arrays.
def _transform(rotation: _Rows, translation: _Floats) -> Array:
    (first, second, third), (x, y, z) = rotation, translation
    return np.array((*first, x, *second, y, *third, z, 0.0, 0.0, 0.0, 1.0)).reshape(4, 4)


def _translation(rows: _Rows) -> _Floats:
    return rows[0][3], rows[1][3], rows[2][3]


def _rotation(x: float, y: float, z: float, w: float) -> _Rows:
    s = 2 / (x * x + y * y + z * z + w * w or math.nan)
    return (
        (1 - s * (y * y + z * z), s * (x * y - z * w), s * (x * z + y * w)),
        (s * (x * y + z * w), 1 - s * (x * x + z * z), s * (y * z - x * w)),
        (s * (x * z - y * w), s * (y * z + x * w), 1 - s * (x * x + y * y)),
    )


def _rotation_of_vector(x: float, y: float, z: float) -> _Rows:
    angle = math.sqrt(x * x + y * y + z * z)
    scale = math.sin(angle / 2) / angle if angle else 0.5
    return _rotation(scale * x, scale * y, scale * z, math.cos(angle / 2))


def _quaternion(rows: _Rows) -> _Floats:
    (a, b, c), (d, e, f), (g, h, i) = rows[0][:3], rows[1][:3], rows[2][:3]
    # The row of 4 q q^T with the largest diagonal element is the best conditioned.
    if a + e + i >= max(a, e, i):
        x, y, z, w = h - f, c - g, d - b, 1 + a + e + i
    elif a >= max(e, i):
        x, y, z, w = 1 + a - e - i, b + d, c + g, h - f
    elif e >= i:
        x, y, z, w = b + d, 1 - a + e - i, f + h, c - g
    else:
        x, y, z, w = c + g, f + h, 1 - a - e + i, d - b
    norm = math.copysign(math.hypot(x, y, z, w), w)
    return x / norm, y / norm, z / norm, w / norm


def _rotation_vector(rows: _Rows) -> tuple[float, float, float]:
    x, y, z, w = _quaternion(rows)
    sine = math.hypot(x, y, z)
    scale = 2 * math.atan2(sine, w) / sine if sine else 2.0
    return scale * x, scale * y, scale * z


def _left_jacobian_times(
    vector: _Floats, rotation: _Floats, linear: float, quadratic: float
) -> tuple[float, float, float]:
    """`(I + linear K + quadratic K²) vector`: the form of SO(3)'s left Jacobian and its inverse."""
    (x, y, z), (a, b, c) = vector, rotation
    u, v, w = b * z - c * y, c * x - a * z, a * y - b * x
    return (
        x + linear * u + quadratic * (b * w - c * v),
        y + linear * v + quadratic * (c * u - a * w),
        z + linear * w + quadratic * (a * v - b * u),
    )
