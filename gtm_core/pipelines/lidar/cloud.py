"""A cloud, thinned and described for the global search."""

import functools

from gtm_core.geometry import Array
from gtm_core.pipelines.lidar import descriptors
from gtm_core.pipelines.lidar.surface import Surface
from gtm_core.pipelines.lidar.voxels import choose_voxel, downsample, spacing_of

_VOXELS, _KEYPOINTS = 5000, 2500
_HUGE, _FINEST = 300_000, 16  # points; and how much finer than its own voxel such a cloud is kept
_KEPT = 8


class Cloud:
    """At one voxel size."""

    def __init__(self, points: Array, voxel: float, keypoints: int = 0) -> None:
        self.surface, self._points = Surface(downsample(points, voxel), voxel), points
        self._keypoints = keypoints or max(_KEYPOINTS, len(self.surface.points) // 2)
        self._features: dict[str, descriptors.Features] = {}

    def features(self, front_end: str) -> descriptors.Features:
        if front_end not in self._features:
            finer = self.surface.voxel / 2
            self._features[front_end] = (
                descriptors.describe_with_fpfh(downsample(self._points, finer), finer)
                if front_end == "fpfh"
                else descriptors.describe(self.surface, self._keypoints)
            )
        return self._features[front_end]


class Pyramid:
    """At any voxel size. The latest few are kept, so that a map is prepared only once."""

    def __init__(self, points: Array) -> None:
        self.voxel = choose_voxel(points, _VOXELS)  # that suits this cloud by itself
        if len(points) > _HUGE:  # a sample of such a scan misses its sparse far parts
            points = downsample(points, self.voxel / _FINEST)
            self.voxel = max(self.voxel, choose_voxel(points, _VOXELS))
        self.points, self.spacing = points, spacing_of(points)
        self.at = functools.lru_cache(_KEPT)(functools.partial(Cloud, points))
