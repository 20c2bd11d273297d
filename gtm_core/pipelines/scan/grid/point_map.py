"""The ScanMap that is made of a 2-D laser's points: a submap, or the target of a registration."""

import functools
from dataclasses import replace

import numpy as np

from gtm_core.estimators.distance_field import DistanceField
from gtm_core.estimators.field_problem import field_problem, field_residuals
from gtm_core.geometry import Array, adjoint, inverse, planar_pose, planar_transform, transform
from gtm_core.pipelines.scan.grid import icp
from gtm_core.pipelines.scan.grid.global_search import (
    MARGIN,
    SEARCHED_POSE_RADIUS_M,
    THRESHOLD_M,
    SearchGrid,
)
from gtm_core.pipelines.scan.grid.icp import ONTO_PLANE
from gtm_core.pipelines.scan.grid.sampling import SEARCH_SPACING_M, sparse_sample
from gtm_core.pipelines.scan.match import Match, SearchWindow
from gtm_core.pipelines.scan.prior import PosePrior
from gtm_core.pipelines.scan.voxels import downsample, first_in_voxel
from gtm_core.search.engine import Limits, search
from gtm_core.settings.groups import RegistrationParameters

GOOD_FITNESS = 0.75  # above which a scan shows little that is new
_MAX_CELLS_PER_SIDE = 2000
_MAX_NODES = 60_000  # in a window; there is no time limit, so that every run gives the same poses

# These are shares of the largest loss.
_MAX_COST = 0.5
_MIN_IMPROVEMENT = 0.05  # by which a pose must beat the incumbent
_MIN_DEGENERATE_IMPROVEMENT = 0.25  # in a corridor, the pose that sees nothing new fits better
_TOLERANCE = 0.03


class PointMap:
    is_2d = True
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

    def search(
        self,
        points: Array,
        window: SearchWindow | None,
        parameters: RegistrationParameters,
        origins: Array | None = None,
    ) -> Match:
        if window:
            return self._search_window(points, window, parameters.threshold or THRESHOLD_M)
        threshold = parameters.threshold or max(THRESHOLD_M, 2 * self.field.cell)
        return self._search_everywhere(points, threshold)

    def _search_window(self, points: Array, window: SearchWindow, threshold: float) -> Match:
        """Finds a pose that fits clearly better than the incumbent, or proves that none does.

        The map changes with every keyframe, too often to build a pyramid for it.
        """
        refine = window.refine or functools.partial(
            self.align, points, radius=SEARCHED_POSE_RADIUS_M
        )
        match = window.incumbent or refine(window.centre)
        sample = points[first_in_voxel(points, SEARCH_SPACING_M), :2]
        origin = np.append(self.field.origin, 0)
        centre = planar_pose(window.centre) - origin
        domain = np.column_stack([centre - window.half_widths, centre + window.half_widths])
        problem = field_problem(self.field, sample, domain)

        def losses(pose: Array) -> Array:
            residuals = field_residuals(problem.terms, problem.table, planar_pose(pose) - origin)
            return np.minimum(residuals, threshold)

        in_corridor = not match.is_constrained and match.fitness > GOOD_FITNESS
        lead = _MIN_DEGENERATE_IMPROVEMENT if in_corridor else _MIN_IMPROVEMENT
        ceiling = losses(match.pose).sum() - lead * len(sample) * threshold
        limits = Limits(seconds=None, tolerance=_TOLERANCE * len(sample), nodes=_MAX_NODES)
        best, certificate = search(problem, threshold, limits, max(ceiling, 0.0))
        if certificate.cost < ceiling:
            searched = refine(planar_transform(*(best + origin)))
            if searched.fitness > match.fitness and window.accepts(searched, match):
                match = searched

        # The certificate speaks of the pose that is returned.
        final = losses(match.pose)
        cost = float(final.sum())
        lower = min(certificate.lower_bound, cost)
        certified = cost - lower < 1.001 * (lead + _TOLERANCE) * len(sample) * threshold
        return replace(
            match,
            correspondences=len(sample),
            inliers=int((final < threshold).sum()),
            certificate=replace(certificate, cost=cost, lower_bound=lower, certified=certified),
        )

    def _search_everywhere(self, points: Array, threshold: float) -> Match:
        points, walls = downsample(points * ONTO_PLANE, self._cell), self._lines.points[:, :2]
        sample = points[sparse_sample(points), :2]
        area = np.column_stack([walls.min(axis=0), walls.max(axis=0)])
        field = self.field
        grid = SearchGrid.of([field.table[0] == 0], field.origin, field.cell, threshold)
        match = grid.search(sample, np.zeros(len(sample), int), area, _MAX_COST)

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
