"""An initial pose is a hint. It is searched around, and believed only if the scan fits there."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gtm_core.geometry import Array, inverse
from gtm_core.pipelines.localization.hypothesis import SCORE_TOLERANCE, Hypothesis
from gtm_core.pipelines.localization.observation import Observation
from gtm_core.pipelines.localization.searcher import MIN_WINDOW, Findings
from gtm_core.pipelines.scan.match import PriorMap, SearchWindow

_CLICK_COVARIANCE = np.diag([0.5, 0.5, 0, 0, 0, 0.26]) ** 2  # that RViz gives
_WINDOW_SIGMAS = 2.0
# An ambiguous place still refutes the hint, if it fits this well and so much better.
_GOOD_SCORE = 0.7
_MIN_LEAD = 0.2
_MIN_UNMAPPED = 0.5  # of a scan, for a robot that starts off the map


@dataclass(frozen=True)
class InitialPose:
    T_map_base: Array
    covariance: Array = field(default_factory=_CLICK_COVARIANCE.copy)
    stamp: int | None = None  # None means now
    T_map_odom: Array | None = None  # known once a scan has come

    def anchored(self, history: Sequence[tuple[int, Array]]) -> "InitialPose":
        """Ties it to the odometry, whose stamps and poses end with the latest scan's."""
        stamp, T_odom_base = self.stamp, history[-1][1]
        if stamp is not None and stamp >= history[0][0]:
            T_odom_base = min(history, key=lambda each: abs(each[0] - stamp))[1]
        return replace(self, T_map_odom=self.T_map_base @ inverse(T_odom_base))

    def window(self, scan_map: PriorMap, T_odom_base: Array) -> SearchWindow:
        stds = np.sqrt(self.covariance.diagonal()[[0, 1, 5]])
        centre = inverse(scan_map.T_map_grid) @ self.T_map_odom @ T_odom_base
        return SearchWindow(centre, np.maximum(_WINDOW_SIGMAS * stds, MIN_WINDOW))

    def checked(
        self, scan_map: PriorMap, findings: Findings, now: Observation, current: Hypothesis | None
    ) -> Hypothesis | None:
        """None if the scan does not fit there, or is known to fit better elsewhere."""
        pose = self.window(scan_map, now.T_odom_base).centre
        hinted = Hypothesis(scan_map, pose, self.covariance, now, current)
        nearby, anywhere = findings.nearby, findings.anywhere
        if nearby and nearby.match.has_pose and not (nearby.match.doubt and hinted.agreement.fits):
            hinted = Hypothesis(
                scan_map, nearby.pose_at(now), nearby.match.covariance, now, current
            )

        agreement = hinted.agreement
        if anywhere.match.has_pose and not hinted.is_at(best := anywhere.pose_at(now)):
            score = Hypothesis(scan_map, best, anywhere.match.covariance, now, None).agreement.score
            if not anywhere.match.doubt or score > max(agreement.score + _MIN_LEAD, _GOOD_SCORE):
                return None
        to_beat = current.agreement.score if current and not current.is_displaced else -np.inf
        if agreement.score < to_beat - SCORE_TOLERANCE / 2:
            return None
        is_off_map = agreement.unmapped > _MIN_UNMAPPED and agreement.conflicts < SCORE_TOLERANCE
        return hinted if agreement.fits or is_off_map else None
