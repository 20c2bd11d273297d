"""Finds out from the scans whether the times of their points are right.

A laser that spins clockwise often lists its beams anticlockwise, and some drivers have deskewed
their points already. Deskewing by such times adds to the distortion.
"""

import logging
import math

from gtm_core.geometry import Array
from gtm_core.runtime.log import log_once

# Factors on the times from the middle of a sweep.
FACTORS = AS_STATED, REVERSED, SIMULTANEOUS = 1, -1, 0
_NOTICES = {
    REVERSED: "the beams are listed against their order in time, so they are deskewed in reverse",
    SIMULTANEOUS: "the scans fit better without deskewing, so it is off; check their times",
}
_MIN_SKEW_RAD = 0.02  # over a sweep; less does not change the fit
_SMOOTHING_S = 1.0
_MIN_LEAD = 0.1  # in summed fitness, by which another order must beat the stated one
_FINAL_LEAD = 1.5  # over all others, which ends the test
_MAX_TESTS = 100


class BeamOrder:
    def __init__(self) -> None:
        self.factor = AS_STATED
        self._scores = {AS_STATED: _MIN_LEAD, REVERSED: 0.0, SIMULTANEOUS: 0.0}
        self._tests = 0
        self._mean_rates: Array | None = None

    @property
    def ignores_times(self) -> bool:
        """True once it is clear that the scans fit best as they are."""
        others = max(self._scores[AS_STATED], self._scores[REVERSED])
        return self._scores[SIMULTANEOUS] > others + 2 * _MIN_LEAD

    def should_test(self, rates: Array, seconds: float, sweep_s: float) -> bool:
        """`rates` is the twist, in radians per second as seen from a typical point.

        Only a change of it tells, as a steady motion distorts the map just like the scan.
        """
        change = rates - (rates if self._mean_rates is None else self._mean_rates)
        self._mean_rates = rates - change * math.exp(-seconds / _SMOOTHING_S)
        second, best = sorted(self._scores.values())[-2:]
        is_open = best - second < _FINAL_LEAD and self._tests < _MAX_TESTS
        return is_open and min(math.hypot(*change), math.hypot(*rates)) * sweep_s > _MIN_SKEW_RAD

    def update(self, fitness: dict[int, float]) -> None:
        """Takes the fitness of one scan for each factor."""
        self._scores = {factor: score + fitness[factor] for factor, score in self._scores.items()}
        self._tests += 1
        self.factor = max(self._scores, key=self._scores.__getitem__)
        is_reversed = self._scores[REVERSED] > self._scores[AS_STATED] + _MIN_LEAD
        if self.ignores_times or (is_reversed and self.factor == REVERSED):
            log_once(_NOTICES[self.factor], level=logging.WARNING)
