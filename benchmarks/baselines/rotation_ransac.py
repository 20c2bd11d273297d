"""Two-point RANSAC on the rotation problem, with the branch-and-bound's variables and loss."""

import math
import time
from typing import Any

import numpy as np

from benchmarks.baselines.sampling import CONFIDENCE, MAX_SAMPLES
from gtm_core.geometry import Array
from gtm_core.runtime.jit import jit
from gtm_core.search.engine import Certificate
from gtm_core.search.problem import CENTRE, JACOBIAN, VALUE, EnclosedProblem, compile_kernel

_BATCH_SAMPLES = 50


def ransac(
    problem: EnclosedProblem, threshold: float, random: np.random.Generator
) -> tuple[Array, Certificate]:
    """The hypothesis of least truncated loss. Stops once an all-inlier sample is likely drawn."""
    started, count = time.perf_counter(), problem.terms.shape[1]
    best, best_loss, drawn, needed = np.zeros(4), math.inf, 0, float(MAX_SAMPLES)
    while drawn < min(needed, MAX_SAMPLES):
        first = random.integers(count, size=_BATCH_SAMPLES)
        second = (first + random.integers(1, count, size=_BATCH_SAMPLES)) % count
        hypotheses = _solve(problem.terms[:, [first, second]], *problem.domain[3])
        residuals = _residuals(compile_kernel(problem.enclose), problem.terms, hypotheses)
        losses = np.minimum(residuals, threshold).sum(axis=1)
        if losses[index := losses.argmin()] < best_loss:
            best, best_loss = hypotheses[index], float(losses[index])
            all_inliers = np.clip(np.mean(residuals[index] < threshold) ** 2, 1e-9, 0.999)
            needed = math.log(1 - CONFIDENCE) / math.log(1 - all_inliers)
        drawn += _BATCH_SAMPLES
    return best, Certificate(best_loss, 0.0, False, drawn, time.perf_counter() - started)


def _solve(samples: Array, min_k: float, max_k: float) -> Array:
    """Rows of roll, shift and k = 1 / focal^2, from 4 x 2 x N pairs of matches.

    With points as complex numbers and k given, the residual is linear in the shift, and the
    difference of two residuals gives the roll.
    """
    z, w = samples[0] + 1j * samples[1], samples[2] + 1j * samples[3]
    k = np.array([[min_k]]) if min_k == max_k else _focal_roots(z, w).clip(min_k, max_k)
    z, w = z[..., None], w[..., None]
    norm_z, norm_w = np.sqrt(1 + k * abs(z) ** 2), np.sqrt(1 + k * abs(w) ** 2)
    z, w = z * norm_w / (norm_z + norm_w), w * norm_z / (norm_z + norm_w)
    roll = np.angle((w[0] - w[1]) * np.conj(z[0] - z[1]))
    shift = (w * np.exp(-0.5j * roll) - z * np.exp(0.5j * roll)).mean(axis=0)
    return np.stack(np.broadcast_arrays(roll, shift.real, shift.imag, k), axis=-1).reshape(-1, 4)


def _focal_roots(z: Array, w: Array) -> Array:
    """The N x 3 values of k at which two rays make the same angle in both views.

    This is the cubic of Brown, Hartley and Nister's minimal solver. Complex roots keep their real
    part, since noise can leave no real one near the truth.
    """

    def coefficients(p: Array, q: Array) -> Array:
        """Of k^4 down to k, in (1 + k p0.p1)^2 (1 + k |q0|^2) (1 + k |q1|^2)."""
        dot, (a, b) = (p[0] * np.conj(p[1])).real, abs(q) ** 2
        on_k2 = dot**2 + 2 * dot * (a + b) + a * b
        return np.array(
            [dot**2 * a * b, dot**2 * (a + b) + 2 * dot * a * b, on_k2, 2 * dot + a + b]
        )

    leading, *others = coefficients(z, w) - coefficients(w, z)
    companions = np.tile(np.eye(3, k=-1), (len(leading), 1, 1))
    companions[:, 0] = -np.transpose(others / np.where(leading == 0, 1e-30, leading))
    return np.linalg.eigvals(companions).real


@jit
def _residuals(enclose: Any, terms: Array, hypotheses: Array) -> Array:
    """From the search's own kernel, on a box of no width."""
    out, box = np.empty((1, JACOBIAN + 4, terms.shape[1])), np.zeros((2, 4))
    residuals = np.empty((len(hypotheses), terms.shape[1]))
    for row in range(len(hypotheses)):
        for axis in range(4):
            box[CENTRE, axis] = hypotheses[row, axis]
        enclose(terms, box, out, out.view(np.float32))  # the problem has no table
        for i in range(terms.shape[1]):
            residuals[row, i] = out[0, VALUE, i]
    return residuals
