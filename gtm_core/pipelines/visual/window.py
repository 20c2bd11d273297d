"""The latest steps from keyframe to keyframe, and what the earlier ones left behind."""

import math
from dataclasses import replace

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.motion.calibration import HEIGHT, SCALE, Calibration
from gtm_core.pipelines.motion.factors import Factor
from gtm_core.pipelines.visual.bundle import Link, Solution, solve
from gtm_core.pipelines.visual.sightings import hand_on

_STEPS = 4
_ROUNDS = 3
_LOOSE_HEIGHT = 0.2
_CARRY = 0.01  # relative error that a step adds to a scale that landmarks carry on


class Window:
    def __init__(self, calibration: Calibration) -> None:
        self._links: list[Link] = []
        self._prior = calibration  # by all that came before the links
        self._estimate = calibration.mean
        self.calibration = calibration  # by the links too

    def add(self, link: Link) -> Solution:
        self._links.append(link)
        if len(self._links) > _STEPS:
            self._drop_oldest()
        solution = solve(self._links, self._prior, self._estimate, _ROUNDS, widest=2)
        self._estimate, self.calibration = solution.calibration.mean, _carried(solution, link)
        return solution

    def rescale(self, unit: float) -> None:
        """Forget the scale, and start again from this one."""
        scale = math.log(unit)
        self._prior = self._prior.with_scale(scale)
        self.calibration = self.calibration.with_scale(scale)
        self._estimate = self.calibration.mean

    def doubt_height(self) -> None:
        self._prior = self._prior.with_prior(HEIGHT, 0.0, _LOOSE_HEIGHT)

    def learn_at_rest(self, factor: Factor, covariance: Array) -> None:
        self._prior = factor.calibrate(self._prior, np.eye(4), covariance)
        self.calibration = factor.calibrate(self.calibration, np.eye(4), covariance)
        self._estimate = self.calibration.mean

    def _drop_oldest(self) -> None:
        """Fold it into the priors, so that each measurement counts once."""
        oldest = self._links.pop(0)
        self._prior = _carried(solve([oldest], self._prior, self._estimate, rounds=0), oldest)
        hand_on(oldest.sightings, self._links[0].sightings)


def _carried(solution: Solution, link: Link) -> Calibration:
    calibration = solution.calibration.propagated(link.seconds)
    covariance = calibration.covariance.copy()
    covariance[SCALE, SCALE] += _CARRY**2
    known = replace(calibration, covariance=covariance)
    return known if covariance[SCALE, SCALE] < 1 else known.with_scale(known.mean[SCALE])
