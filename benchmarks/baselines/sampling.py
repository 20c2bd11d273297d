"""RANSAC and MLESAC, with a minimal solver for each problem."""

import math
from typing import Any

import numpy as np

from benchmarks.baselines.cases import LINEAR, PLANAR, TRANSLATION
from gtm_core.geometry import Array
from gtm_core.runtime.jit import jit
from gtm_core.search.boxes import copy
from gtm_core.search.problem import CENTRE, JACOBIAN, VALUE

MAX_SAMPLES = 5000  # as in the paper
CONFIDENCE = 0.9999  # as in the paper


@jit
def _solve(system: Array, solution: Array) -> None:
    """Gauss-Jordan on an n x (n + 1) system, in place."""
    size = len(system)
    for a in range(size):
        for b in range(size):
            factor = system[b, a] / system[a, a] if b != a else 0.0
            for c in range(size + 1):
                system[b, c] -= factor * system[a, c]
    for a in range(size):
        solution[a] = system[a, size] / system[a, a]


@jit
def solve_planar(t: Array, solutions: Array) -> int:
    """The 2-point solver: (sin, cos) of the heading are linear in those of yaw minus heading."""
    scale = -1 / (t[0, 2] * t[1, 3] - t[0, 3] * t[1, 2])
    a = scale * (t[1, 3] * t[0, 0] - t[0, 3] * t[1, 0])
    b = scale * (t[1, 3] * t[0, 1] - t[0, 3] * t[1, 1])
    c = scale * (t[0, 2] * t[1, 0] - t[1, 2] * t[0, 0])
    d = scale * (t[0, 2] * t[1, 1] - t[1, 2] * t[0, 1])
    cos_weight, sin_weight = (b * b + d * d - a * a - c * c) / 2, a * b + c * d
    double_angle_cosine = (1 - (a * a + b * b + c * c + d * d) / 2) / math.hypot(
        cos_weight, sin_weight
    )
    for k in range(2):
        angle = (
            math.atan2(sin_weight, cos_weight)
            + (2 * k - 1) * math.acos(min(max(double_angle_cosine, -1.0), 1.0))
        ) / 2
        sine, cosine = math.sin(angle), math.cos(angle)
        solutions[k, 1] = math.atan2(a * sine + b * cosine, c * sine + d * cosine)
        solutions[k, 0] = angle + solutions[k, 1]
    return 2


@jit
def _cross(a: Array, b: Array) -> Array:
    return np.array(
        [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
    )


@jit
def _dot(a: Array, b: Array) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@jit
def solve_translation(t: Array, solutions: Array) -> int:
    """The two points where three spheres meet."""
    u, v = t[0, :3] - t[1, :3], t[0, :3] - t[2, :3]
    normal = _cross(u, v)
    area = _dot(normal, normal)
    along_u, along_v = _dot(u, u) + t[0, 3] - t[1, 3], _dot(v, v) + t[0, 3] - t[2, 3]
    foot = (along_u * _cross(v, normal) + along_v * _cross(normal, u)) / (2 * area)
    height = math.sqrt(max(t[0, 3] - _dot(foot, foot), 0.0) / area)
    for k in range(2):
        copy(foot + (2 * k - 1) * height * normal - t[0, :3], solutions[k])
    return 2


@jit
def solve_rotation(t: Array, solutions: Array) -> int:
    """The angle between two rays is the same in both views: a cubic in the squared focal length."""
    a = t[0, 0] * t[1, 0] + t[0, 1] * t[1, 1]
    a1, a2 = t[0, 0] ** 2 + t[0, 1] ** 2, t[1, 0] ** 2 + t[1, 1] ** 2
    b = t[0, 2] * t[1, 2] + t[0, 3] * t[1, 3]
    b1, b2 = t[0, 2] ** 2 + t[0, 3] ** 2, t[1, 2] ** 2 + t[1, 3] ** 2
    c3 = 2 * a + b1 + b2 - 2 * b - a1 - a2
    c2 = (a * a + 2 * a * (b1 + b2) + b1 * b2 - b * b - 2 * b * (a1 + a2) - a1 * a2) / c3
    c1 = (a * a * (b1 + b2) + 2 * a * b1 * b2 - b * b * (a1 + a2) - 2 * b * a1 * a2) / c3
    c0 = (a * a * b1 * b2 - b * b * a1 * a2) / c3
    p, q, count = c1 - c2 * c2 / 3, 2 * c2**3 / 27 - c2 * c1 / 3 + c0, 0
    root = (-q / 2 + complex(q * q / 4 + p**3 / 27) ** 0.5) ** (1 / 3)
    for _ in range(3):
        root *= complex(-0.5, math.sqrt(0.75))
        square = root - p / (3 * root) - c2 / 3 if abs(root) > 0 else 0j
        if abs(square.imag) < 1e-7 and square.real > 1 / 6:
            focal = math.sqrt(square.real)
            moves = []
            for k in range(2):
                start = np.array([t[k, 0], t[k, 1], focal])
                end = np.array([t[k, 2], t[k, 3], focal])
                start, end = start / math.sqrt(_dot(start, start)), end / math.sqrt(_dot(end, end))
                moves.append((end - start, end + start))
            # The Cayley vector g rotates each ray by `end - start = g x (end + start)`.
            g = _cross(moves[0][0], moves[1][0]) / _dot(moves[0][0], moves[1][1])
            shift = focal / math.hypot(1, g[2])
            copy(
                np.array([2 * math.atan(g[2]), shift * g[1], -shift * g[0], focal**-2.0]),
                solutions[count],
            )
            count += 1
    return count


@jit
def sample_consensus(
    enclose: Any, terms: Array, kind: int, size: int, threshold: float, likelihood: bool
) -> tuple[Array, int]:
    """The best model and the samples drawn. MLESAC scores a mixture, with one step of EM."""
    np.random.seed(0)  # noqa: NPY002, numba's own generator
    count, sample_size = terms.shape[1], size if kind in (LINEAR, TRANSLATION) else 2
    out, box, best = np.empty((1, JACOBIAN + size, count)), np.zeros((2, size)), np.zeros(size)
    sample, solutions = np.empty((sample_size, len(terms))), np.empty((3, size))
    likelihood_ratios = np.empty(count)
    best_score, drawn, max_samples = -np.inf, 0, float(MAX_SAMPLES)
    while drawn < max_samples:
        drawn += 1
        for row in range(sample_size):
            copy(terms[:, np.random.randint(count)], sample[row])  # noqa: NPY002
        if kind == LINEAR:
            _solve(sample, solutions[0])
            found = 1
        elif kind == PLANAR:
            found = solve_planar(sample, solutions)
        else:
            found = (
                solve_translation(sample, solutions)
                if kind == TRANSLATION
                else solve_rotation(sample, solutions)
            )
        for k in range(found):
            if not np.isfinite(solutions[k]).all():
                continue
            copy(solutions[k], box[CENTRE])
            enclose(terms, box, out, out.view(np.float32))  # these problems have no table
            inliers = 0
            for i in range(count):
                inliers += abs(out[0, VALUE, i]) < threshold
            score = (
                _likelihood(out[0, VALUE], threshold, inliers / count, likelihood_ratios)
                if likelihood
                else inliers
            )
            if score > best_score:
                best_score = score
                copy(solutions[k], best)
                max_samples = min(
                    MAX_SAMPLES,
                    math.log(1 - CONFIDENCE)
                    / math.log(1 - 0.999 * (inliers / count) ** sample_size - 1e-15),
                )
    return best, drawn


@jit
def _likelihood(errors: Array, threshold: float, share: float, likelihood_ratios: Array) -> float:
    """A mixture of Gaussian inliers (sigma = threshold / 2) and outliers over 100 thresholds."""
    near, expected_inliers, share = 0, 0.0, min(share, 0.999)
    for error in errors:
        if abs(error) < 3 * threshold:
            likelihood_ratios[near] = 80 * math.exp(-2 * (error / threshold) ** 2)
            expected_inliers += (
                share * likelihood_ratios[near] / (share * likelihood_ratios[near] + 1 - share)
            )
            near += 1
    share = min(expected_inliers / len(errors), 0.999)
    score = (len(errors) - near) * math.log(1 - share)
    for i in range(near):
        score += math.log(share * likelihood_ratios[i] + 1 - share)
    return score
