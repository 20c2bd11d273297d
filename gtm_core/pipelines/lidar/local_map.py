"""The last few keyframes, merged into one surface."""

from collections import deque

import numpy as np

from gtm_core.geometry import Array, apply, inverse, log
from gtm_core.pipelines.lidar.surface import Surface
from gtm_core.pipelines.lidar.voxels import downsample

_KEYFRAMES = 12
_SPACING, _TURN = 4.0, 0.3  # voxels and radians between keyframes


class LocalMap:
    def __init__(self, points: Array, pose: Array, voxel: float) -> None:
        self._clouds: deque[Array] = deque(maxlen=_KEYFRAMES)
        self.add(points, pose, voxel)

    def wants(self, pose: Array, fitting: float) -> bool:
        motion = log(inverse(self._pose) @ pose)
        moved = np.linalg.norm(motion[:3]) / (_SPACING * self.surface.voxel)
        return bool(
            moved > 1 or np.linalg.norm(motion[3:]) > _TURN or (fitting < 0.5 and moved > 0.25)
        )

    def add(self, points: Array, pose: Array, voxel: float) -> None:
        self._clouds.append(downsample(apply(pose, points), voxel))
        self._pose = pose
        self.surface = Surface(downsample(np.vstack(self._clouds), voxel), voxel)
