"""The map after its final adjustment, in which every keyframe has a pose of its own."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gtm_core.geometry import Array, planar_pose, planar_transform
from gtm_core.pipelines.localization.observation import Observation
from gtm_core.pipelines.mapping.adjustment import adjusted
from gtm_core.pipelines.mapping.grid import Grid
from gtm_core.pipelines.mapping.map_state import MapState
from gtm_core.pipelines.mapping.pose_graph import PoseGraph, between, compose
from gtm_core.pipelines.mapping.submaps import odometry_constraint
from gtm_core.pipelines.scan.grid.occupancy_map import MAX_CELLS
from gtm_core.runtime.log import logger
from gtm_core.settings.nav2 import MappingParameters

_MAX_FILL = 0.8  # of the largest grid, which leaves room for its rim


@dataclass(frozen=True)
class FinishedMap:
    state: MapState
    keyframes: list[Observation]
    poses: Array  # x, y and yaw of each
    grid: Grid

    @classmethod
    def of(cls, state: MapState, parameters: MappingParameters) -> "FinishedMap":
        placed = [
            k
            for submap, pose in zip(state.submaps, state.graph.poses, strict=True)
            for k in submap.placed(pose)
        ]
        keyframes = [keyframe for _, keyframe in placed]
        last = np.cumsum([len(each.keyframes) for each in state.submaps]) - 1
        constraints = (
            *(odometry_constraint(index, [each]) for index, each in enumerate(keyframes) if index),
            *(replace(c, first=last[c.first], second=last[c.second]) for c in state.closures),
        )
        graph = PoseGraph(np.array([planar_pose(pose) for pose, _ in placed]), constraints)
        poses = adjusted(graph.optimised(), keyframes)

        longest = max(np.abs(each.points).max() for each in keyframes) * math.sqrt(2)
        extent = np.ptp(poses[:, :2], axis=0) + 2 * min(parameters.max_laser_range, longest)
        cell = max(
            parameters.resolution,
            math.ceil(100 * math.sqrt(extent.prod() / MAX_CELLS / _MAX_FILL)) / 100,
        )
        if cell > parameters.resolution:
            logger.warning("the map would have too many cells, so its resolution is %.2f m", cell)
        transforms = (planar_transform(*each) for each in poses)
        grid = Grid.of(zip(transforms, keyframes, strict=True), cell, parameters.max_laser_range)
        return cls(state, keyframes, poses, grid)

    def interpolate(self, odometry: Array, counts: Array) -> Array:
        """The poses of scans, from those by the odometry and the count of keyframes up to each.

        The corrections of the keyframes before and after a scan are blended by the way travelled.
        """
        steps = np.abs(between(odometry[:-1], odometry[1:])).sum(axis=1) + 1e-6
        travel = np.append(0, steps.cumsum())
        at_keyframes = travel[np.flatnonzero(np.diff(counts, prepend=0))][: len(self.poses)]
        shares, before = np.modf(np.interp(travel, at_keyframes, np.arange(len(at_keyframes))))
        anchors = np.array([planar_pose(each.T_odom_base) for each in self.keyframes])
        first, second = (
            compose(self.poses[k], between(anchors[k], odometry))
            for k in (before.astype(int), np.minimum(before.astype(int) + 1, len(anchors) - 1))
        )
        return compose(first, between(first, second) * shares[:, None])
