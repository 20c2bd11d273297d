"""A GridMap made of scan points: a submap, or the target of a registration."""

import functools
from dataclasses import replace

import numpy as np

from gtm_core.estimators.distance_field import DistanceField
from gtm_core.geometry import Array, adjoint, inverse, transform
from gtm_core.pipelines.scan.grid import icp
from gtm_core.pipelines.scan.grid.global_search import (
    MARGIN,
    MAX_NODES,
    search_field,
    sparse_sample,
)
from gtm_core.pipelines.scan.grid.grid_map import ONTO_PLANE, SEARCHED_POSE_RADIUS_M, GridMap
from gtm_core.pipelines.scan.match import Match
from gtm_core.pipelines.scan.prior import PosePrior
from gtm_core.pipelines.scan.voxels import downsample

_MAX_CELLS_PER_SIDE = 2000
_MAX_COST = 0.5  # of the largest loss


class PointMap(GridMap):
    T_map_grid = np.eye(4)

    def __init__(self, points: Array, cell: float = icp.CELL_M) -> None:
        self._lines, self._cell = icp.Lines(downsample(points * ONTO_PLANE, cell)), cell

    @functools.cached_property
    def field(self) -> DistanceField:
        points = self._lines.points[:, :2]
        extent = float(np.ptp(points, axis=0).max())
        return DistanceField.around(points, max(self._cell, extent / _MAX_CELLS_PER_SIDE))

    def align(
        self, points: Array, guess: Array, radius: float, prior: PosePrior | None = None
    ) -> Match:
        return icp.align(points, self._lines, guess, radius, prior)

    def _search_everywhere(self, points: Array, origins: Array, threshold: float) -> Match:
        points, walls = downsample(points * ONTO_PLANE, self._cell), self._lines.points[:, :2]
        sample = points[sparse_sample(points), :2]
        area = np.column_stack([walls.min(axis=0), walls.max(axis=0)])
        layers = np.zeros(len(sample), int)
        match = search_field(self.field, area, sample, layers, threshold, _MAX_COST, MAX_NODES)

        centre = transform(None, points.mean(axis=0))  # ICP rotates the points about their origin
        aligned = self.align(points - centre[:3, 3], match.pose @ centre, SEARCHED_POSE_RADIUS_M)
        doubt = ""
        if not match.has_pose and match.certificate and match.certificate.certified:
            doubt = "too little of the clouds agrees"
        elif aligned.degenerate_directions or match.margin < MARGIN:
            doubt = "the outlines leave the pose open, as another may fit about as well"
        return replace(
            match.refined_by(aligned),
            pose=aligned.pose @ inverse(centre),
            covariance=adjoint(centre) @ aligned.covariance @ adjoint(centre).T,
            doubt=doubt,
            resolution=self._cell,
        )
