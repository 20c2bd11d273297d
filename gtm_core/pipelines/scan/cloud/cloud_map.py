"""The ScanMap of a 3-D LiDAR."""

import functools
import math
from dataclasses import replace

import numpy as np

from gtm_core.geometry import Array, apply
from gtm_core.pipelines.scan.cloud import icp, verification
from gtm_core.pipelines.scan.cloud.global_search import Z_UP, search_clouds, shared_voxel
from gtm_core.pipelines.scan.cloud.pyramid import Pyramid
from gtm_core.pipelines.scan.cloud.refinement import MAX_ICP_POINTS, fine_voxel, refine
from gtm_core.pipelines.scan.cloud.surface import NORMAL, Surface
from gtm_core.pipelines.scan.match import (
    AMBIGUOUS,
    DEGENERATE,
    NO_FIT,
    UNPROVEN,
    Agreement,
    Match,
    SearchWindow,
)
from gtm_core.pipelines.scan.prior import PosePrior
from gtm_core.pipelines.scan.voxels import at_most, downsample
from gtm_core.settings.groups import RegistrationParameters

_VOXEL_RATIO = 1.25  # between the sizes that are used, so that most scans find the map prepared
_MIN_VOXEL_M = 0.1  # at which scans are aligned
_MIN_VOXEL_SPACINGS = 1.5  # of the map's points, so that its planes can be fitted
_STD_VOXELS = 0.25  # a cloud's points are means, and so finer than its voxels
_AGREEMENT_POINTS = 1500
_MIN_HORIZONTAL_COSINE = 0.8
_EFFORT = 0.5  # that one search counts for
_AMBIGUOUS_EFFORT = 0.1  # less, as a robot that drives on soon tells two places apart
_DOUBTS = {"": "", verification.AMBIGUOUS: AMBIGUOUS, verification.UNPROVEN: UNPROVEN}


class CloudMap:
    is_2d = False
    T_map_grid = np.eye(4)

    def __init__(self, points: Array, voxel: float = 0.0) -> None:
        """Scans are aligned at `voxel`, or without it at the radius of each alignment."""
        self._points = np.ascontiguousarray(points, np.float64)
        self.surface = Surface(downsample(self._points, voxel), voxel) if voxel else None

    @functools.cached_property
    def pyramid(self) -> Pyramid:
        pyramid = Pyramid(self._points)
        self._points = pyramid.points  # frees a huge cloud
        return pyramid

    @property
    def std_m(self) -> float:
        return _STD_VOXELS * self._finest_voxel

    @functools.cached_property
    def _finest_voxel(self) -> float:
        return max(_MIN_VOXEL_SPACINGS * self.pyramid.spacing, _MIN_VOXEL_M)

    def prepare(self, parameters: RegistrationParameters) -> None:
        self.pyramid.at(self._finest_voxel)

    def agreement(self, points: Array, pose: Array, origins: Array) -> Agreement:
        """Floors and ceilings fit anywhere, so they do not count. A cloud has no free space."""
        surface = self.pyramid.at(self._finest_voxel).surface
        nearest = surface.nearest(apply(pose, at_most(points, _AGREEMENT_POINTS)), surface.voxel)
        normals = surface.planes(nearest[nearest >= 0])[:, NORMAL]
        horizontal = int(np.sum(np.abs(normals[:, 2]) > _MIN_HORIZONTAL_COSINE))
        return Agreement((len(normals) - horizontal) / max(len(nearest) - horizontal, 1), 0.0, 0.0)

    def align(
        self, points: Array, guess: Array, radius: float, prior: PosePrior | None = None
    ) -> Match:
        if self.surface:
            return icp.align(points, self.surface, guess, radius, prior=prior)
        voxel = max(radius, self._finest_voxel)
        sample = at_most(downsample(points, voxel), MAX_ICP_POINTS)
        match = icp.align(sample, self.pyramid.at(voxel).surface, guess, voxel, prior=prior)
        return replace(match, resolution=self.std_m)

    def search(
        self,
        points: Array,
        window: SearchWindow | None,
        parameters: RegistrationParameters,
        origins: Array | None = None,
    ) -> Match:
        """The points should have z up. Descriptors match anywhere, so a window only vetoes."""
        scan, target = Pyramid(points), self.pyramid
        level = round(math.log(shared_voxel(scan, target), _VOXEL_RATIO))
        voxel = parameters.voxel or _VOXEL_RATIO**level
        match = search_clouds(scan, target, voxel, parameters, Z_UP, prove_unique=True)
        doubt = _DOUBTS.get(match.doubt, NO_FIT) if match.has_pose else DEGENERATE
        if match.has_pose:
            match = match.refined_by(refine(scan, target, voxel, match.pose))
        if not doubt and window and not window.contains(match.pose):
            doubt = NO_FIT
        elif not doubt and match.degenerate_directions:
            doubt = DEGENERATE
        return replace(
            match,
            doubt=doubt,
            second_best=match.second_best if doubt else None,
            effort=_AMBIGUOUS_EFFORT if doubt == AMBIGUOUS else _EFFORT,
            resolution=fine_voxel(scan, target, voxel),
        )
