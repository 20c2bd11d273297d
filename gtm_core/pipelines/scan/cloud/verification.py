"""Geometric verification: which of the poses that the searches propose holds, if any."""

import functools
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from gtm_core.estimators.alignment import squared_errors
from gtm_core.estimators.candidate import Candidate
from gtm_core.estimators.gravity_aligned import MARGIN, gravity_aligned_candidates
from gtm_core.estimators.rigid import rigid_candidates
from gtm_core.geometry import Array, apply, gravity_alignment, inverse, transform
from gtm_core.pipelines.scan.cloud import descriptors
from gtm_core.pipelines.scan.cloud.icp import align
from gtm_core.pipelines.scan.cloud.overlap import agreement, consistency, dominant_normal
from gtm_core.pipelines.scan.cloud.pyramid import Cloud
from gtm_core.pipelines.scan.cloud.surface import Surface
from gtm_core.pipelines.scan.match import Match
from gtm_core.pipelines.scan.prediction import Gravity
from gtm_core.pipelines.scan.voxels import at_most
from gtm_core.search.engine import Limits
from gtm_core.search.methods import Method
from gtm_core.settings.groups import RegistrationParameters

AMBIGUOUS = "another pose fits about as well"
UNPROVEN = "the search could not rule out every other pose"

_THRESHOLD_VOXELS = 1.2
_INLIER_DISTANCE_VOXELS = 1.5
_SAME_PLACE_VOXELS = 3.0
_GRAVITY_ALIGNED_TOLERANCE = 0.5  # thresholds
_MIN_CANDIDATE_SCORE_RATIO = 0.2  # to the best candidate's, for a pose to be worth aligning
_MAX_SIZE_RATIO = 3  # of the surfaces, beyond which the larger one's agreement says little

# A pose holds if much of the clouds agrees, and more than at any other place.
MIN_AGREEMENT = 0.12
_MIN_INLIER_RATIO = 0.02
_MIN_INLIERS = 12
_MIN_COMBINED_SCORE = 0.23  # agreement plus inlier ratio; unrelated streets of one layout have 0.18
_MIN_AGREEMENT_RATIO = 1.25  # to the second best

# With little overlap it holds if that part is consistent, and no other place comes near it.
_MIN_CONSISTENCY = 0.2  # unrelated streets that share a corner by chance have up to 0.22
_MIN_SOLE_CONSISTENCY = 0.25  # while no other place was tried
_MIN_LOW_OVERLAP_INLIERS = 150  # such streets have up to 142
_MIN_INLIERS_RATIO = 2.0  # to every other place
_MIN_SCORE_RATIO = 10.0  # likewise, of the inliers times the consistency


def is_conclusive(match: Match) -> bool:
    """Whether no further search would change the outcome."""
    return match.doubt in ("", AMBIGUOUS)


@dataclass(frozen=True)
class _Correspondences:
    source: Array
    target: Array
    voxel: float

    def inliers(self, pose: Array) -> int:
        squares = squared_errors(pose, self.source, self.target)
        return int(np.count_nonzero(squares < (_INLIER_DISTANCE_VOXELS * self.voxel) ** 2))


class _Hypothesis:
    """A search's candidate, aligned and scored on the coarse surfaces."""

    def __init__(
        self, candidate: Candidate, pairs: _Correspondences, source: Surface, target: Surface
    ) -> None:
        aligned = align(at_most(source.points, 1000), target, candidate.pose, pairs.voxel, 8)
        self.pose = pose = aligned.pose
        self.match = replace(
            aligned,
            correspondences=len(pairs.source),
            inliers=pairs.inliers(pose),
            certificate=candidate.certificate,
            margin=candidate.margin,
        )
        self._directions = [
            (one, other, motion)
            for one, other, motion in ((source, target, pose), (target, source, inverse(pose)))
            if len(one.points) <= _MAX_SIZE_RATIO * len(other.points)
        ]
        self.agreement = max(agreement(*each) for each in self._directions)

    @functools.cached_property
    def consistency(self) -> float:
        return float(np.mean([consistency(*each) for each in self._directions]))


class Verifier:
    def __init__(
        self,
        source: Cloud,
        target: Cloud,
        parameters: RegistrationParameters,
        max_nodes: int,
        prove_unique: bool = False,
    ) -> None:
        """Every pose is verified on these two clouds. Each search may take so many nodes."""
        self._surfaces, self._parameters = (source.surface, target.surface), parameters
        self._limits = Limits(seconds=None, nodes=max_nodes)  # so that every run is the same
        self._prove_unique = prove_unique
        self._correspondences: dict[float, _Correspondences] = {}  # by voxel size
        self._hypotheses: list[_Hypothesis] = []
        self.agreement = 0.0  # at the pose that was returned last

    def search(self, source: Cloud, target: Cloud, gravity: Gravity | None) -> Match:
        """The best pose of this search and all earlier ones."""
        pairs = self._match_descriptors(source, target)
        if len(pairs.source) >= 3:
            candidates = self._candidates(pairs, gravity)
            self._hypotheses += [
                _Hypothesis(each, pairs, *self._surfaces)
                for each in candidates
                if each.score >= _MIN_CANDIDATE_SCORE_RATIO * candidates[0].score
            ]
        if not self._hypotheses:
            doubt = "the clouds show too little surface to describe"
            return replace(Match.unrefined(None), doubt=doubt)
        match = self._verify_by_agreement()
        if not is_conclusive(match):
            match = self._verify_low_overlap(match.doubt)
        if self._prove_unique and not match.doubt and match.margin < MARGIN:
            return replace(match, doubt=UNPROVEN)
        return match

    def dominant_plane(self, pose: Array) -> Gravity:
        """A stand-in for gravity. Even a wrong pose mostly aligns the clouds' largest planes."""
        upright = gravity_alignment(dominant_normal(*self._surfaces, pose))
        return upright @ transform(pose[:3, :3]), upright

    def _match_descriptors(self, source: Cloud, target: Cloud) -> _Correspondences:
        if (voxel := target.surface.voxel) not in self._correspondences:
            front_end = self._parameters.front_end
            features = source.features(front_end), target.features(front_end)
            matched = descriptors.match(*features, 5 if front_end == "fpfh" else 1)
            self._correspondences[voxel] = _Correspondences(*matched, voxel)
        return self._correspondences[voxel]

    def _candidates(self, pairs: _Correspondences, gravity: Gravity | None) -> list[Candidate]:
        threshold = self._parameters.threshold or _THRESHOLD_VOXELS * pairs.voxel
        method = cast(Method, self._parameters.method)
        if gravity is None:
            return rigid_candidates(pairs.source, pairs.target, threshold, method, self._limits)
        source, target = apply(gravity[0], pairs.source), apply(gravity[1], pairs.target)
        limits = replace(self._limits, tolerance=_GRAVITY_ALIGNED_TOLERANCE)
        return [
            replace(each, pose=inverse(gravity[1]) @ each.pose @ gravity[0])
            for each in gravity_aligned_candidates(source, target, threshold, method, limits)
        ]

    def _verify_by_agreement(self) -> Match:
        best, *rest = sorted(self._hypotheses, key=lambda each: -each.agreement)
        others = self._at_other_places(best, rest)
        inlier_ratio = best.match.inliers / best.match.correspondences
        if (
            best.agreement < MIN_AGREEMENT
            or inlier_ratio < _MIN_INLIER_RATIO
            or best.match.inliers < _MIN_INLIERS
            or best.agreement + inlier_ratio < _MIN_COMBINED_SCORE
        ):
            return self._result(best, others, "too little of the clouds agrees")
        leads = not others or best.agreement >= _MIN_AGREEMENT_RATIO * others[0].agreement
        return self._result(best, others, "" if leads else AMBIGUOUS)

    def _verify_low_overlap(self, doubt: str) -> Match:
        inliers = {
            each: sum(pairs.inliers(each.pose) for pairs in self._correspondences.values())
            for each in self._hypotheses
        }
        scores = {each: count * each.consistency for each, count in inliers.items()}
        best, *rest = sorted(scores, key=lambda each: -scores[each] * each.consistency**0.5)
        others = self._at_other_places(best, rest)
        leads = all(
            inliers[best] >= _MIN_INLIERS_RATIO * inliers[each]
            and scores[best] >= _MIN_SCORE_RATIO * scores[each]
            for each in others
        )
        consistent = best.consistency >= (_MIN_CONSISTENCY if others else _MIN_SOLE_CONSISTENCY)
        holds = leads and consistent and inliers[best] >= _MIN_LOW_OVERLAP_INLIERS
        return self._result(best, others, "" if holds else doubt)

    def _at_other_places(self, best: _Hypothesis, rest: list[_Hypothesis]) -> list[_Hypothesis]:
        source, target = self._surfaces
        points = at_most(source.points, 100)
        if len(source.points) > len(target.points):  # a map's far parts move with any rotation
            points = apply(inverse(best.pose), at_most(target.points, 100))
        moved, limit = apply(best.pose, points), (_SAME_PLACE_VOXELS * source.voxel) ** 2
        return [each for each in rest if squared_errors(each.pose, points, moved).mean() > limit]

    def _result(self, best: _Hypothesis, others: list[_Hypothesis], doubt: str) -> Match:
        self.agreement = best.agreement
        margin = max(each.match.margin for each in self._hypotheses if each not in others)
        second_best = others[0].pose if others else None
        return replace(best.match, doubt=doubt, margin=margin, second_best=second_best)
