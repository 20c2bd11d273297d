"""A place that a search has proven. It is tracked until the scans bear it out or refute it."""

from dataclasses import dataclass

from gtm_core.geometry import displacement, inverse
from gtm_core.pipelines.frames import SECOND
from gtm_core.pipelines.localization.hypothesis import (
    CONFIRMATION_M,
    SCORE_TOLERANCE,
    Doubt,
    Hypothesis,
)
from gtm_core.pipelines.localization.observation import Observation
from gtm_core.pipelines.localization.query import QueryResult

_LONG_CONFIRMATION_M = 6.0  # of a place that the odometry speaks against
_MAX_WAIT = 2 * SECOND
_MAX_REST_M = 0.05


@dataclass(frozen=True)
class Candidate:
    hypothesis: Hypothesis
    proof: QueryResult
    is_nearby: bool  # whether it is proven only within a window around the current pose
    stamp: int  # when it was proposed

    def is_confirmed(self, is_displaced: bool) -> bool:
        """`is_displaced` says that the robot may be anywhere, so a window proves less."""
        found = self.hypothesis
        if found.is_excellent and is_displaced != self.is_nearby:
            return True
        return self._has_driven(is_displaced) and found.mean_score >= found.needed_score

    def is_better_than_waiting(self, current: Hypothesis, now: Observation) -> bool:
        """A robot that was put down and stands cannot confirm a place, and its old one is wrong."""
        found = self.hypothesis
        moved = displacement(inverse(self.proof.query.T_odom_base) @ now.T_odom_base, 1.0)
        has_waited = now.stamp - self.stamp >= _MAX_WAIT and moved < _MAX_REST_M
        to_beat = max(found.needed_score, current.agreement.score + SCORE_TOLERANCE)
        return (
            has_waited
            and current.is_displaced
            and not self.is_nearby
            and found.mean_score > to_beat
        )

    def outscores(self, current: Hypothesis) -> bool:
        return self.hypothesis.agreement.score > current.agreement.score + SCORE_TOLERANCE

    def is_refuted(self, is_displaced: bool) -> bool:
        found = self.hypothesis
        tolerance = 0 if self._has_driven(is_displaced) else SCORE_TOLERANCE
        return found.suspicion is Doubt.LOST or found.mean_score < found.needed_score - tolerance

    def _has_driven(self, is_displaced: bool) -> bool:
        needed_m = CONFIRMATION_M if is_displaced or self.is_nearby else _LONG_CONFIRMATION_M
        return self.hypothesis.distance_m >= needed_m
