"""A fixed-lag smoother over the latest edges between keyframes."""

import math
from dataclasses import replace

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.motion.calibration import HEIGHT, SCALE, Calibration
from gtm_core.pipelines.motion.factors import Factor
from gtm_core.pipelines.visual.bundle_adjustment import Edge, Solution, solve
from gtm_core.pipelines.visual.observations import propagate_priors

_MAX_EDGES = 4
_ITERATIONS = 3
_LOOSE_HEIGHT_STD = 0.2  # relative
_SCALE_DRIFT_PER_EDGE = 0.005  # relative standard deviation, of a scale that landmarks carry


class SlidingWindow:
    def __init__(self, calibration: Calibration) -> None:
        self._edges: list[Edge] = []
        self._prior = calibration  # from the marginalised edges
        self._linearisation_point = calibration.mean
        self.calibration = calibration  # the posterior

    def add(self, edge: Edge) -> Solution:
        self._edges.append(edge)
        if len(self._edges) > _MAX_EDGES:
            self._marginalise_oldest()
        solution = solve(
            self._edges, self._prior, self._linearisation_point, _ITERATIONS, initial_widening=2
        )
        self._linearisation_point = solution.calibration.mean
        self.calibration = _with_process_noise(solution.calibration, edge.seconds)
        return solution

    def reset_scale(self, unit: float) -> None:
        """Forgets the scale, and starts again from this guess."""
        scale = math.log(unit)
        self._prior = self._prior.with_scale(scale)
        self.calibration = self.calibration.with_scale(scale)
        self._linearisation_point = self.calibration.mean

    def loosen_height_prior(self) -> None:
        self._prior = self._prior.with_prior(HEIGHT, 0.0, _LOOSE_HEIGHT_STD)

    def calibrate_at_rest(self, factor: Factor, covariance: Array) -> None:
        self._prior = factor.calibrate(self._prior, np.eye(4), covariance)
        self.calibration = factor.calibrate(self.calibration, np.eye(4), covariance)
        self._linearisation_point = self.calibration.mean

    def _marginalise_oldest(self) -> None:
        """Folds it into the priors, so that each measurement counts once."""
        oldest = self._edges.pop(0)
        solution = solve([oldest], self._prior, self._linearisation_point, iterations=0)
        self._prior = _with_process_noise(solution.calibration, oldest.seconds)
        propagate_priors(oldest.observations, self._edges[0].observations)


def _with_process_noise(calibration: Calibration, seconds: float) -> Calibration:
    calibration = calibration.propagated(seconds)
    covariance = calibration.covariance.copy()
    covariance[SCALE, SCALE] += _SCALE_DRIFT_PER_EDGE**2
    result = replace(calibration, covariance=covariance)
    return result if covariance[SCALE, SCALE] < 1 else result.with_scale(result.mean[SCALE])
