"""The transfer errors of a purely rotating camera, and their robust minimum.

`terms` and the variables are those of rotation_problem.py, with the shift in the source's axes.
"""

import math

import numpy as np

from gtm_core.estimators.gauss_newton import invert_spd, normal_equations
from gtm_core.geometry import Array
from gtm_core.runtime.jit import helper, jit

_BEHIND_CAMERA_ERROR = 1e6
_DIFFERENCE_STEP = 1e-7
_MIN_NOISE_THRESHOLDS = 1e-3
_MAX_ITERATIONS = 10


@jit
def _transfer_errors(terms: Array, variables: Array, errors: Array) -> None:
    """The 4 x N errors in the two images. Exact, as the residual is linear in either point."""
    sine, cosine = math.sin(variables[0]), math.cos(variables[0])
    sx, sy, k = variables[1], variables[2], variables[3]
    for i in range(terms.shape[1]):
        zx, zy = terms[0, i], terms[1, i]
        wx = cosine * terms[2, i] + sine * terms[3, i]
        wy = cosine * terms[3, i] - sine * terms[2, i]
        px, py, qx, qy = zx + sx, zy + sy, wx - sx, wy - sy
        a, b = 1 - k * (sx * zx + sy * zy), 1 + k * (sx * wx + sy * wy)
        forward, backward = a - k * (sx * px + sy * py), b + k * (sx * qx + sy * qy)
        errors[0, i] = errors[1, i] = errors[2, i] = errors[3, i] = _BEHIND_CAMERA_ERROR
        if min(a, b, forward, backward) > 1e-6:
            rx, ry = qx * a - px * b, qy * a - py * b
            along = k * (sx * rx + sy * ry)
            errors[0, i] = (rx + px * along / forward) / a
            errors[1, i] = (ry + py * along / forward) / a
            errors[2, i] = (rx - qx * along / backward) / b
            errors[3, i] = (ry - qy * along / backward) / b


@jit
def linearise(terms: Array, variables: Array, free: int) -> tuple[Array, Array]:
    """The Jacobian by the first `free` variables, stacked on the errors; and their norms."""
    count = terms.shape[1]
    rows, distances = np.empty((free + 1, 4, count)), np.zeros(count)
    _transfer_errors(terms, variables, rows[free])
    for axis in range(free):
        moved = variables.copy()
        moved[axis] += _DIFFERENCE_STEP
        _transfer_errors(terms, moved, rows[axis])
        for w in range(4):
            for i in range(count):
                rows[axis, w, i] = (rows[axis, w, i] - rows[free, w, i]) * (1 / _DIFFERENCE_STEP)
    for i in range(count):
        for w in range(4):
            distances[i] += 0.5 * rows[free, w, i] ** 2
        distances[i] = math.sqrt(distances[i])
    return rows, distances


@helper
def _tukey_weights(distances: Array, width: float, weights: Array) -> tuple[float, int]:
    """Writes the weight of each of the four errors. Returns their sum, and the inliers' number."""
    count, weight_sum, inliers = len(distances), 0.0, 0
    for i in range(count):
        weight = max(1 - (distances[i] / width) ** 2, 0.0) ** 2 / 2
        weight_sum, inliers = weight_sum + 4 * weight, inliers + (weight > 0)
        for w in range(4):
            weights[w * count + i] = weight
    return weight_sum, inliers


@jit
def refine(terms: Array, start: Array, threshold: float, free: int) -> tuple[Array, float]:
    """IRLS on the first `free` variables. Also returns the standard deviation of k."""
    best, width, information = start.copy(), 2 * threshold, np.empty((free, free))
    weights = np.empty(4 * terms.shape[1])
    for _ in range(_MAX_ITERATIONS):
        rows, distances = linearise(terms, best, free)
        weight_sum, inliers = _tukey_weights(distances, width, weights)
        if inliers < 3:
            return best, math.inf
        system = normal_equations(rows.reshape(free + 1, len(weights)), weights)
        min_noise = _MIN_NOISE_THRESHOLDS * threshold
        variance = max(system[free, free] / max(weight_sum - free, 0.5), min_noise * min_noise)
        for a in range(free):
            for b in range(free):
                # A weak prior keeps k where it is if it is unobservable.
                information[a, b] = system[a, b] / variance + (a == b)
        covariance, decrease = invert_spd(information), 0.0  # of the mean square
        for a in range(free):
            for b in range(free):
                step = -covariance[a, b] * system[free, b] / variance
                best[a] += step
                decrease -= step * system[free, a] / weight_sum
        next_width = min(max(6 * math.sqrt(variance), 0.3 * threshold), 2 * threshold)
        if decrease < (4e-4 * threshold) ** 2 and next_width > 0.9 * width:
            break
        width = next_width
    if free < 4:
        return best, 0.0
    return best, 1 / math.sqrt(max(1 / covariance[3, 3] - 1, 1e-12))  # less the prior
