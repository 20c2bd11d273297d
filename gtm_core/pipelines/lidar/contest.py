"""Gathers the poses that searches propose for two clouds, and says which one holds, if any."""

import functools
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from gtm_core.estimators.alignment import squared_errors
from gtm_core.estimators.candidate import Candidate
from gtm_core.estimators.level import MARGIN, level_candidates
from gtm_core.estimators.rigid import rigid_candidates
from gtm_core.geometry import Array, apply, gravity_alignment, inverse, transform
from gtm_core.pipelines.lidar import descriptors
from gtm_core.pipelines.lidar.cloud import Cloud
from gtm_core.pipelines.lidar.evidence import agreement, consistency, shared_normal
from gtm_core.pipelines.lidar.icp import Alignment, align
from gtm_core.pipelines.lidar.surface import Surface
from gtm_core.pipelines.lidar.voxels import at_most
from gtm_core.search.engine import Certificate, Limits
from gtm_core.search.methods import Method
from gtm_core.settings.groups import RegistrationParameters

Counts = tuple[int, int, Certificate | None]  # matches, inliers, and what the search proved
Levels = tuple[Array, Array]  # the turns that put z up in the source, and in the target
RIVALLED = "another pose fits about as well"
UNPROVEN = "the search could not rule out every other pose"
_THRESHOLD, _INLIER, _SAME_PLACE = 1.2, 1.5, 3.0  # voxels
_LEVEL_TOLERANCE = 0.5  # thresholds
_LIKELY = 0.2  # of the best gain, for a pose to be worth aligning
_UNEQUAL = 3  # times the surface, from which the larger cloud's says little
# A pose holds if much of the clouds agrees, and more than at any other place.
AGREEMENT, _SUPPORT, _FEWEST_INLIERS, _LEAD = 0.12, 0.02, 12, 1.25
_EVIDENCE = 0.23  # of agreement and support together; unrelated streets of one layout reach 0.18
# It also holds if what the clouds share is consistent, and no other place comes near it.
# Unrelated streets that share a corner by chance reach 142 inliers, or a consistency of 0.22.
_CONSISTENCY, _MANY_INLIERS, _INLIER_LEAD, _SCORE_LEAD = 0.2, 150, 2.0, 10.0
_UNCHALLENGED = 0.25  # the consistency that is needed while no other place was tried


@dataclass(frozen=True)
class _Matches:
    source: Array
    target: Array
    voxel: float

    def inliers(self, pose: Array) -> int:
        squares = squared_errors(pose, self.source, self.target)
        return int(np.count_nonzero(squares < (_INLIER * self.voxel) ** 2))


class Hypothesis:
    """A search's candidate, aligned on the coarse surfaces."""

    def __init__(
        self, candidate: Candidate, matches: _Matches, source: Surface, target: Surface
    ) -> None:
        self.alignment: Alignment = align(
            at_most(source.points, 1000), target, candidate.pose, matches.voxel, 8
        )
        self.pose, self.margin = self.alignment.pose, candidate.margin
        self.counts: Counts = len(matches.source), matches.inliers(self.pose), candidate.certificate
        self._ways = [
            (one, other, pose)
            for one, other, pose in (
                (source, target, self.pose),
                (target, source, inverse(self.pose)),
            )
            if len(one.points) <= _UNEQUAL * len(other.points)
        ]
        self.agreement = max(agreement(*way) for way in self._ways)

    @functools.cached_property
    def consistency(self) -> float:
        return float(np.mean([consistency(*way) for way in self._ways]))


@dataclass(frozen=True)
class Verdict:
    best: Hypothesis | None
    doubt: str
    margin: float = 0.0  # that a level search has proven for its place
    rival: Array | None = None  # the best pose at another place

    @property
    def settled(self) -> bool:
        """Whether no further search would change it."""
        return self.doubt in ("", RIVALLED)

    @property
    def counts(self) -> Counts:
        return self.best.counts if self.best else (0, 0, None)


class Contest:
    def __init__(
        self,
        source: Cloud,
        target: Cloud,
        parameters: RegistrationParameters,
        boxes: int,
        prove: bool = False,
    ) -> None:
        """Every pose is judged on these two clouds. Each search may take so many boxes."""
        self._surfaces, self._parameters = (source.surface, target.surface), parameters
        self._limits = Limits(seconds=None, nodes=boxes)  # no clock, so that every run is the same
        self._matches: dict[float, _Matches] = {}
        self._found: list[Hypothesis] = []
        self._prove = prove

    def search(self, source: Cloud, target: Cloud, levels: Levels | None) -> Verdict:
        """The verdict on this search and all earlier ones."""
        matches = self._matched(source, target)
        if len(matches.source) >= 3:
            candidates = self._candidates(matches, levels)
            self._found += [
                Hypothesis(each, matches, *self._surfaces)
                for each in candidates
                if each.gain >= _LIKELY * candidates[0].gain
            ]
        if not self._found:
            return Verdict(None, "the clouds show too little surface to describe")
        verdict = self._by_agreement()
        verdict = verdict if verdict.settled else self._by_lead(verdict.doubt)
        if self._prove and not verdict.doubt and verdict.margin < MARGIN:
            return replace(verdict, doubt=UNPROVEN)
        return verdict

    def levels_by(self, pose: Array) -> Levels:
        """Even a wrong pose has mostly laid the largest plane on its counterpart."""
        level = gravity_alignment(shared_normal(*self._surfaces, pose))
        return level @ transform(pose[:3, :3]), level

    def _matched(self, source: Cloud, target: Cloud) -> _Matches:
        if (voxel := target.surface.voxel) not in self._matches:
            front_end = self._parameters.front_end
            features = source.features(front_end), target.features(front_end)
            matched = descriptors.match(*features, 5 if front_end == "fpfh" else 1)
            self._matches[voxel] = _Matches(*matched, voxel)
        return self._matches[voxel]

    def _candidates(self, matches: _Matches, levels: Levels | None) -> list[Candidate]:
        threshold = self._parameters.threshold or _THRESHOLD * matches.voxel
        method = cast(Method, self._parameters.method)
        if levels is None:
            return rigid_candidates(matches.source, matches.target, threshold, method, self._limits)
        source, target = apply(levels[0], matches.source), apply(levels[1], matches.target)
        limits = replace(self._limits, tolerance=_LEVEL_TOLERANCE)
        return [
            replace(each, pose=inverse(levels[1]) @ each.pose @ levels[0])
            for each in level_candidates(source, target, threshold, method, limits)
        ]

    def _by_agreement(self) -> Verdict:
        best, *others = sorted(self._found, key=lambda each: -each.agreement)
        (matches, inliers, _), rivals = best.counts, self._rivals(best, others)
        support = inliers / matches
        enough = best.agreement >= AGREEMENT and support >= _SUPPORT and inliers >= _FEWEST_INLIERS
        if not enough or best.agreement + support < _EVIDENCE:
            return self._verdict(best, rivals, "too little of the clouds agrees")
        leads = not rivals or best.agreement >= _LEAD * rivals[0].agreement
        return self._verdict(best, rivals, "" if leads else RIVALLED)

    def _by_lead(self, doubt: str) -> Verdict:
        inliers = {
            each: sum(matches.inliers(each.pose) for matches in self._matches.values())
            for each in self._found
        }
        scores = {each: count * each.consistency for each, count in inliers.items()}
        best, *others = sorted(self._found, key=lambda each: -scores[each] * each.consistency**0.5)
        rivals = self._rivals(best, others)
        leads = all(
            inliers[best] >= _INLIER_LEAD * inliers[each]
            and scores[best] >= _SCORE_LEAD * scores[each]
            for each in rivals
        )
        least = _CONSISTENCY if rivals else _UNCHALLENGED
        holds = leads and best.consistency >= least and inliers[best] >= _MANY_INLIERS
        return self._verdict(best, rivals, "" if holds else doubt)

    def _rivals(self, best: Hypothesis, others: list[Hypothesis]) -> list[Hypothesis]:
        source, target = self._surfaces
        points = at_most(source.points, 100)
        if len(source.points) > len(target.points):  # a map's far parts move with any small turn
            points = apply(inverse(best.pose), at_most(target.points, 100))
        placed, limit = apply(best.pose, points), (_SAME_PLACE * source.voxel) ** 2
        return [each for each in others if squared_errors(each.pose, points, placed).mean() > limit]

    def _verdict(self, best: Hypothesis, rivals: list[Hypothesis], doubt: str) -> Verdict:
        margin = max(each.margin for each in self._found if each not in rivals)
        return Verdict(best, doubt, margin, rivals[0].pose if rivals else None)
