"""Small dense linear algebra for the compiled refinements, without LAPACK's call overhead."""

import math

import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import fast_jit, jit


@fast_jit
def normal_equations(rows: Array, weights: Array) -> Array:
    """`rows diag(weights) rows^T`. With the residuals as last row, its last column is J^T W r."""
    size = rows.shape[0]
    result = np.empty((size, size))
    for a in range(size):
        for b in range(a + 1):
            total = 0.0
            for i in range(len(weights)):
                total += weights[i] * rows[a, i] * rows[b, i]
            result[a, b] = result[b, a] = total
    return result


@jit
def gauss_newton_step(system: Array) -> Array:
    """The Gauss-Newton step from `normal_equations`, damped to zero in unconstrained directions."""
    size = system.shape[0] - 1
    work, step = system.copy(), np.zeros(size)
    for a in range(size):
        work[a, a] += 1e-9 * system[a, a] + 1e-30
        for b in range(a + 1, size):
            factor = work[b, a] / work[a, a]
            for c in range(a, size + 1):
                work[b, c] -= factor * work[a, c]
    for a in range(size - 1, -1, -1):
        total = -work[a, size]
        for b in range(a + 1, size):
            total -= work[a, b] * step[b]
        step[a] = total / work[a, a]
    return step


@jit
def invert_spd(matrix: Array) -> Array:
    """The inverse of a positive definite matrix."""
    result, size = matrix.copy(), len(matrix)
    for a in range(size):
        scale, result[a, a] = 1 / max(result[a, a], 1e-15 * matrix[a, a]), 1.0
        for c in range(size):
            result[a, c] *= scale
        for b in range(size):
            if b != a:
                factor, result[b, a] = result[b, a], 0.0
                for c in range(size):
                    result[b, c] -= factor * result[a, c]
    return result


@jit
def rotate_in_place(matrix: Array, x: float, y: float, z: float) -> None:
    """Rotates the columns of the matrix's first three rows by a rotation vector, in place."""
    angle = math.sqrt(x * x + y * y + z * z) + 1e-30
    sine, cosine = math.sin(angle), math.cos(angle)
    x, y, z = x / angle, y / angle, z / angle
    for column in range(matrix.shape[1]):
        a, b, c = matrix[0, column], matrix[1, column], matrix[2, column]
        along = (x * a + y * b + z * c) * (1 - cosine)
        matrix[0, column] = a * cosine + (y * c - z * b) * sine + x * along
        matrix[1, column] = b * cosine + (z * a - x * c) * sine + y * along
        matrix[2, column] = c * cosine + (x * b - y * a) * sine + z * along


@jit
def product(left: Array, right: Array) -> Array:
    """Of two small matrices. In compiled code, `@` would need SciPy's BLAS."""
    result = np.zeros((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            for j in range(right.shape[1]):
                result[i, j] += left[i, k] * right[k, j]
    return result
