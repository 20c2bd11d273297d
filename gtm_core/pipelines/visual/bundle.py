"""One robust least-squares problem over a run of steps, their landmarks, and the calibration.

Lengths are in a unit of the problem's own, which the landmarks' priors fix. Its size in metres is
part of the calibration. So a monocular scale is one variable, however wrong it starts.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from gtm_core.estimators.gauss_newton import descent, turn
from gtm_core.geometry import Array, inverse, transform
from gtm_core.pipelines.motion.calibration import SCALE, SIZE, Calibration
from gtm_core.pipelines.motion.factors import ROBUST_WIDTH, Factor
from gtm_core.pipelines.visual.sightings import INLIER, WIDTH, add_landmarks, joined
from gtm_core.runtime.jit import jit

_SETTLED = 1.0  # a round that promises less gain than this is the last
_STRIDE = 1.0  # the most by which a round changes the logarithm of the scale
_VAGUE = 1e-2  # the information that keeps a step's covariance finite


@dataclass
class Link:
    """All that is known of one step."""

    T_end_start: Array
    sightings: Array
    factors: list[Factor] = field(default_factory=list)
    seconds: float = 0.0
    per_pixel: float = 0.0  # the nearness of a pixel of disparity; zero without stereo

    @property
    def agreeing_depths(self) -> Array:
        return (self.sightings["trust"][:, 1] > 0) & (self.sightings["depth_error"] < INLIER)

    def metric(self, calibration: Array) -> Array:
        """The step as `T_start_end`, in metres."""
        motion = inverse(self.T_end_start)
        return transform(motion[:3, :3], motion[:3, 3] * math.exp(calibration[SCALE]))


@dataclass(frozen=True)
class Solution:
    calibration: Calibration  # its scale is that of the nearnesses in the last view
    covariance: Array  # of a small metric motion after the last step
    noise: Array  # the part of it that is not the calibration's or an earlier step's
    cost: float


def solve(
    links: list[Link], prior: Calibration, start: Array, rounds: int, widest: float = 1.0
) -> Solution:
    """Refines the links in place, from the calibration `start`.

    The robust weights begin `widest` times wider, and narrow by half each round. With no rounds,
    the links stay as they are, and the calibration is what one round would make it.
    """
    for index, link in enumerate(links):
        link.sightings["step"] = index
    sightings = joined([link.sightings for link in links])
    steps, mean = np.array([link.T_end_start for link in links]), start.copy()
    every = [(index, factor) for index, link in enumerate(links) for factor in link.factors]
    system, common, change, cost = _iterate(
        sightings,
        np.argsort(sightings["landmark"], kind="stable"),
        steps,
        mean,
        links[-1].per_pixel,
        np.array([(index, each.metric, len(each.rows)) for index, each in every], np.int64).reshape(
            -1, 3
        ),
        np.array([each.motion for _, each in every]).reshape(-1, 4, 4),
        np.vstack([np.zeros((0, SIZE + 7)), *(each.rows for _, each in every)]),
        prior.mean,
        np.linalg.inv(prior.covariance),
        rounds,
        float(widest),
    )
    ends = np.cumsum([len(link.sightings) for link in links])
    for link, step, end in zip(links, steps, ends, strict=True):
        link.T_end_start, link.sightings = step, sightings[end - len(link.sightings) : end]

    information = system[:-2, :-2]
    covariance, unit = np.linalg.inv(information), math.exp(mean[SCALE])
    carry = np.eye(SIZE, len(covariance))
    carry[SCALE] -= common[:-2]
    calibration = Calibration(
        mean + (carry @ change).clip(-_STRIDE, _STRIDE), carry @ covariance @ carry.T
    )
    to_metres = np.zeros((6, len(covariance)))
    to_metres[:, -6:] = np.diag([unit] * 3 + [1.0] * 3)
    to_metres[:3, SCALE] = unit * steps[-1, :3, 3]
    noise = to_metres[:, -6:] @ np.linalg.inv(information[-6:, -6:]) @ to_metres[:, -6:]
    return Solution(calibration, to_metres @ covariance @ to_metres.T, noise, cost)


@jit
def _iterate(
    sightings: Array,
    order: Array,
    steps: Array,
    calibration: Array,
    per_pixel: float,
    kinds: Array,
    motions: Array,
    rows: Array,
    prior: Array,
    firmness: Array,
    rounds: int,
    widest: float,
) -> tuple[Array, Array, Array, float]:
    """Gauss-Newton. Returns the last system, `common`, the step not taken, and the cost."""
    size = SIZE + 6 * len(steps)
    common = np.zeros(size + 2)
    for done in range(rounds + 1):
        system, widening = np.zeros((size + 2, size + 2)), max(widest / 2.0**done, 1.0)
        cost = add_landmarks(
            sightings, order, steps, calibration, per_pixel, WIDTH * widening, system, common
        )
        cost += _add_factors(kinds, motions, rows, steps, calibration, widening, system)
        for a in range(size):
            system[a, a] += _VAGUE * (a >= SIZE)
            for b in range(SIZE if a < SIZE else 0):
                system[a, b] += firmness[a, b]
                system[size + 1, a] += firmness[a, b] * (calibration[b] - prior[b])
                cost += firmness[a, b] * (calibration[a] - prior[a]) * (calibration[b] - prior[b])
        for a in range(size + 2):
            for b in range(a):
                system[b, a] = system[a, b]
        change, gain = descent(system)[:size], 0.0
        for a in range(size):
            gain -= change[a] * system[a, size + 1]
        if done == rounds or (gain < _SETTLED and widening == 1):
            break
        change[SCALE] = min(max(change[SCALE], -_STRIDE), _STRIDE)
        for a in range(SIZE):
            calibration[a] += change[a]
        for index in range(len(steps)):
            at = SIZE + 6 * index
            turn(steps[index], change[at + 3], change[at + 4], change[at + 5])
            for a in range(3):
                steps[index, a, 3] += change[at + a]
    return system, common, change, cost


@jit
def _add_factors(
    kinds: Array,
    motions: Array,
    rows: Array,
    steps: Array,
    calibration: Array,
    widening: float,
    system: Array,
) -> float:
    """`kinds` has each factor's step, whether it is metric, and its number of rows."""
    cost, first, last = 0.0, 0, len(system) - 1
    error, slopes, residuals = np.empty(6), np.empty(SIZE + 6), np.empty(len(rows))
    off = np.empty((3, 4))  # the step undone, then the factor's done
    for factor in range(len(kinds)):
        index, metric, count = kinds[factor, 0], kinds[factor, 1], kinds[factor, 2]
        step, unit = steps[index], math.exp(calibration[SCALE] * metric)
        for a in range(3):
            for b in range(4):
                off[a, b] = unit * step[a, 3] * (b == 3)
                for k in range(3):
                    off[a, b] += step[a, k] * motions[factor, k, b]
        for a in range(3):
            b, c = (a + 1) % 3, (a + 2) % 3
            error[a], error[3 + a] = -off[a, 3], (off[b, c] - off[c, b]) / 2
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
                slopes[a] = rows[row, 6 + a]
            for a in range(3):
                slopes[SIZE + a], slopes[SIZE + 3 + a] = -unit * rows[row, a], -rows[row, 3 + a]
                slopes[SCALE] -= metric * unit * rows[row, a] * step[a, 3]
            for a in range(SIZE + 6):
                column, weighted = a + 6 * index * (a >= SIZE), weight * weight * slopes[a]
                for b in range(a + 1):
                    system[column, b + 6 * index * (b >= SIZE)] += weighted * slopes[b]
                system[last, column] += weighted * residuals[row]
        first += count
    return cost
