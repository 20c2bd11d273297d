"""The metric pose of a view, from matches whose depths are known to varying degrees."""

import math
from dataclasses import dataclass

import numpy as np

from gtm_core.estimators.gauss_newton import descent, normal_equations, turn
from gtm_core.geometry import Array
from gtm_core.jit import fast_jit, jit

_WIDTH = 4.5  # of the robust weight, in standard deviations
_STEPS = 12
_FIXED = 1e20  # the information of a variable that may not move
_POSE = 6


@dataclass(frozen=True)
class DepthBias:
    """An unknown error of the measured inverse depths, as a sum of known shapes."""

    shapes: Array  # 2 x K x N: at the points in the keyframe, and in the current view
    information: Array  # K x K, of the prior that their weights are zero


@dataclass(frozen=True)
class MetricFit:
    pose: Array  # T_current_key
    bias: Array  # the weights of the shapes to add to the measured inverse depths
    information: Array  # of a small motion after the pose, and of those weights
    errors: Array  # per match, in standard deviations

    @property
    def inliers(self) -> Array:
        return self.errors < _WIDTH


def fit_metric_pose(
    points: Array,
    depths: Array,
    pose: Array,
    noise: float,
    translate: bool = True,
    bias: DepthBias | None = None,
) -> MetricFit:
    """Two-view bundle adjustment, with each point's depth eliminated.

    `points` is 4 x N, as for the epipolar fit. The rows of `depths` are the inverse depth in the
    keyframe and its deviation, then the same for the current view; a large deviation means unknown.
    """
    bias = bias or DepthBias(np.zeros((2, 0, points.shape[1])), np.zeros((0, 0)))
    prior = np.zeros((_POSE + len(bias.information),) * 2)
    prior[_POSE:, _POSE:] = bias.information
    prior[:3, :3] = np.eye(3) * (0 if translate else _FIXED)
    pose, depths = pose.copy(), np.array(depths, order="C")
    moved, system, errors = _adjust(points, depths, bias.shapes, pose, noise, prior)
    return MetricFit(pose, moved[_POSE:], system[:-1, :-1], errors)


@jit
def _adjust(
    points: Array, depths: Array, shapes: Array, pose: Array, noise: float, prior: Array
) -> tuple[Array, Array, Array]:
    count, size = points.shape[1], len(prior)
    rows, weights, errors = np.empty((size + 1, 3 * count)), np.empty(3 * count), np.empty(count)
    inverse_depths, moved, system = depths[0].copy(), np.zeros(size), prior
    for iteration in range(_STEPS):
        _linearise(points, depths, shapes, pose, noise, inverse_depths, rows, errors)
        width = _WIDTH * max(1.0, 8.0 / 2.0**iteration)
        for i in range(3 * count):
            weights[i] = max(1 - (errors[i // 3] / width) ** 2, 0.0) ** 2
        system = normal_equations(rows, weights)
        for a in range(size):
            for b in range(size):
                system[a, b] += prior[a, b]
                system[a, size] += prior[a, b] * moved[b]
        step, gain = descent(system), 0.0
        turn(pose, step[3], step[4], step[5])
        for k in range(size):
            moved[k] += step[k]
            gain -= step[k] * system[k, size]
            if k < 3 and prior[k, k] < _FIXED:
                pose[k, 3] += step[k]
            for i in range(count if k >= _POSE else 0):
                depths[0, i] += step[k] * shapes[0, k - _POSE, i]
                depths[2, i] += step[k] * shapes[1, k - _POSE, i]
        if gain < 0.05 and width == _WIDTH:
            break
    return moved, system, errors


@fast_jit
def _linearise(
    points: Array,
    depths: Array,
    shapes: Array,
    pose: Array,
    noise: float,
    inverse_depths: Array,
    rows: Array,
    errors: Array,
) -> None:
    """Three whitened residuals per match and their Jacobians, freed of the point's own depth."""
    tx, ty, tz = pose[0, 3], pose[1, 3], pose[2, 3]
    for i in range(points.shape[1]):
        x, y, rho, variance = points[0, i], points[1, i], inverse_depths[i], depths[1, i] ** 2
        z = max(pose[2, 0] * x + pose[2, 1] * y + pose[2, 2] + rho * tz, 0.05)
        u = (pose[0, 0] * x + pose[0, 1] * y + pose[0, 2] + rho * tx) / z
        v = (pose[1, 0] * x + pose[1, 1] * y + pose[1, 2] + rho * ty) / z
        near, a, b = rho / z, 1 / noise, 1 / depths[3, i]
        # How the residuals change with the point's inverse depth, and their values at its prior.
        du, dv, dn = (tx - u * tz) / z * a, (ty - v * tz) / z * a, (1 - near * tz) / z * b
        back = depths[0, i] - rho
        eu, ev = (u - points[2, i]) * a + du * back, (v - points[3, i]) * a + dv * back
        en = (near - depths[2, i]) * b + dn * back
        stiffness = du * du + dv * dv + dn * dn
        pull = (du * eu + dv * ev + dn * en) * variance / (1 + stiffness * variance)
        inverse_depths[i] = max(rho + back - pull, 0.0)
        # The depth's uncertainty stretches the residuals' covariance along (du, dv, dn).
        relief = (1 - 1 / math.sqrt(1 + stiffness * variance)) / (stiffness + 1e-30)
        of_u = near * a, 0.0, -u * near * a, -u * v * a, (1 + u * u) * a, -v * a
        of_v = 0.0, near * a, -v * near * a, -(1 + v * v) * a, u * v * a, u * a
        of_near = 0.0, 0.0, -near * near * b, -near * v * b, near * u * b, 0.0
        for k in range(len(rows)):
            if k < _POSE:
                p, q, r = of_u[k], of_v[k], of_near[k]
            elif k < len(rows) - 1:
                there, here = shapes[0, k - _POSE, i], shapes[1, k - _POSE, i]
                p, q, r = du * there, dv * there, dn * there - b * here
            else:
                p, q, r = eu, ev, en
            along = relief * (du * p + dv * q + dn * r)
            p, q, r = p - along * du, q - along * dv, r - along * dn
            rows[k, 3 * i], rows[k, 3 * i + 1], rows[k, 3 * i + 2] = p, q, r
        errors[i] = math.sqrt(p * p + q * q + r * r)
