"""The ScanMap of a 3-D LiDAR."""

import functools
import math
from dataclasses import replace

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.scan.cloud import icp, verification
from gtm_core.pipelines.scan.cloud.global_search import Z_UP, search_clouds, shared_voxel
from gtm_core.pipelines.scan.cloud.pyramid import Pyramid
from gtm_core.pipelines.scan.cloud.refinement import MAX_ICP_POINTS, fine_voxel, refine
from gtm_core.pipelines.scan.cloud.surface import Surface
from gtm_core.pipelines.scan.match import (
    AMBIGUOUS,
    DEGENERATE,
    NO_FIT,
    UNPROVEN,
    Match,
    SearchWindow,
)
from gtm_core.pipelines.scan.prior import PosePrior
from gtm_core.pipelines.scan.voxels import at_most, downsample
from gtm_core.settings.groups import RegistrationParameters

_VOXEL_RATIO = 1.25  # between the sizes that are used, so that most scans find the map prepared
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

    def align(
        self, points: Array, guess: Array, radius: float, prior: PosePrior | None = None
    ) -> Match:
        if self.surface:
            return icp.align(points, self.surface, guess, radius, prior=prior)
        sample = at_most(downsample(points, radius), MAX_ICP_POINTS)
        return icp.align(sample, self.pyramid.at(radius).surface, guess, radius, prior=prior)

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
