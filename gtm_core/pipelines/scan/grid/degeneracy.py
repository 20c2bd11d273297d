"""Which directions of a planar pose a scan constrains.

Noisy normals give a corridor some information along its length, so eigenvalues are no test. Only
points that face the way that a direction moves them count.
"""

import math

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.scan.prior import is_one_object
from gtm_core.runtime.jit import jit

# A direction is weak if it is a translation that only one object constrains.
CONSTRAINED, WEAK, DEGENERATE = 0, 1, 2
_MIN_POINTS = 4
_MIN_COSINE = 0.6  # between a point's normal and its motion
_MIN_OTHERS_COSINE = 0.35  # the same for the points that back up an object
_MIN_RELATIVE_MOTION = 0.5  # of a point, to the mean; the centre of a rotation says nothing
_MAX_WEAK_ROTATION = 0.3  # of a unit direction
_MAX_TANGENT_COSINE = 0.95
_MAX_STRAIGHT_M = 0.5
_MAX_BULGE_M = 0.03
_JACOBI_ROTATIONS = 15


@jit
def classify_directions(
    jacobian: Array, offsets: Array, inliers: Array, lever: float
) -> tuple[Array, Array]:
    """The principal directions as columns, and the kind of each."""
    scatter = np.zeros((3, 3))
    for i in inliers:
        for j in range(3):
            for k in range(3):
                scatter[j, k] += jacobian[i, j] * jacobian[i, k]
    axes, kinds = _eigenvectors(scatter), np.zeros(3, np.int64)
    tangents = _tangents(offsets)
    motions, backing = np.empty(len(inliers)), np.empty((len(inliers), 2))
    for k in range(3):
        x, y, yaw, mean = axes[0, k], axes[1, k], axes[2, k], 0.0
        for n, i in enumerate(inliers):
            dx, dy = x - yaw * offsets[i, 1] / lever, y + yaw * offsets[i, 0] / lever
            motions[n] = math.sqrt(dx * dx + dy * dy)
            mean += motions[n] / len(inliers)
        facing = count = 0
        for n, i in enumerate(inliers):
            along_normal = abs(jacobian[i, 0] * x + jacobian[i, 1] * y + jacobian[i, 2] * yaw)
            cosine = along_normal / max(motions[n], _MIN_RELATIVE_MOTION * mean)
            # A wall's points get paired with a face that meets it, but cannot hold what that does.
            if abs(tangents[i, 0] * x + tangents[i, 1] * y) > _MAX_TANGENT_COSINE:
                continue
            backing[count, 0], backing[count, 1] = offsets[i, 0], offsets[i, 1]
            facing += cosine > _MIN_COSINE
            count += cosine > _MIN_OTHERS_COSINE
        if facing < _MIN_POINTS:
            kinds[k] = DEGENERATE
        elif abs(yaw) < _MAX_WEAK_ROTATION and is_one_object(backing[:count], _MIN_POINTS):
            kinds[k] = WEAK
    return axes, kinds


@jit
def _tangents(points: Array) -> Array:
    """Unit vectors along the scan where five points in beam order are straight, and else zero."""
    result = np.zeros_like(points)
    for i in range(2, len(points) - 2):
        x, y = points[i + 2, 0] - points[i - 2, 0], points[i + 2, 1] - points[i - 2, 1]
        length, bulge = math.sqrt(x * x + y * y), 0.0
        for j in range(i - 1, i + 2):
            across = x * (points[j, 1] - points[i - 2, 1]) - y * (points[j, 0] - points[i - 2, 0])
            bulge = max(bulge, abs(across) / length)
        if length < _MAX_STRAIGHT_M and bulge < _MAX_BULGE_M:
            result[i, 0], result[i, 1] = x / length, y / length
    return result


@jit
def _eigenvectors(matrix: Array) -> Array:
    """Of a symmetric 3 x 3 matrix, which Jacobi's method overwrites. LAPACK would need SciPy."""
    vectors = np.eye(3)
    for count in range(_JACOBI_ROTATIONS):
        p, q = count % 3, (count + 1) % 3
        angle = 0.0
        if matrix[p, q]:
            angle = math.atan(2 * matrix[p, q] / (matrix[q, q] - matrix[p, p])) / 2
        cosine, sine = math.cos(angle), math.sin(angle)
        for rotated, is_rows in (matrix, True), (matrix, False), (vectors, False):
            for k in range(3):
                first, second = ((p, k), (q, k)) if is_rows else ((k, p), (k, q))
                a, b = rotated[first], rotated[second]
                rotated[first], rotated[second] = cosine * a - sine * b, sine * a + cosine * b
    return vectors
