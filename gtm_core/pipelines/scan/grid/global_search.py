"""Searches the positions and headings of a 2-D map, and proves the best place unique."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gtm_core.estimators.distance_pyramid import DistancePyramid, build_pyramid
from gtm_core.estimators.place_search import search_places
from gtm_core.geometry import Array, planar_pose, planar_transform
from gtm_core.pipelines.scan.match import Match, SearchWindow
from gtm_core.search.engine import Certificate

THRESHOLD_M = 0.2  # at which a point's distance to the nearest wall is truncated
SEARCHED_POSE_RADIUS_M = 0.1  # by which a searched pose may be off
MARGIN = 0.1  # of the largest loss, by which every other place must fit worse
MAX_STEPS = 200_000
_SAME_PLACE = np.array([0.5, 0.5, 0.25])  # metres and radians around a pose
_MIN_THRESHOLD_CELLS = 0.25


@dataclass(frozen=True)
class SearchGrid:
    pyramid: DistancePyramid
    origin: Array  # the position of the first cell's centre
    cell: float  # metres

    @classmethod
    def of(cls, masks: list[Array], origin: Array, cell: float, threshold: float) -> "SearchGrid":
        return cls(build_pyramid(masks, max(threshold / cell, _MIN_THRESHOLD_CELLS)), origin, cell)

    def search(
        self,
        points: Array,
        layers: Array,
        region: Array | SearchWindow,
        max_cost: float,
        max_steps: float = MAX_STEPS,
    ) -> Match:
        """The best pose, unrefined, with its margin over all other places in the region.

        That is a window, or the ranges of x and y for the median of the N x 2 points. Those of
        layer zero make the largest loss. Poses that cost over `max_cost` of that are not sought.
        """
        if isinstance(region, SearchWindow):
            pivot, centre = np.zeros(2), planar_pose(region.centre)
            half_widths = np.minimum(region.half_widths, (math.inf, math.inf, math.pi))
            domain = np.column_stack([centre - half_widths, centre + half_widths])
        else:
            pivot = np.median(points, axis=0)  # rotations about it move the points least
            domain = np.vstack([region, [-math.pi, math.pi]])
        origin, units = np.append(self.origin, 0), np.array([self.cell, self.cell, 1])
        domain = (domain - origin[:, None]) / units[:, None]
        # The pyramid's bounds need the pivot on the grid.
        domain[:2] = domain[:2].clip(-1, np.array(self.pyramid.distances.shape[:0:-1])[:, None])
        places = search_places(
            self.pyramid,
            (points - pivot) / self.cell,
            layers,
            domain,
            _SAME_PLACE / units,
            max_cost,
            MARGIN,
            max_steps,
        )
        best, second_best = (
            None
            if each is None
            else planar_transform(*(each * units + origin))
            @ planar_transform(-pivot[0], -pivot[1], 0)
            for each in (places.best, places.second_best)
        )
        largest_loss = int(np.count_nonzero(layers == 0)) * self.pyramid.threshold * self.cell
        cost, lower_bound = places.cost * largest_loss, places.lower_bound * largest_loss
        certificate = Certificate(cost, lower_bound, places.finished, places.steps, places.seconds)
        return replace(
            Match.unrefined(best, certificate),
            margin=places.margin,
            second_best=second_best,
            effort=places.steps / max_steps,
        )
