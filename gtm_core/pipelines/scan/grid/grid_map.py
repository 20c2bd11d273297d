"""The ScanMap of a 2-D laser, and its search in a window."""

import functools
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from gtm_core.estimators.distance_field import DistanceField
from gtm_core.estimators.field_problem import field_problem, field_residuals
from gtm_core.geometry import Array, planar_pose, planar_transform
from gtm_core.pipelines.scan.match import Match, SearchWindow
from gtm_core.pipelines.scan.prior import PosePrior
from gtm_core.pipelines.scan.voxels import first_in_voxel
from gtm_core.search.engine import Limits, search
from gtm_core.settings.groups import RegistrationParameters

ONTO_PLANE = np.array([1, 1, 0])
THRESHOLD_M = 0.2  # at which a point's distance to the nearest wall is truncated
SEARCH_SPACING_M = 0.15  # between the points that are searched with
GOOD_FITNESS = 0.75  # above which a scan shows little that is new
SEARCHED_POSE_RADIUS_M = 0.1  # by which a searched pose may be off

# These three are shares of the largest loss.
_MIN_IMPROVEMENT = 0.05  # by which a pose must beat the incumbent
_MIN_DEGENERATE_IMPROVEMENT = 0.25  # in a corridor, the pose that sees nothing new fits better
_TOLERANCE = 0.03
_MAX_NODES = 60_000  # and no time limit, so that every run gives the same poses


class GridMap(ABC):
    """Searches on a grid of distances to the nearest wall, and aligns to the walls' lines."""

    is_2d = True

    @property
    @abstractmethod
    def field(self) -> DistanceField: ...

    @abstractmethod
    def align(
        self, points: Array, guess: Array, radius: float, prior: PosePrior | None = None
    ) -> Match: ...

    @abstractmethod
    def _search_everywhere(self, points: Array, origins: Array, threshold: float) -> Match: ...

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
        return self._search_everywhere(
            points, 0 * points if origins is None else origins, threshold
        )

    def _search_window(self, points: Array, window: SearchWindow, threshold: float) -> Match:
        """Finds a pose that fits clearly better than the incumbent, or proves that none does."""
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
