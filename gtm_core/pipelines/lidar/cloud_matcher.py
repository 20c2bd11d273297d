"""Locates 3-D scans: GTM finds the step with no prior, and ICP refines it against a local map."""

import numpy as np

from gtm_core.geometry import Array, displacement, inverse, orthonormalised
from gtm_core.pipelines.lidar.cloud import Cloud
from gtm_core.pipelines.lidar.contest import AGREEMENT, Contest, Verdict
from gtm_core.pipelines.lidar.evidence import agreement
from gtm_core.pipelines.lidar.icp import Alignment, align
from gtm_core.pipelines.lidar.local_map import LocalMap
from gtm_core.pipelines.lidar.outlook import Located, Outlook
from gtm_core.pipelines.lidar.searching import ways_to_search
from gtm_core.pipelines.lidar.voxels import at_most, choose_voxel, downsample
from gtm_core.settings.groups import LidarParameters

_VOXELS, _KEYPOINTS, _ICP_POINTS = 2500, 900, 4000
_BOXES = 50_000
_FINE = 0.35  # the map's voxel, as a share of the search's
_LEAST_FITTING, _LEAST_AGREEMENT = 0.35, 0.35
_STILL_SEEN = 0.05  # of the earlier scan, as one bare wall fits on any of its walls
_FACED = 0.04  # the share of the surface that must face a direction, for it to be judged
_ONE_PLANE = 3  # open directions
_STILL = 0.03  # voxels per second
_APART = 5.0  # seconds
_RANGE = 15  # voxels to a typical point


class CloudMatcher:
    def __init__(self, points: Array, parameters: LidarParameters) -> None:
        self._parameters, self._fitting = parameters, 0.0
        self._set_voxel(parameters.voxel or choose_voxel(points, _VOXELS))

    def begin(self, points: Array) -> None:
        self._map = LocalMap(points, np.eye(4), _FINE * self._voxel)
        self._earlier = self._cloud_of(points)

    def locate(self, outlook: Outlook) -> Located | None:
        self._latest, tracked = self._cloud_of(outlook.points_at(outlook.pose)), None
        if self._parameters.search == "on_demand" and outlook.seconds < 1.5 * outlook.period:
            tracked = self._refine(outlook, outlook.pose, 1.5)
            if self._voxels(outlook.pose, tracked.pose) < 0.5 and self._fits_as_before(tracked):
                return Located(tracked)
        verdict, searched = self._search(outlook), None
        sure, counts = not verdict.doubt, verdict.counts
        if verdict.best:
            # Scans that follow each other closely cannot share as little as a surveyor's may.
            sure &= verdict.best.agreement >= AGREEMENT or outlook.seconds > _APART
            searched = self._refine(outlook, outlook.T_map_earlier @ verdict.best.pose, 0.5)
            if sure and self._fits_as_before(searched) and not searched.open_directions:
                return Located(searched, *counts)
        # Where the search cannot tell, as in a corridor, the prediction is the better guide.
        best = tracked or self._refine(outlook, outlook.pose, 2.0)
        if searched and not (searched.open_directions and outlook.rolled):
            lead = 1.2 if best.open_directions else 1
            best = searched if searched.fitting > lead * best.fitting else best
        holds = (sure and best is searched) or self._agrees(outlook, best)
        return Located(best, *counts) if holds and best.open_directions < _ONE_PLANE else None

    def accept(self, points: Array, aligned: Alignment) -> None:
        if self._map.wants(pose := orthonormalised(aligned.pose), aligned.fitting):
            self._map.add(points, pose, _FINE * self._voxel)
        self._earlier, self._fitting = self._latest, aligned.fitting
        # Follow the scene's size, as from a room into a yard, but not its every change.
        filled = len(self._earlier.surface.points) / min(_VOXELS, 0.6 * len(points))
        if not self._parameters.voxel and not 0.5 < filled < 1.6:
            wanted = choose_voxel(points, _VOXELS)
            self._set_voxel(float(np.clip(wanted, self._voxel / 1.3, self._voxel * 1.3)))
            self._earlier = self._cloud_of(points)

    def _search(self, outlook: Outlook) -> Verdict:
        contest = Contest(self._latest, self._earlier, self._parameters, _BOXES)
        for way in ways_to_search(self._parameters, outlook.levels):
            if (verdict := contest.search(self._latest, self._earlier, way)).settled:
                break
        return verdict

    def _set_voxel(self, voxel: float) -> None:
        self._voxel, self.spacing = voxel, 0.4 * _FINE * voxel
        self.scene, self.still = _RANGE * voxel, _STILL * voxel

    def _fits_as_before(self, aligned: Alignment) -> bool:
        enough = max(0.85 * self._fitting, _LEAST_FITTING / 2)
        return aligned.fitting > enough and aligned.open_directions < _ONE_PLANE

    def _agrees(self, outlook: Outlook, aligned: Alignment) -> bool:
        """Any two places share their ground, so the surfaces that face other ways must fit too."""
        motion = inverse(outlook.T_map_earlier) @ aligned.pose
        latest, earlier = self._latest.surface, self._earlier.surface
        return (
            aligned.fitting > _LEAST_FITTING
            and agreement(latest, earlier, motion, _FACED) > _LEAST_AGREEMENT
            and agreement(earlier, latest, inverse(motion), _FACED) > _STILL_SEEN
        )

    def _refine(self, outlook: Outlook, pose: Array, reach: float) -> Alignment:
        """ICP against the map. A better pose gives a better twist to straighten the scan with."""
        voxel = _FINE * self._voxel
        for _ in range(3 if outlook.sweep.timed else 1):
            if (first := outlook.first_points_at(pose)) is not None:
                self._map = LocalMap(first, outlook.T_map_earlier, voxel)
            sample = at_most(downsample(outlook.points_at(pose), 1.5 * voxel), _ICP_POINTS)
            aligned = align(sample, self._map.surface, pose, reach * voxel)
            settled = self._voxels(pose, aligned.pose) < 0.05
            pose, reach = aligned.pose, 0.2
            if settled:
                break
        return aligned

    def _voxels(self, first: Array, second: Array) -> float:
        """By which two poses put a typical point apart."""
        return displacement(inverse(first) @ second, self.scene) / self._voxel

    def _cloud_of(self, points: Array) -> Cloud:
        return Cloud(points, self._voxel, _KEYPOINTS)
