"""Locates 2-D scans: ICP from the prediction, and GTM for any pose in reach that beats it."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from gtm_core.estimators.field_problem import field_problem, field_residuals
from gtm_core.geometry import Array, apply, displacement, inverse, planar_pose, planar_transform
from gtm_core.pipelines.laser.outline import CELL, Outline
from gtm_core.pipelines.laser.placing import THINNED, THRESHOLD
from gtm_core.pipelines.lidar.icp import Alignment
from gtm_core.pipelines.lidar.outlook import Located, Outlook
from gtm_core.pipelines.lidar.voxels import downsample, first_in_voxel
from gtm_core.search.engine import Limits, search
from gtm_core.settings.groups import LidarParameters

_KEYFRAMES, _SPACING = 60, 0.5  # and the metres by which a typical point moves between them
_LEAST_FITTING, _WELL, _FAMILIAR = 0.4, 0.6, 0.75  # shares of a scan that lie on the map's lines
# Shares of the largest loss by which the search must beat the prediction. Along a corridor the
# pose that sees nothing new always fits a little better.
_LEAD, _CORRIDOR_LEAD, _TOLERANCE = 0.05, 0.25, 0.03
_NEAR, _SPEED_CHANGE = np.array([0.2, 0.2, 0.15]), np.array([1.5, 1.5, 3.0])  # and a second's more
_FAR = np.array([4.0, 4.0, math.pi])
_NODES = 60_000  # no clock, so that every run gives the same poses


class FlatMatcher:
    spacing, scene, still = 0.02, 3.0, 0.02

    def __init__(self, parameters: LidarParameters) -> None:
        self._always = parameters.search == "always"
        self._threshold = parameters.threshold or THRESHOLD

    def begin(self, points: Array) -> None:
        self._keyframes: deque[Array] = deque(maxlen=_KEYFRAMES)
        self._add(points, np.eye(4))

    def locate(self, outlook: Outlook) -> Located | None:
        found = Located(self._refine(outlook, outlook.pose))
        settled = outlook.seconds < 1.5 * outlook.period
        if self._always or not settled or found.alignment.fitting < _FAMILIAR:
            known = outlook.period or outlook.rolled
            reach = np.minimum(_NEAR + _SPEED_CHANGE * outlook.seconds, _FAR) if known else _FAR
            found = self._challenged(outlook, found.alignment, reach)
            if known and found.alignment.fitting < _LEAST_FITTING:
                found = self._challenged(outlook, found.alignment, _FAR)
        aligned, self._may_be_bent = found.alignment, outlook.sweep.timed and not settled
        surprising = displacement(inverse(outlook.pose) @ aligned.pose, self.scene) > _SPACING
        enough = _WELL if surprising or not settled else _LEAST_FITTING
        return found if aligned.fitting > enough and aligned.open_directions < 2 else None

    def accept(self, points: Array, aligned: Alignment) -> None:
        moved = displacement(inverse(self._T_map_key) @ aligned.pose, self.scene) / _SPACING
        if (
            self._may_be_bent and aligned.fitting > _LEAST_FITTING
        ):  # after a gap the twist is a guess
            return
        if moved > 1 or (aligned.fitting < _FAMILIAR and moved > 0.2):
            self._add(points, aligned.pose)

    def _add(self, points: Array, pose: Array) -> None:
        self._keyframes.append(downsample(apply(pose, points) * (1, 1, 0), CELL))
        self._T_map_key = pose
        self._map = Outline(downsample(np.vstack(self._keyframes), CELL))

    def _refine(self, outlook: Outlook, pose: Array) -> Alignment:
        """A better pose gives a better twist to straighten the scan with."""
        for reach in (0.15, 0.05, 0.05) if outlook.sweep.timed else (0.15,):
            if (first := outlook.first_points_at(pose)) is not None:
                self.begin(first)
            aligned = self._map.align(downsample(outlook.points_at(pose), CELL), pose, reach)
            pose = aligned.pose
        return aligned

    def _challenged(self, outlook: Outlook, aligned: Alignment, reach: Array) -> Located:
        """Finds a pose within reach that fits clearly better, or proves that none does."""
        points, field = outlook.points_at(aligned.pose), self._map.field
        points, offset = points[first_in_voxel(points, THINNED), :2], np.append(field.origin, 0)
        centre = planar_pose(outlook.pose) - offset
        problem = field_problem(field, points, np.column_stack([centre - reach, centre + reach]))

        def losses(pose: Array) -> Array:
            residuals = field_residuals(problem.terms, field.table, planar_pose(pose) - offset)
            return np.minimum(residuals, self._threshold)

        lead = _CORRIDOR_LEAD if aligned.open_directions else _LEAD
        ceiling = losses(aligned.pose).sum() - lead * len(points) * self._threshold
        limits = Limits(seconds=None, tolerance=_TOLERANCE * len(points), nodes=_NODES)
        best, certificate = search(problem, self._threshold, limits, max(ceiling, 0.0))
        if certificate.cost < ceiling:
            searched = self._refine(outlook, planar_transform(*(best + offset)))
            aligned = max(aligned, searched, key=lambda each: each.fitting)
        final = losses(aligned.pose)
        cost = float(final.sum())
        lower = min(certificate.lower_bound, cost)
        close = cost - lower < 1.001 * (lead + _TOLERANCE) * len(points) * self._threshold
        certificate = replace(certificate, cost=cost, lower_bound=lower, certified=close)
        return Located(aligned, len(points), int((final < self._threshold).sum()), certificate)
