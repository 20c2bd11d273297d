"""Robust bundle adjustment over a chain of relative poses, their landmarks and the calibration.

Lengths are in the solver's own unit, which the landmarks' priors fix. The size of that unit in
metres is part of the calibration, so a monocular scale is one variable, however wrong it starts.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from gtm_core.estimators.gauss_newton import gauss_newton_step, rotate_in_place
from gtm_core.geometry import Array, inverse, transform
from gtm_core.pipelines.motion.calibration import SCALE, SIZE, Calibration
from gtm_core.pipelines.motion.factors import ROBUST_WIDTH, Factor
from gtm_core.pipelines.visual.landmark_factors import add_landmark_factors
from gtm_core.pipelines.visual.observations import INLIER_SIGMAS, concatenate
from gtm_core.runtime.jit import jit

_LANDMARK_ROBUST_WIDTH_SIGMAS = 3.0  # at which an observation keeps a quarter of its weight
_CONVERGED_COST_DECREASE = 1.0
_MAX_LOG_SCALE_STEP = 1.0  # in one iteration
_DAMPING = 1e-2  # the information that keeps the covariance of an unobserved pose finite


@dataclass
class Edge:
    """The relative pose between two views, with all its measurements."""

    T_end_start: Array
    observations: Array
    factors: list[Factor] = field(default_factory=list)
    seconds: float = 0.0
    inverse_depth_per_disparity: float = 0.0  # zero without stereo

    @property
    def depth_inliers(self) -> Array:
        measured = self.observations["measured_inverse_std"][:, 1] > 0
        return measured & (self.observations["depth_error"] < INLIER_SIGMAS)

    def metric_motion(self, calibration: Array) -> Array:
        """`T_start_end` in metres."""
        motion = inverse(self.T_end_start)
        return transform(motion[:3, :3], motion[:3, 3] * math.exp(calibration[SCALE]))


@dataclass(frozen=True)
class Solution:
    calibration: Calibration  # its scale is that of the inverse depths in the last view
    covariance: Array  # of a small metric motion after the last edge
    conditional_covariance: Array  # the same, given the calibration and the earlier edges
    cost: float


def solve(
    edges: list[Edge],
    prior: Calibration,
    initial: Array,
    iterations: int,
    initial_widening: float = 1.0,
) -> Solution:
    """Refines the edges in place, starting from the calibration `initial`.

    The robust kernels start wider by `initial_widening`, and halve at each iteration. With no
    iterations the edges stay as they are, and the calibration is what one would make it.
    """
    for index, edge in enumerate(edges):
        edge.observations["edge"] = index
    observations = concatenate([edge.observations for edge in edges])
    poses, mean = np.array([edge.T_end_start for edge in edges]), initial.copy()
    factors = [(index, factor) for index, edge in enumerate(edges) for factor in edge.factors]
    factor_table = [(index, each.metric, len(each.rows)) for index, each in factors]
    system, scale_jacobian, update, cost = _gauss_newton(
        observations,
        np.argsort(observations["landmark"], kind="stable"),
        poses,
        mean,
        edges[-1].inverse_depth_per_disparity,
        np.array(factor_table, np.int64).reshape(-1, 3),
        np.array([each.motion for _, each in factors]).reshape(-1, 4, 4),
        np.vstack([np.zeros((0, SIZE + 7)), *(each.rows for _, each in factors)]),
        prior.mean,
        np.linalg.inv(prior.covariance),
        iterations,
        float(initial_widening),
    )
    ends = np.cumsum([len(edge.observations) for edge in edges])
    for edge, pose, end in zip(edges, poses, ends, strict=True):
        edge.T_end_start, edge.observations = pose, observations[end - len(edge.observations) : end]

    information = system[:-2, :-2]
    covariance, unit = np.linalg.inv(information), math.exp(mean[SCALE])
    to_calibration = np.eye(SIZE, len(covariance))
    to_calibration[SCALE] -= scale_jacobian[:-2]
    calibration = Calibration(
        mean + (to_calibration @ update).clip(-_MAX_LOG_SCALE_STEP, _MAX_LOG_SCALE_STEP),
        to_calibration @ covariance @ to_calibration.T,
    )
    to_metres = np.zeros((6, len(covariance)))
    to_metres[:, -6:] = np.diag([unit] * 3 + [1.0] * 3)
    to_metres[:3, SCALE] = unit * poses[-1, :3, 3]
    conditional = to_metres[:, -6:] @ np.linalg.inv(information[-6:, -6:]) @ to_metres[:, -6:]
    return Solution(calibration, to_metres @ covariance @ to_metres.T, conditional, cost)


@jit
def _gauss_newton(
    observations: Array,
    order: Array,
    poses: Array,
    calibration: Array,
    inverse_depth_per_disparity: float,
    factor_table: Array,
    motions: Array,
    rows: Array,
    prior: Array,
    prior_information: Array,
    iterations: int,
    initial_widening: float,
) -> tuple[Array, Array, Array, float]:
    """Returns the last system, the scale's Jacobian, the unapplied update and the cost."""
    size = SIZE + 6 * len(poses)
    scale_jacobian = np.zeros(size + 2)
    for iteration in range(iterations + 1):
        system = np.zeros((size + 2, size + 2))
        widening = max(initial_widening / 2.0**iteration, 1.0)
        cost = add_landmark_factors(
            observations,
            order,
            poses,
            calibration,
            inverse_depth_per_disparity,
            _LANDMARK_ROBUST_WIDTH_SIGMAS * widening,
            system,
            scale_jacobian,
        )
        cost += _add_motion_factors(
            factor_table, motions, rows, poses, calibration, widening, system
        )
        for a in range(size):
            system[a, a] += _DAMPING * (a >= SIZE)
            for b in range(SIZE if a < SIZE else 0):
                information, offset = prior_information[a, b], calibration[b] - prior[b]
                system[a, b] += information
                system[size + 1, a] += information * offset
                cost += information * (calibration[a] - prior[a]) * offset
        for a in range(size + 2):
            for b in range(a):
                system[b, a] = system[a, b]
        update, decrease = gauss_newton_step(system)[:size], 0.0
        for a in range(size):
            decrease -= update[a] * system[a, size + 1]
        if iteration == iterations or (decrease < _CONVERGED_COST_DECREASE and widening == 1):
            break
        update[SCALE] = min(max(update[SCALE], -_MAX_LOG_SCALE_STEP), _MAX_LOG_SCALE_STEP)
        for a in range(SIZE):
            calibration[a] += update[a]
        for index in range(len(poses)):
            at = SIZE + 6 * index
            rotate_in_place(poses[index], update[at + 3], update[at + 4], update[at + 5])
            for a in range(3):
                poses[index, a, 3] += update[at + a]
    return system, scale_jacobian, update, cost


@jit
def _add_motion_factors(
    factor_table: Array,
    motions: Array,
    rows: Array,
    poses: Array,
    calibration: Array,
    widening: float,
    system: Array,
) -> float:
    """`factor_table` has each factor's edge, whether it is metric, and its number of rows."""
    cost, first, last = 0.0, 0, len(system) - 1
    error, jacobian, residuals = np.empty(6), np.empty(SIZE + 6), np.empty(len(rows))
    difference = np.empty((3, 4))  # T_end_start times the factor's T_start_end
    measured = np.empty(3)  # the factor's translation, along the axes of the step's end
    for factor in range(len(factor_table)):
        index, metric, count = factor_table[factor]
        pose, unit = poses[index], math.exp(calibration[SCALE] * metric)
        for a in range(3):
            for b in range(4):
                difference[a, b] = unit * pose[a, 3] * (b == 3)
                for k in range(3):
                    difference[a, b] += pose[a, k] * motions[factor, k, b]
        for a in range(3):
            b, c = (a + 1) % 3, (a + 2) % 3
            error[a], error[3 + a] = -difference[a, 3], (difference[b, c] - difference[c, b]) / 2
        # The scale's Jacobian is taken at the measured step, as those of the wheels' radius and the
        # camera's height are. At the estimated step, all three would drift down together.
        for a in range(3):
            measured[a] = 0.0
            for k in range(3):
                measured[a] += motions[factor, k, a] * motions[factor, k, 3]
        square = 0.0
        for row in range(first, first + count):
            residuals[row] = rows[row, -1]
            for a in range(SIZE + 6):
                residuals[row] += rows[row, a] * (error[a] if a < 6 else calibration[a - 6])
            square += residuals[row] ** 2
        weight = 1 / (1 + square / (ROBUST_WIDTH * widening) ** 2)
        cost += square * weight
        for row in range(first, first + count):
            for a in range(SIZE):
                jacobian[a] = rows[row, 6 + a]
            for a in range(3):
                jacobian[SIZE + a], jacobian[SIZE + 3 + a] = -unit * rows[row, a], -rows[row, 3 + a]
                jacobian[SCALE] += metric * rows[row, a] * measured[a]
            for a in range(SIZE + 6):
                column, weighted = a + 6 * index * (a >= SIZE), weight * weight * jacobian[a]
                for b in range(a + 1):
                    system[column, b + 6 * index * (b >= SIZE)] += weighted * jacobian[b]
                system[last, column] += weighted * residuals[row]
        first += count
    return cost
