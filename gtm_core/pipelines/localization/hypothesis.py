"""One place where the robot may be: its pose, and the evidence for and against it.

People shorten beams, but never lengthen them. So a beam that passes through a wall speaks against
a pose, while one that ends early says little.
"""

from enum import Enum

import numpy as np

from gtm_core.geometry import Array, displacement, inverse
from gtm_core.pipelines.localization.observation import Observation
from gtm_core.pipelines.localization.pose_filter import TYPICAL_RANGE_M, PoseFilter
from gtm_core.pipelines.scan.match import Agreement, PriorMap

CONFIRMATION_M = 1.5  # that the robot drives, to see whether more of the scene fits too
SCORE_TOLERANCE = 0.1  # below the usual score, within which a scan still fits as before

_EXCELLENT_SCORE = 0.9  # which confirms a place at once
_NEEDED_SCORES = 0.55, 0.75  # the least and the most that is asked of a new place
_SAME_PLACE_M = 0.4
_MAX_STD_M = 0.25
_MAX_UNCHECKED_M = 4.0  # driven without a fit, after which the drift may exceed ICP's reach
_RECENT_WEIGHT = 0.3  # of a scan in the running means
_USUAL_WEIGHT = 0.02
_MAX_UNMAPPED = 0.1  # of a scan that counts for the usual score

# A running sum of conflicts less half the hits, which stays at zero while the pose is right.
_DOUBTFUL_MISMATCH = 0.3
_LOST_MISMATCH = 1.5
# By these the score falls within one scan when the robot is carried.
_MIN_FALL = 0.4
_MIN_FALL_IF_UNTRACKED = 0.2
_CALM_SCANS = 5  # that fit as before, after which such a fall was something else
_MAX_CARRIED_SCANS = 10  # that do not fit at all, after which the place is unknown
_MAX_POOR_SCANS = 2  # in a row, after the odometry has failed
_MAX_UNTRACKED_SCANS = 3  # in a row, during which only the wheels predict the pose
# A running sum of the pose's steps less the wheels', which a crowd or a slip drives up.
_MAX_WHEEL_RESIDUAL_M = 0.2
_WHEEL_RESIDUAL_DECAY = 0.8  # per scan


class Doubt(str, Enum):
    NONE = ""
    UNCONFIRMED = "the place is not confirmed yet; drive on for a metre or two"
    CARRIED = "the scans changed at once, so the robot may have been carried"
    LOST = "the scans contradict the map here, so the place is unknown"
    DRIFTED = "the robot has driven without the map, and its place is not proven again yet"
    CONFLICT = "beams pass through the map's walls"
    OFF_MAP = "the robot is off the map, and goes by its odometry"
    HIDDEN = "too little of the map is in view, so the robot goes by its odometry"
    CHALLENGED = "another place fits the scans better; drive on to settle which is right"
    DISPUTED = "the scans and the wheels disagree, and too little of the map is in view to decide"
    UNCERTAIN = "the map has long left a direction open, as a corridor does"


class Hypothesis:
    def __init__(
        self,
        scan_map: PriorMap,
        pose: Array,
        covariance: Array,
        observation: Observation,
        predecessor: "Hypothesis | None",
    ) -> None:
        self.filter = PoseFilter.starting_at(scan_map, pose, covariance, observation)
        self.agreement = agreement = self.filter.correct(observation)
        # Of this robot in this map, while its pose was right.
        self.usual_score: float = predecessor.usual_score if predecessor else 0.0
        self.suspicion = Doubt.UNCONFIRMED  # a doubt that outlasts its cause
        self.unchecked_m = 0.0
        self._poor_scans = 0  # in a row, since the odometry failed
        self._wheel_residual = np.zeros(3)
        self._start = self.filter.pose[:3, 3]
        self._scores, self._scans = agreement.score, 1
        self._recent_score = self._score_before_fall = _explained(agreement, observation)
        self._mismatch, self._calm_scans, self._unfit_scans, self._untracked_scans = 0.0, 0, 0, 0

    @property
    def mean_score(self) -> float:
        return self._scores / self._scans

    @property
    def needed_score(self) -> float:
        """The mean score that confirms a place."""
        return min(max(self.usual_score - SCORE_TOLERANCE, _NEEDED_SCORES[0]), _NEEDED_SCORES[1])

    @property
    def is_excellent(self) -> bool:
        return self.mean_score >= _EXCELLENT_SCORE

    @property
    def distance_m(self) -> float:
        """From where it began."""
        return float(np.linalg.norm(self.filter.pose[:3, 3] - self._start))

    @property
    def is_displaced(self) -> bool:
        """Whether the robot may be anywhere."""
        return self.suspicion in (Doubt.CARRIED, Doubt.LOST, Doubt.UNCONFIRMED)

    @property
    def may_have_slipped(self) -> bool:
        return self._poor_scans >= _MAX_POOR_SCANS or self._untracked_scans >= _MAX_UNTRACKED_SCANS

    @property
    def is_disputed(self) -> bool:
        """Whether it has just departed from the wheels, on less evidence than confirms a place."""
        has_departed = bool(np.linalg.norm(self._wheel_residual) > _MAX_WHEEL_RESIDUAL_M)
        return has_departed and self._recent_score < _NEEDED_SCORES[1]

    @property
    def doubt(self) -> Doubt:
        if self.is_displaced:
            return self.suspicion
        if self._mismatch > _DOUBTFUL_MISMATCH:
            return Doubt.CONFLICT
        if self._unfit_scans or self.may_have_slipped:
            is_off_map = self.agreement.unmapped > self.agreement.hits
            return Doubt.OFF_MAP if is_off_map else Doubt.HIDDEN
        if self.suspicion is Doubt.NONE and self.filter.std_m > _MAX_STD_M:
            return Doubt.UNCERTAIN
        return self.suspicion

    def is_at(self, pose: Array) -> bool:
        return displacement(inverse(self.filter.pose) @ pose, TYPICAL_RANGE_M) < _SAME_PLACE_M

    def confirm(self) -> None:
        self.suspicion, self.unchecked_m, self._mismatch = Doubt.NONE, 0.0, 0.0
        self.usual_score = self.usual_score or self.mean_score

    def update(self, observation: Observation) -> None:
        T_base_grid = inverse(self.filter.pose)
        has_odometry = self.filter.predict(observation) and observation.is_tracked
        agreement = self.filter.correct(observation) if len(observation.points) else None
        self._compare_with_wheels(T_base_grid @ self.filter.pose, observation.wheel_motion)
        self._unfit_scans = 0 if agreement and agreement.fits else self._unfit_scans + 1
        if self._unfit_scans:
            self.unchecked_m += float(np.linalg.norm(observation.motion[:3, 3]))
        elif self.suspicion is Doubt.NONE:
            self.unchecked_m = 0.0
        if self.unchecked_m > _MAX_UNCHECKED_M and self.suspicion is Doubt.NONE:
            self.suspicion = Doubt.DRIFTED
        if agreement:
            self.agreement = agreement
            self._scores, self._scans = self._scores + agreement.score, self._scans + 1
            self._watch_for_kidnap(agreement, observation)
            self._watch_for_mismatch(agreement)
            self._watch_for_slip(agreement, has_odometry)
        has_driven = self.suspicion is Doubt.UNCONFIRMED and self.distance_m >= CONFIRMATION_M
        if has_driven and self.mean_score >= self.needed_score:
            self.confirm()

    def _compare_with_wheels(self, step: Array, wheels: Array | None) -> None:
        self._wheel_residual *= _WHEEL_RESIDUAL_DECAY
        if wheels is not None:
            self._wheel_residual += (step - wheels)[:3, 3]

    def _watch_for_kidnap(self, agreement: Agreement, observation: Observation) -> None:
        """One corridor is much like another, but hardly ever fits quite as well."""
        score, is_tracked = _explained(agreement, observation), observation.is_tracked
        fall, is_mapped = self._recent_score - score, agreement.unmapped < _MAX_UNMAPPED
        if self.suspicion is not Doubt.CARRIED:
            self._score_before_fall = min(self._recent_score, self.usual_score)
        self._recent_score -= _RECENT_WEIGHT * fall
        self._untracked_scans = 0 if is_tracked else self._untracked_scans + 1
        is_calm = agreement.fits and score >= self._score_before_fall - SCORE_TOLERANCE
        self._calm_scans = self._calm_scans + 1 if is_calm else 0

        if self.suspicion is Doubt.CARRIED:
            if self._calm_scans >= _CALM_SCANS:
                self.suspicion = Doubt.NONE
            elif self._unfit_scans >= _MAX_CARRIED_SCANS:
                self.suspicion = Doubt.LOST
        elif not self.is_displaced:
            is_unexplained = self._untracked_scans >= _CALM_SCANS and not agreement.fits
            if is_unexplained or fall > (_MIN_FALL if is_tracked else _MIN_FALL_IF_UNTRACKED):
                self.suspicion, self._calm_scans = Doubt.CARRIED, 0
            elif is_mapped and self.doubt is Doubt.NONE:
                self.usual_score += _USUAL_WEIGHT * (agreement.score - self.usual_score)

    def _watch_for_slip(self, agreement: Agreement, has_odometry: bool) -> None:
        """Once the odometry has failed, a poor fit may be a wrong pose, and not only a crowd."""
        is_poor = agreement.score + agreement.unmapped < self.usual_score - _MIN_FALL_IF_UNTRACKED
        is_suspect = is_poor and (self._poor_scans > 0 or not has_odometry)
        self._poor_scans = self._poor_scans + 1 if is_suspect else 0

    def _watch_for_mismatch(self, agreement: Agreement) -> None:
        mismatch = self._mismatch + agreement.conflicts - agreement.hits / 2
        self._mismatch = min(max(mismatch, 0.0), _LOST_MISMATCH)
        if mismatch >= _LOST_MISMATCH:
            self.suspicion = Doubt.LOST


def _explained(agreement: Agreement, observation: Observation) -> float:
    """Leaving the map is no fall. But after a kidnap, the new walls look like people at first."""
    return (agreement.score + agreement.unmapped) * observation.static_share
