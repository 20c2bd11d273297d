"""A place that a search has proven. It is tracked until the scans bear it out or refute it."""

from dataclasses import dataclass

from gtm_core.pipelines.localization.hypothesis import (
    CONFIRMATION_M,
    SCORE_TOLERANCE,
    Doubt,
    Hypothesis,
)
from gtm_core.pipelines.localization.query import QueryResult

_LONG_CONFIRMATION_M = 6.0  # of a place that the odometry speaks against


@dataclass(frozen=True)
class Candidate:
    hypothesis: Hypothesis
    proof: QueryResult
    is_nearby: bool  # whether it is proven only within a window around the current pose

    def is_confirmed(self, is_displaced: bool) -> bool:
        """`is_displaced` says that the robot may be anywhere, so a window proves less."""
        found = self.hypothesis
        if found.is_excellent and is_displaced != self.is_nearby:
            return True
        return self._has_driven(is_displaced) and found.mean_score >= found.needed_score

    def is_refuted(self, is_displaced: bool) -> bool:
        found = self.hypothesis
        tolerance = 0 if self._has_driven(is_displaced) else SCORE_TOLERANCE
        return found.suspicion is Doubt.LOST or found.mean_score < found.needed_score - tolerance

    def _has_driven(self, is_displaced: bool) -> bool:
        needed_m = CONFIRMATION_M if is_displaced or self.is_nearby else _LONG_CONFIRMATION_M
        return self.hypothesis.distance_m >= needed_m
