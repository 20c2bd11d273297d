"""Searches every position and heading of a 2-D map, and proves the best place unique."""

import math
from dataclasses import replace

import numpy as np

from gtm_core.estimators.distance_field import DistanceField
from gtm_core.estimators.field_problem import field_problem, field_residuals
from gtm_core.geometry import Array, planar_transform
from gtm_core.pipelines.scan.grid.grid_map import SEARCH_SPACING_M
from gtm_core.pipelines.scan.match import Match
from gtm_core.pipelines.scan.voxels import first_in_voxel
from gtm_core.search.engine import Certificate, Limits, search
from gtm_core.search.problem import EnclosedProblem
from gtm_core.search.second_best import search_second_best

MAX_NODES = 1_500_000
_MAX_LOCAL_NODES = 10_000
_MAX_POINTS = 200
_SAME_PLACE = np.array([0.5, 0.5, 0.25])  # metres and radians around a pose
# These are shares of the largest loss.
MARGIN = 0.1  # by which every other place must fit worse
_CEILINGS = 0.1, 0.18, 0.28  # the work rises steeply with the ceiling, so it is raised in steps
_COARSE_TOLERANCE = 0.07
_FINE_TOLERANCE = 0.02


def sparse_sample(
    points: Array, spacing: float = SEARCH_SPACING_M, max_count: float = _MAX_POINTS
) -> Array:
    """The indices of points at least so far apart, and farther if there would be too many."""
    while len(chosen := first_in_voxel(points, spacing)) > max(max_count, 4):
        spacing *= 1.15
    return chosen


def search_field(
    field: DistanceField,
    area: Array,
    points: Array,
    layers: Array,
    threshold: float,
    max_cost: float,
    max_nodes: float,
) -> Match:
    """The best pose, unrefined, with its margin over all other places.

    `area` has the ranges of x and y for the points' median. The points of layer zero make the
    largest loss, and poses that cost over the share `max_cost` of that are not sought.
    """
    pivot = np.median(points, axis=0)  # rotations about it move the points least
    domain = np.vstack([area - field.origin[:, None], [-math.pi, math.pi]])
    problem = field_problem(field, points - pivot, domain, layers)
    searches = _Searches(problem, threshold, int(np.count_nonzero(layers == 0)), max_nodes)

    def as_pose(point: Array) -> Array:
        pose = planar_transform(*(point + np.append(field.origin, 0)))
        return pose @ planar_transform(-pivot[0], -pivot[1], 0)

    best, first = searches.anywhere(max_cost)
    if best is None:
        return searches.result(None, first, max_cost)
    while True:
        best, cost = searches.near(best)
        ceiling = cost + MARGIN + 1.01 * _FINE_TOLERANCE
        second, second_cost, lower_bound = searches.away_from(best, ceiling)
        if second is None or second_cost > cost - _FINE_TOLERANCE:
            break
        best = second
    return replace(
        searches.result(as_pose(best), first, cost),
        margin=max(lower_bound - cost, 0.0),
        second_best=None if second is None else as_pose(second),
    )


class _Searches:
    """They share one budget of nodes. Costs are shares of the largest loss."""

    def __init__(
        self, problem: EnclosedProblem, threshold: float, count: int, max_nodes: float
    ) -> None:
        self._problem, self._threshold, self._count = problem, threshold, count
        self._largest_loss, self._max_nodes = count * threshold, max_nodes
        self._done: list[Certificate] = []

    def anywhere(self, max_cost: float) -> tuple[Array | None, Certificate]:
        for share in (*(each for each in _CEILINGS if each < max_cost), max_cost):
            ceiling, limits = share * self._largest_loss, self._limits(_COARSE_TOLERANCE)
            best, certificate = search(self._problem, self._threshold, limits, ceiling)
            self._done.append(certificate)
            if certificate.cost < ceiling or not certificate.certified:
                break
        return best if certificate.cost < ceiling else None, certificate

    def near(self, point: Array) -> tuple[Array, float]:
        residuals = field_residuals(self._problem.terms, self._problem.table, point)
        cost = np.minimum(residuals, self._threshold).sum()
        limits = replace(self._limits(_FINE_TOLERANCE), nodes=_MAX_LOCAL_NODES)
        better, certificate = search(self._problem, self._threshold, limits, cost, [_around(point)])
        self._done.append(certificate)
        return better if certificate.cost < cost else point, certificate.cost / self._largest_loss

    def away_from(self, point: Array, ceiling: float) -> tuple[Array | None, float, float]:
        """The best other place below the ceiling, its cost, and the least that any can cost."""
        domain = np.vstack([self._problem.domain[:2], [point[2] - math.pi, point[2] + math.pi]])
        problem, limits = replace(self._problem, domain=domain), self._limits(_FINE_TOLERANCE)
        largest = self._largest_loss
        second, certificate = search_second_best(
            problem, self._threshold, limits, _around(point), ceiling * largest
        )
        self._done.append(certificate)
        return second, certificate.cost / largest, certificate.lower_bound / largest

    def result(self, pose: Array | None, first: Certificate, share: float) -> Match:
        """With the first search's proof, which covers the whole domain, and the work of all."""
        cost, seconds = share * self._largest_loss, sum(each.seconds for each in self._done)
        lower_bound = min(first.lower_bound, cost)
        certificate = Certificate(cost, lower_bound, first.certified, self._nodes, seconds)
        return replace(Match.unrefined(pose, certificate), effort=self._nodes / self._max_nodes)

    @property
    def _nodes(self) -> int:
        return sum(each.nodes for each in self._done)

    def _limits(self, tolerance: float) -> Limits:
        left = self._max_nodes - self._nodes
        return Limits(seconds=None, tolerance=tolerance * self._count, nodes=left)


def _around(point: Array) -> Array:
    return np.column_stack([point - _SAME_PLACE, point + _SAME_PLACE])
