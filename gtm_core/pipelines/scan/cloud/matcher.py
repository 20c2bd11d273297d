"""Matches 3-D scans: GTM finds the step from the previous scan, and ICP refines it in a submap."""

import numpy as np

from gtm_core.geometry import Array, displacement, inverse, log, orthonormalised
from gtm_core.pipelines.scan.cloud.cloud_map import CloudMap
from gtm_core.pipelines.scan.cloud.global_search import gravity_hypotheses
from gtm_core.pipelines.scan.cloud.overlap import agreement
from gtm_core.pipelines.scan.cloud.pyramid import Cloud
from gtm_core.pipelines.scan.cloud.verification import MIN_AGREEMENT, Verifier, is_conclusive
from gtm_core.pipelines.scan.match import Match
from gtm_core.pipelines.scan.prediction import Prediction
from gtm_core.pipelines.scan.submap import Keyframe, Submap
from gtm_core.pipelines.scan.voxels import at_most, choose_voxel, downsample
from gtm_core.settings.groups import LidarParameters

_OCCUPIED_VOXELS = 2500  # that the search's voxel size aims for
_KEYPOINTS = 900
_MAX_NODES = 50_000
_MAX_ICP_POINTS = 4000
_SUBMAP_VOXEL_RATIO = 0.35  # to the search's voxel
_TYPICAL_RANGE_VOXELS = 15
_STATIONARY_VOXELS_PER_S = 0.03

_MAX_KEYFRAMES = 12
_KEYFRAME_SPACING_VOXELS = 4.0  # of the submap
_KEYFRAME_ROTATION_RAD = 0.3
_GOOD_FITNESS = 0.5  # below which keyframes come four times as often

_MIN_FITNESS = 0.35
_MIN_FITNESS_RATIO = 0.85  # to that of the previous scan
_MIN_TRACKED_AGREEMENT = 0.35  # of this scan with the previous one
_MIN_REVERSE_AGREEMENT = 0.05  # of that with this, as one bare wall fits on any of its walls
_MIN_FACING_SHARE = 0.04  # of the surface must face a direction, for it to be judged
_ONE_PLANE_DIRECTIONS = 3  # that a single plane leaves degenerate
_DEGENERATE_FITNESS_RATIO = 1.2  # by which the search must beat a degenerate prediction
_SURVEY_INTERVAL_S = 5.0  # scans that are closer in time must overlap well


class CloudMatcher:
    def __init__(self, points: Array, parameters: LidarParameters) -> None:
        self._parameters, self._fitness = parameters, 0.0
        self.submap = Submap(CloudMap, _MAX_KEYFRAMES)
        self._set_voxel(parameters.voxel or choose_voxel(points, _OCCUPIED_VOXELS))

    def start(self, points: Array) -> None:
        self.submap.restart(Keyframe(np.eye(4), points), self._submap_voxel)
        self._previous = self._describe(points)

    def match(self, prediction: Prediction) -> Match | None:
        self._latest, tracked = self._describe(prediction.points_at(prediction.pose)), None
        if self._parameters.search == "on_demand" and prediction.is_steady:
            tracked = self.align(prediction, prediction.pose, 1.5)
            near = self._voxels_between(prediction.pose, tracked.pose) < 0.5
            if near and self._fits_as_before(tracked):
                return tracked

        found, verified = self._search(prediction)
        searched = None
        if found.has_pose:
            searched = self.align(prediction, prediction.previous_pose @ found.pose)
            if verified and self._fits_as_before(searched) and searched.is_constrained:
                return found.refined_by(searched)

        # Where the search cannot tell, as in a corridor, the prediction is the better guide.
        best = tracked or self.align(prediction, prediction.pose, 2.0)
        if searched and (searched.is_constrained or not prediction.has_wheels):
            ratio = 1 if best.is_constrained else _DEGENERATE_FITNESS_RATIO
            best = searched if searched.fitness > ratio * best.fitness else best
        holds = (verified and best is searched) or self._agrees_with_previous(prediction, best)
        usable = holds and best.degenerate_directions < _ONE_PLANE_DIRECTIONS
        return found.refined_by(best) if usable else None

    def update_submap(self, points: Array, match: Match) -> None:
        if self._needs_keyframe(pose := orthonormalised(match.pose), match.fitness):
            # Finding the movers takes time, and among many surfaces they are outvoted anyway.
            keyframe, matter = Keyframe(pose, points), not match.is_constrained
            self.submap.add(keyframe, self._submap_voxel, remove_movers=matter)
        self._previous, self._fitness = self._latest, match.fitness
        # Follow the scene's size, as from a room into a yard, but not its every change.
        filled = len(self._previous.surface.points) / min(_OCCUPIED_VOXELS, 0.6 * len(points))
        if not self._parameters.voxel and not 0.5 < filled < 1.6:
            wanted = choose_voxel(points, _OCCUPIED_VOXELS)
            self._set_voxel(float(np.clip(wanted, self._voxel / 1.3, self._voxel * 1.3)))
            self._previous = self._describe(points)

    def _search(self, prediction: Prediction) -> tuple[Match, bool]:
        """The step from the previous scan, and whether it passed verification."""
        verifier = Verifier(self._latest, self._previous, self._parameters, _MAX_NODES)
        for gravity in gravity_hypotheses(self._parameters, prediction.gravity):
            if is_conclusive(match := verifier.search(self._latest, self._previous, gravity)):
                break
        overlaps = verifier.agreement >= MIN_AGREEMENT or prediction.seconds > _SURVEY_INTERVAL_S
        return match, overlaps and not match.doubt

    def align(self, prediction: Prediction, pose: Array, radius_voxels: float = 0.5) -> Match:
        """ICP and deskewing in turn, as a better pose gives a better twist."""
        voxel = self._submap_voxel
        for _ in range(3 if prediction.sweep.has_times else 1):
            if (first := prediction.first_points_at(pose)) is not None:
                self.submap.restart(Keyframe(prediction.previous_pose, first), voxel)
            sample = at_most(downsample(prediction.points_at(pose), 1.5 * voxel), _MAX_ICP_POINTS)
            match = self.submap.map.align(sample, pose, radius_voxels * voxel, prediction.prior)
            if self._voxels_between(pose, match.pose) < 0.05:
                break
            pose, radius_voxels = match.pose, 0.2
        return match

    def _fits_as_before(self, match: Match) -> bool:
        enough = max(_MIN_FITNESS_RATIO * self._fitness, _MIN_FITNESS / 2)
        return match.fitness > enough and match.degenerate_directions < _ONE_PLANE_DIRECTIONS

    def _agrees_with_previous(self, prediction: Prediction, match: Match) -> bool:
        """Any two places share their ground, so the surfaces that face other ways must fit too."""
        step = inverse(prediction.previous_pose) @ match.pose
        latest, previous = self._latest.surface, self._previous.surface
        return (
            match.fitness > _MIN_FITNESS
            and agreement(latest, previous, step, _MIN_FACING_SHARE) > _MIN_TRACKED_AGREEMENT
            and agreement(previous, latest, inverse(step), _MIN_FACING_SHARE)
            > _MIN_REVERSE_AGREEMENT
        )

    def _needs_keyframe(self, pose: Array, fitness: float) -> bool:
        motion = log(inverse(self.submap.keyframes[-1].pose) @ pose)
        distance, angle = np.linalg.norm(motion.reshape(2, 3), axis=1)
        spacing = _KEYFRAME_SPACING_VOXELS * self.submap.voxel
        far = distance > (spacing / 4 if fitness < _GOOD_FITNESS else spacing)
        return bool(far or angle > _KEYFRAME_ROTATION_RAD)

    def _set_voxel(self, voxel: float) -> None:
        self._voxel, self._submap_voxel = voxel, _SUBMAP_VOXEL_RATIO * voxel
        self.spacing = 0.4 * _SUBMAP_VOXEL_RATIO * voxel
        self.typical_range = _TYPICAL_RANGE_VOXELS * voxel
        self.stationary_speed = _STATIONARY_VOXELS_PER_S * voxel

    def _voxels_between(self, first: Array, second: Array) -> float:
        """By which two poses put a typical point apart."""
        return displacement(inverse(first) @ second, self.typical_range) / self._voxel

    def _describe(self, points: Array) -> Cloud:
        return Cloud(points, self._voxel, _KEYPOINTS)
