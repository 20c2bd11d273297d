"""Decides where to seek the ground, and whom to believe when it contradicts the window."""

import math

import numpy as np

_NEARBY = 1.3  # the factor within which the ground is sought while it is locked on
_GATE = 0.1  # the relative surprise that any step's ground may bring
_PATIENCE = 3  # misses before a wide search; like surprises before they are believed
_ALIKE = 1.2


def is_usual(ratio: float, scale_std: float) -> bool:
    """`ratio` is the step's length by the ground, over that by the window."""
    return abs(math.log(ratio)) < _GATE + 2 * scale_std


class GroundLock:
    def __init__(self) -> None:
        self.confirmed = False  # whether two steps have agreed on the scale
        self._misses = 0
        self._surprises: list[float] = []

    def span(self, length: float, knows_scale: bool) -> tuple[float, float]:
        """The metres to search, for a step that is thought to be this long."""
        self._misses += 1
        self.confirmed &= knows_scale
        if self.confirmed and self._misses % _PATIENCE and not self._surprises:
            return length / _NEARBY, length * _NEARBY
        return 0.0, math.inf

    def agrees(self, ratio: float, scale_std: float) -> bool:
        if is_usual(ratio, scale_std):
            self.confirmed, self._misses, self._surprises = True, 0, []
        else:
            self._surprises = [*self._surprises, ratio][-_PATIENCE:]
        return not self._surprises

    def insists(self) -> float | None:
        """The ratio, once several steps in a row have brought the same surprise."""
        surprises = self._surprises
        if len(surprises) < _PATIENCE or max(surprises) > _ALIKE * min(surprises):
            return None
        self.confirmed, self._misses, self._surprises = True, 0, []
        return float(np.median(surprises))
