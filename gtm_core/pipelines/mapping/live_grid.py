"""The grid of a map that is still being made. Only submaps that have moved are traced again."""

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.mapping.grid import Grid
from gtm_core.pipelines.mapping.map_state import MapState
from gtm_core.pipelines.mapping.pose_graph import between
from gtm_core.pipelines.mapping.submaps import Submap
from gtm_core.settings.nav2 import MappingParameters

_LEVER = np.array([1, 1, 5.0])  # metres by which x, y and yaw move a far wall


class LiveGrid:
    def __init__(self, parameters: MappingParameters) -> None:
        self.grid = Grid(parameters.resolution, parameters.max_laser_range)
        self._traced: list[tuple[Submap, Array]] = []  # with the poses that they are traced at

    def update(self, state: MapState) -> None:
        poses = np.reshape([pose for _, pose in self._traced], (-1, 3))
        moves = np.abs(between(poses, state.graph.poses[: len(poses)])) @ _LEVER
        for index, (submap, pose) in enumerate(zip(state.submaps, state.graph.poses, strict=True)):
            is_traced = index < len(moves)
            if is_traced and submap is self._traced[index][0] and moves[index] < self.grid.cell / 2:
                continue
            self.grid.add(submap.placed(pose))
            if is_traced:
                old, old_pose = self._traced[index]
                self.grid.add(old.placed(old_pose), count=-1)
            self._traced[index : index + 1] = [(submap, pose.copy())]
