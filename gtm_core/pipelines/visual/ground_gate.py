"""Gates the ground's measurements of scale, and sets the range in which the next is searched.

A ratio here is a step's length by the ground, divided by its length by the sliding window.
"""

import math

import numpy as np

_LOCKED_SEARCH_RATIO = 1.3  # to either side of the expected length
_GATE_LOG_RATIO = 0.1  # on top of two standard deviations of the scale
_MISSES_PER_FULL_SEARCH = 3
_PERSISTENT_STEPS = 3  # so many similar outliers in a row overrule the window
_SIMILAR_RATIO = 1.2


def is_within_gate(ratio: float, scale_std: float) -> bool:
    return abs(math.log(ratio)) < _GATE_LOG_RATIO + 2 * scale_std


class GroundGate:
    def __init__(self) -> None:
        self.locked = False  # whether two steps have agreed on the scale
        self._misses = 0
        self._outliers: list[float] = []

    def next_search_range(self, length: float, knows_scale: bool) -> tuple[float, float]:
        """In metres, for a step of this expected length. It counts as a miss until it passes."""
        self._misses += 1
        self.locked &= knows_scale
        if self.locked and self._misses % _MISSES_PER_FULL_SEARCH and not self._outliers:
            return length / _LOCKED_SEARCH_RATIO, length * _LOCKED_SEARCH_RATIO
        return 0.0, math.inf

    def update(self, ratio: float, scale_std: float) -> bool:
        """Returns whether the ratio passes the gate."""
        if is_within_gate(ratio, scale_std):
            self._lock()
        else:
            self._outliers = [*self._outliers, ratio][-_PERSISTENT_STEPS:]
        return not self._outliers

    def take_persistent_ratio(self) -> float | None:
        """The median of the latest outliers, if enough of them agree with each other."""
        outliers = self._outliers
        if len(outliers) < _PERSISTENT_STEPS or max(outliers) > _SIMILAR_RATIO * min(outliers):
            return None
        self._lock()
        return float(np.median(outliers))

    def _lock(self) -> None:
        self.locked, self._misses, self._outliers = True, 0, []
