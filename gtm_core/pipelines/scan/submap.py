"""The latest keyframes, and the map that they make together."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from gtm_core.geometry import Array, apply
from gtm_core.pipelines.scan.match import ScanMap
from gtm_core.pipelines.scan.movers import MoverDetector
from gtm_core.pipelines.scan.voxels import downsample

MapType = TypeVar("MapType", bound=ScanMap)


@dataclass(frozen=True)
class Keyframe:
    pose: Array  # T_submap_scan
    points: Array  # deskewed, in the scan's frame


class Submap(Generic[MapType]):
    map: MapType
    voxel: float

    def __init__(self, build_map: Callable[[Array, float], MapType], max_keyframes: int) -> None:
        """`build_map` takes the merged points and their voxel size."""
        self._build_map = build_map
        self.keyframes: deque[Keyframe] = deque(maxlen=max_keyframes)
        self._merged: deque[Array] = deque(maxlen=max_keyframes)  # each one's points in the submap
        self.movers = MoverDetector()

    def add(self, keyframe: Keyframe, voxel: float, remove_movers: bool = True) -> None:
        points = self.movers.add_keyframe(keyframe.pose, keyframe.points, remove_movers)
        self.keyframes.append(keyframe)
        self._merged.append(downsample(apply(keyframe.pose, points), voxel))
        self.map, self.voxel = self._build_map(np.vstack(self._merged), voxel), voxel

    def restart(self, keyframe: Keyframe, voxel: float) -> None:
        self.keyframes.clear()
        self._merged.clear()
        self.movers.restart()
        self.add(keyframe, voxel)
