"""Two-view geometry on normalised image points: the Sampson error, its minimum, and depths.

`points` is 4 x N: x and y in the source view, then x and y in the target view.
"""

import math
from dataclasses import dataclass

import numpy as np

from gtm_core.estimators.gauss_newton import gauss_newton_step, normal_equations, rotate_in_place
from gtm_core.geometry import Array
from gtm_core.runtime.jit import borrowing_jit, fast_jit, helper, jit

MAX_KERNEL_WIDTH = 0.02  # of the Tukey kernel: 14 px at a focal length of 700
_MIN_KERNEL_WIDTH = 1e-3  # 0.7 px
_KERNEL_WIDTH_SIGMAS = 3.2
_MAX_LEVERAGE_RATIO = 2.0  # times the mean of the capped leverages
_FIRST_CAP_UPDATES = 7  # before the first step, so that the cap on the leverage has settled
_MAX_ITERATIONS = 40
_MAX_STEP_RAD = 0.3  # of the translation's direction, like the next two
_ANNEALING_STEP_RAD = 0.03  # the kernel narrows only after a shorter step
_CONVERGED_STEP_RAD = 5e-4
_FULL_VOTE_RAD = 3e-3  # a match with less parallax has less weight in the cheirality vote


@dataclass(frozen=True)
class TwoViewFit:
    rotation: Array
    basis: Array  # columns: two tangents of the unit translation, and the translation
    errors: Array  # Sampson errors, or the planar residuals if not refined
    inliers: Array
    kernel_width: float  # of the final robust kernel
    parallax: Array
    inverse_depths: Array

    @property
    def translation(self) -> Array:
        return self.basis[:, 2].copy()


@helper
def rotated_ray(rotation: Array, x: float, y: float) -> tuple[float, float, float]:
    return (
        rotation[0, 0] * x + rotation[0, 1] * y + rotation[0, 2],
        rotation[1, 0] * x + rotation[1, 1] * y + rotation[1, 2],
        rotation[2, 0] * x + rotation[2, 1] * y + rotation[2, 2],
    )


@fast_jit
def sampson(points: Array, rotation: Array, basis: Array, rows: Array) -> None:
    """Writes the Sampson errors to `rows[5]`, and their Jacobian to the rows before it.

    The columns of `basis` are two tangents of the unit translation, and the translation. The
    variables are a rotation in the target view, and steps of the translation along the tangents.
    """
    (r00, r01, r02), (r10, r11, r12), (r20, r21, r22) = rotation[0], rotation[1], rotation[2]
    (ax, bx, tx), (ay, by, ty), (az, bz, tz) = basis[0], basis[1], basis[2]
    for i in range(points.shape[1]):
        x0, y0, x1, y1 = points[0, i], points[1, i], points[2, i], points[3, i]
        px, py, pz = r00 * x0 + r01 * y0 + r02, r10 * x0 + r11 * y0 + r12, r20 * x0 + r21 * y0 + r22
        nx, ny, nz = y1 * tz - ty, tx - x1 * tz, x1 * ty - y1 * tx
        gx0, gy0 = r00 * nx + r10 * ny + r20 * nz, r01 * nx + r11 * ny + r21 * nz
        gx1, gy1 = ty * pz - tz * py, tz * px - tx * pz
        scale = 1 / math.sqrt(gx0 * gx0 + gy0 * gy0 + gx1 * gx1 + gy1 * gy1 + 1e-18)
        error = (px * nx + py * ny + pz * nz) * scale
        # Differentiating at the corrected points accounts for the change of `scale`.
        correction = error * scale
        dx, dy = correction * gx0, correction * gy0
        x1, y1 = x1 - correction * gx1, y1 - correction * gy1
        px, py, pz = px - r00 * dx - r01 * dy, py - r10 * dx - r11 * dy, pz - r20 * dx - r21 * dy
        nx, ny, nz = y1 * tz - ty, tx - x1 * tz, x1 * ty - y1 * tx
        mx, my, mz = py - pz * y1, pz * x1 - px, px * y1 - py * x1
        rows[0, i] = (py * nz - pz * ny) * scale
        rows[1, i] = (pz * nx - px * nz) * scale
        rows[2, i] = (px * ny - py * nx) * scale
        rows[3, i] = (mx * ax + my * ay + mz * az) * scale
        rows[4, i] = (mx * bx + my * by + mz * bz) * scale
        rows[5, i] = error


@helper
def _update_weights(rows: Array, width: float, cap: float, weights: Array) -> tuple[float, float]:
    """Tukey weights, capped where one match's leverage would dominate the translation.

    Returns the next cap on the leverage, and the weighted RMS error.
    """
    weight_sum, leverages, squares = 1e-30, 0.0, 0.0
    inverse = 1 / (width * width)
    for i in range(len(weights)):
        square = rows[5, i] ** 2
        weight = max(1 - square * inverse, 0.0) ** 2
        leverage = rows[3, i] ** 2 + rows[4, i] ** 2 + 1e-30
        weights[i] = weight * min(1.0, cap / leverage)
        weight_sum += weight
        leverages += weight * min(leverage, cap)
        squares += weight * square
    return _MAX_LEVERAGE_RATIO * leverages / weight_sum, math.sqrt(squares / weight_sum)


@jit
def refine(points: Array, rotation: Array, basis: Array) -> tuple[Array, Array, Array, float]:
    """Minimises the robust Sampson error, narrowing the kernel as the fit improves.

    Returns the rotation, the basis, the errors, and the final kernel width.
    """
    rotation, basis = rotation.copy(), basis.copy()
    rows, weights = np.empty((6, points.shape[1])), np.empty(points.shape[1])
    width, cap, rms, length = MAX_KERNEL_WIDTH, 1.0, 0.0, 0.0
    # Each kernel is called in one place, as it is compiled again for every call.
    for iteration in range(_MAX_ITERATIONS + 1):
        sampson(points, rotation, basis, rows)
        if iteration:
            target = max(_MIN_KERNEL_WIDTH, min(_KERNEL_WIDTH_SIGMAS * rms, width))
            if length < _CONVERGED_STEP_RAD and target > 0.95 * width:
                break
            if length < _ANNEALING_STEP_RAD:
                width = max(target, 0.5 * width)
        if iteration == _MAX_ITERATIONS:
            break
        for _ in range(1 if iteration else _FIRST_CAP_UPDATES):
            cap, rms = _update_weights(rows, width, cap, weights)
        step = gauss_newton_step(normal_equations(rows, weights))
        length = math.sqrt(step[3] ** 2 + step[4] ** 2)
        shrink = min(1.0, _MAX_STEP_RAD / (length + 1e-30))
        a, b = step[3] * shrink, step[4] * shrink
        rotate_in_place(rotation, step[0] * shrink, step[1] * shrink, step[2] * shrink)
        x, y = a * basis[0, 1] - b * basis[0, 0], a * basis[1, 1] - b * basis[1, 0]
        rotate_in_place(basis, x, y, a * basis[2, 1] - b * basis[2, 0])
    return rotation, basis, rows[5], width


@fast_jit
def parallax(points: Array, rotation: Array, translation: Array) -> Array:
    """Per match: the signed angle that it moved along its epipolar line, and its inverse depth.

    Both are positive for a point in front of the cameras. The depth is the source view's, in
    lengths of the translation.
    """
    (r00, r01, r02), (r10, r11, r12), (r20, r21, r22) = rotation[0], rotation[1], rotation[2]
    tx, ty, tz = translation[0], translation[1], translation[2]
    result = np.empty((2, points.shape[1]))
    for i in range(points.shape[1]):
        x0, y0, x1, y1 = points[0, i], points[1, i], points[2, i], points[3, i]
        px, py, pz = r00 * x0 + r01 * y0 + r02, r10 * x0 + r11 * y0 + r12, r20 * x0 + r21 * y0 + r22
        nx, ny, nz = y1 * tz - ty, tx - x1 * tz, x1 * ty - y1 * tx
        along = (py - pz * y1) * nx + (pz * x1 - px) * ny + (px * y1 - py * x1) * nz
        normal = nx * nx + ny * ny + nz * nz + 1e-18
        result[0, i] = along / math.sqrt(normal * (x0 * x0 + y0 * y0 + 1) * (x1 * x1 + y1 * y1 + 1))
        result[1, i] = along / normal
    return result


@borrowing_jit
def resolve_twisted_pair(
    points: Array, rotation: Array, basis: Array, errors: Array, width: float
) -> None:
    """Replaces the rotation by the other of its pair, if it puts the points behind one camera.

    With the right rotation, both rays of a match leave the baseline on the same side.
    """
    tx, ty, tz, votes = basis[0, 2], basis[1, 2], basis[2, 2], 0
    for i in range(points.shape[1]):
        x, y, z = rotated_ray(rotation, points[0, i], points[1, i])
        along = (tx * x + ty * y + tz * z) * (tx * points[2, i] + ty * points[3, i] + tz)
        same_side = x * points[2, i] + y * points[3, i] + z > along
        votes += (abs(errors[i]) < width) * (2 * same_side - 1)
    if votes < 0:
        rotate_in_place(rotation, math.pi * tx, math.pi * ty, math.pi * tz)


@fast_jit
def resolve_translation_sign(
    basis: Array, depths: Array, errors: Array, width: float, min_parallax: float, inliers: Array
) -> None:
    """Negates the basis and the result of `parallax`, if the points lie behind the cameras.

    Then marks the inliers.
    """
    vote = 0.0
    for i in range(len(errors)):
        vote += (abs(errors[i]) < width) * min(max(depths[0, i], -_FULL_VOTE_RAD), _FULL_VOTE_RAD)
    sign = -1.0 if vote < 0 else 1.0
    for i in range(9):
        basis[i // 3, i % 3] *= sign
    for i in range(len(errors)):
        depths[0, i], depths[1, i] = sign * depths[0, i], sign * depths[1, i]
        inliers[i] = (abs(errors[i]) < width) & (depths[0, i] > min_parallax)


@jit
def count_pure_rotation_inliers(points: Array, rotation: Array, width: float) -> int:
    """The number of matches that fit a pure rotation near this one."""
    count, rotation = points.shape[1], rotation.copy()
    rows, weights, inliers = np.empty((4, 2 * count)), np.empty(2 * count), 0
    for _ in range(10):
        inliers = 0
        for i in range(count):
            x, y, depth = rotated_ray(rotation, points[0, i], points[1, i])
            x, y, other = x / depth, y / depth, count + i
            rows[0, i], rows[1, i], rows[2, i], rows[3, i] = -x * y, 1 + x * x, -y, x - points[2, i]
            rows[0, other], rows[1, other], rows[2, other] = -1 - y * y, x * y, x
            rows[3, other] = y - points[3, i]
            square = rows[3, i] ** 2 + rows[3, other] ** 2
            weights[i] = weights[other] = 1 / (square + 0.1 * width * width)
            inliers += square < width * width
        step = gauss_newton_step(normal_equations(rows, weights))
        rotate_in_place(rotation, step[0], step[1], step[2])
    return inliers
