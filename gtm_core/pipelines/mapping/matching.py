"""Matches a submap against older ones: to find loop closures, and to see if the map agrees."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from gtm_core.geometry import Array, apply, inverse, planar_pose, planar_transform
from gtm_core.pipelines.localization.query import Query
from gtm_core.pipelines.mapping.grid import Grid
from gtm_core.pipelines.mapping.pose_graph import Constraint, PoseGraph, between
from gtm_core.pipelines.mapping.submaps import IN_PLANE, Submap
from gtm_core.pipelines.scan.grid.occupancy_map import OccupancyMap
from gtm_core.pipelines.scan.grid.point_map import PointMap
from gtm_core.pipelines.scan.grid.sampling import SEARCH_SPACING_M
from gtm_core.pipelines.scan.match import SearchWindow
from gtm_core.pipelines.scan.voxels import first_in_voxel
from gtm_core.settings.groups import RegistrationParameters

GATE_SIGMAS = 4.0
_CELL_M = 0.1
_MAX_RANGE_M = 15.0
_RECENT_SUBMAPS = 4  # which the odometry's own local map has tied to the new one
_OVERLAP_M = 6.0  # within which two submaps may see the same things
_PLACE_M = 2.5  # of the submaps that lie this close and face alike, only the oldest is matched
_MIN_DRIFT_M = 0.14  # a standard deviation, below which a closure would add little
_MAX_TARGETS = 2
_MAX_SUBMAPS_PER_TARGET = 30
_MAX_TARGET_RADIUS_M = 50.0
_MIN_WINDOW = np.array([1.2, 1.2, 0.15])  # well above what the search counts as the same place
_CLOSURE_COVARIANCE = np.diag([0.04, 0.04, 0.008]) ** 2  # as submaps are not quite rigid
_ICP_RADIUS_M = 0.15
_MIN_FITNESS = 0.3
_MISALIGNMENT_M = 0.3  # that is no contradiction, as the final adjustment removes it
_MIN_JUDGED_POINTS = 50
_MAX_CLOSURE_VIOLATIONS = 0.15  # leaves room for people and doors
_MAX_VIOLATIONS = 0.3


@dataclass(frozen=True)
class SubmapMatcher:
    graph: PoseGraph
    submaps: Sequence[Submap]
    parameters: RegistrationParameters

    def closures(self, node: int, slack: Array) -> Iterator[Constraint]:
        """Places that are proven unique, as far as the drift and the slack reach."""
        covariances = self.graph.drift(node)[0] + np.diag(slack / GATE_SIGMAS) ** 2
        for members in self._targets(node, covariances):
            stds = np.sqrt(covariances[members].diagonal(0, 1, 2).max(axis=0))
            if closure := self._search(node, members, _MIN_WINDOW + GATE_SIGMAS * stds):
                yield closure

    def contradicts(self, node: int) -> bool:
        """Whether its walls lie in older submaps' free space, or its beams pass through theirs."""
        older = self._older(node)
        distances = np.hypot(*(self.graph.poses[older] - self.graph.poses[node])[:, :2].T)
        if not (target := self._map(older[distances < _OVERLAP_M])):
            return False
        query = self._query(node)
        pose = inverse(target.T_map_grid) @ planar_transform(*self.graph.poses[node])
        return all(
            _violations(target, query, each) > _MAX_VIOLATIONS
            for each in (pose, target.align(query.points, pose, _MISALIGNMENT_M).pose)
        )

    def _older(self, node: int) -> Array:
        """However often the robot comes by a place, it is matched against its first visit."""
        poses = self.graph.poses[: max(node - _RECENT_SUBMAPS, 0)].copy()
        poses[:, 2] %= 2 * np.pi
        return first_in_voxel(poses / (_PLACE_M, _PLACE_M, np.pi), 1.0)

    def _first_visits(self, nodes: Array) -> Array:
        """Later visits fill the cells that the first has left empty, but need no closure."""
        poses, is_first = self.graph.poses[nodes], np.ones(len(nodes), bool)
        for earlier, later in sorted(KDTree(poses[:, :2]).query_pairs(_PLACE_M)):
            if is_first[earlier] and math.cos(poses[later, 2] - poses[earlier, 2]) > 0:
                is_first[later] = False
        return nodes[is_first]

    def _targets(self, node: int, covariances: Array) -> Iterator[Array]:
        """Groups of submaps that are tied to each other, the least sure of the node first."""
        older = self._first_visits(self._older(node))
        offsets = (self.graph.poses[older] - self.graph.poses[node])[:, :2]
        reach = covariances[older, :2, :2] * GATE_SIGMAS**2 + _OVERLAP_M**2 * np.eye(2)
        squares = np.einsum("ni,nij,nj->n", offsets, np.linalg.inv(reach), offsets)
        left, variances = older[np.argsort(squares)[: np.sum(squares < 1)]], _spread(covariances)
        for _ in range(_MAX_TARGETS):
            if variances[left].max(initial=0) > _MIN_DRIFT_M**2:
                seed = left[variances[left].argmax()]
                is_tied = _spread(self.graph.drift(seed)[0])[left] <= variances[seed] / 4
                members, left = left[is_tied][:_MAX_SUBMAPS_PER_TARGET], left[~is_tied]
                offsets = (self.graph.poses[members] - self.graph.poses[members[0]])[:, :2]
                yield members[np.hypot(*offsets.T) < _MAX_TARGET_RADIUS_M]

    def _search(self, node: int, members: Array, window: Array) -> Constraint | None:
        if not (target := self._map(self._with_neighbours(members, node))):
            return None
        guess = inverse(target.T_map_grid) @ planar_transform(*self.graph.poses[node])
        query = self._query(node)
        match = query.search(target, SearchWindow(guess, window), self.parameters).match
        if match.doubt or _violations(target, query, match.pose) > _MAX_CLOSURE_VIOLATIONS:
            return None
        pose = target.T_map_grid @ match.pose
        partner = members[np.hypot(*(self.graph.poses[members, :2] - pose[:2, 3]).T).argmin()]
        points = [
            apply(keyframe_pose, keyframe.points)
            for each in self._with_neighbours(partner[None], node)
            for keyframe_pose, keyframe in self.submaps[each].placed(self.graph.poses[each])
        ]
        refined = PointMap(np.vstack(points)).align(query.points, pose, _ICP_RADIUS_M)
        if refined.fitness < _MIN_FITNESS:
            return None
        relative = between(self.graph.poses[partner], planar_pose(refined.pose))
        covariance = refined.covariance[IN_PLANE] + _CLOSURE_COVARIANCE
        return Constraint(int(partner), node, relative, covariance)

    def _with_neighbours(self, members: Array, node: int) -> Array:
        return np.unique((members[:, None] + (-1, 0, 1)).clip(0, node - _RECENT_SUBMAPS))

    def _query(self, node: int) -> Query:
        query = Query.of(self.submaps[node].keyframes, is_2d=True)
        is_near = np.hypot(*(query.points - query.origins)[:, :2].T) < _MAX_RANGE_M
        chosen = np.flatnonzero(is_near | ~is_near.any())
        chosen = chosen[first_in_voxel(query.points[chosen], _CELL_M / 2)]
        return replace(query, points=query.points[chosen], origins=query.origins[chosen])

    def _map(self, members: Array) -> OccupancyMap | None:
        keyframes = [
            k for each in members for k in self.submaps[each].placed(self.graph.poses[each])
        ]
        return Grid.of(keyframes, _CELL_M, _MAX_RANGE_M).as_map() if keyframes else None


def _violations(target: OccupancyMap, query: Query, pose: Array) -> float:
    """Of the points that the target knows about, the share that is not on its walls."""
    chosen = first_in_voxel(query.points, SEARCH_SPACING_M)
    agreement = target.agreement(query.points[chosen], pose, query.origins[chosen])
    judged = 1 - agreement.unmapped
    return (judged - agreement.hits) / max(judged, _MIN_JUDGED_POINTS / len(chosen))


def _spread(covariances: Array) -> Array:
    return covariances[:, 0, 0] + covariances[:, 1, 1]
