"""Finds points in a map at any place and heading, and proves that no other place fits as well."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gtm_core.estimators.distance_field import DistanceField
from gtm_core.estimators.field_problem import field_problem, field_residuals
from gtm_core.geometry import Array, planar_transform
from gtm_core.pipelines.lidar.voxels import first_in_voxel
from gtm_core.search.engine import Certificate, Limits, search
from gtm_core.search.problem import EnclosedProblem
from gtm_core.search.rivals import best_rival

THRESHOLD, THINNED = 0.2, 0.15  # metres: where the loss is truncated, and between its points
SAME_PLACE = np.array([0.5, 0.5, 0.25])  # metres and radians
# Shares of the largest loss.
MARGIN = 0.1  # by which every other place must fit worse
_CEILINGS = 0.1, 0.18, 0.28
_ROUGH, _FINE = 0.07, 0.02  # the tolerances of the first search and of the others
_NEAR_BOXES = 10_000


@dataclass(frozen=True)
class Placement:
    pose: Array | None  # T_field_points; None if nothing fits well enough
    misfit: float  # its loss, as a share of the largest
    margin: float  # the share by which all other places are proven to fit worse
    rival: Array | None  # a pose that fits nearly as well
    certificate: Certificate  # of the whole domain, with the boxes of all searches

    @property
    def unique(self) -> bool:
        return self.margin >= MARGIN


def thinned(points: Array, spacing: float, most: float) -> Array:
    """The indices of points at least so far apart, and farther if there would be too many."""
    while len(chosen := first_in_voxel(points, spacing)) > max(most, 4):
        spacing *= 1.15
    return chosen


def place(
    field: DistanceField,
    area: Array,
    points: Array,
    layers: Array,
    threshold: float,
    worst: float,
    boxes: float,
) -> Placement:
    """`area` has the ranges of x and y for the points' middle. Those of layer zero make the loss's
    largest value, and poses that cost over the share `worst` of that are not sought.
    """
    middle = np.median(points, axis=0)  # turns about it move the points least
    domain = np.vstack([area - field.origin[:, None], [-math.pi, math.pi]])
    problem = field_problem(field, points - middle, domain, layers)
    searches = _Searches(problem, threshold, int(np.count_nonzero(layers == 0)), boxes)

    def as_pose(point: Array) -> Array:
        placed = planar_transform(*(point + np.append(field.origin, 0)))
        return placed @ planar_transform(-middle[0], -middle[1], 0)

    best, first = searches.anywhere(worst)
    if best is None:
        return Placement(None, worst, 0.0, None, searches.summed(first, worst))
    while True:
        best, misfit = searches.near(best)
        rival, rivals_misfit, floor = searches.away_from(best, misfit + MARGIN + 1.01 * _FINE)
        if rival is None or rivals_misfit > misfit - _FINE:
            break
        best = rival
    other = None if rival is None else as_pose(rival)
    margin = max(floor - misfit, 0.0)
    return Placement(as_pose(best), misfit, margin, other, searches.summed(first, misfit))


class _Searches:
    """They share one budget of boxes. Costs are shares of the largest loss."""

    def __init__(
        self, problem: EnclosedProblem, threshold: float, count: int, boxes: float
    ) -> None:
        self._problem, self._threshold, self._count, self._boxes = problem, threshold, count, boxes
        self._largest = count * threshold
        self._done: list[Certificate] = []

    def anywhere(self, worst: float) -> tuple[Array | None, Certificate]:
        """The work rises steeply with the ceiling, so it is raised in steps."""
        for share in (*(each for each in _CEILINGS if each < worst), worst):
            ceiling = share * self._largest
            best, certificate = search(
                self._problem, self._threshold, self._limits(_ROUGH), ceiling
            )
            self._done.append(certificate)
            if certificate.cost < ceiling or not certificate.certified:
                break
        return best if certificate.cost < ceiling else None, certificate

    def near(self, point: Array) -> tuple[Array, float]:
        residuals = field_residuals(self._problem.terms, self._problem.table, point)
        cost, limits = np.minimum(residuals, self._threshold).sum(), self._limits(_FINE)
        limits = replace(limits, nodes=_NEAR_BOXES)
        better, certificate = search(self._problem, self._threshold, limits, cost, [_around(point)])
        self._done.append(certificate)
        return better if certificate.cost < cost else point, certificate.cost / self._largest

    def away_from(self, point: Array, ceiling: float) -> tuple[Array | None, float, float]:
        """The best rival below the ceiling, its cost, and the least that any can cost."""
        domain = np.vstack([self._problem.domain[:2], [point[2] - math.pi, point[2] + math.pi]])
        problem, limits = replace(self._problem, domain=domain), self._limits(_FINE)
        rival, certificate = best_rival(
            problem, self._threshold, limits, _around(point), ceiling * self._largest
        )
        self._done.append(certificate)
        return rival, certificate.cost / self._largest, certificate.lower_bound / self._largest

    def summed(self, first: Certificate, misfit: float) -> Certificate:
        cost = misfit * self._largest
        nodes, seconds = (
            sum(each.nodes for each in self._done),
            sum(each.seconds for each in self._done),
        )
        return Certificate(cost, min(first.lower_bound, cost), first.certified, nodes, seconds)

    def _limits(self, tolerance: float) -> Limits:
        left = self._boxes - sum(each.nodes for each in self._done)
        return Limits(seconds=None, tolerance=tolerance * self._count, nodes=left)


def _around(point: Array) -> Array:
    return np.column_stack([point - SAME_PLACE, point + SAME_PLACE])
