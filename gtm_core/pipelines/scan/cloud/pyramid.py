"""A cloud, downsampled and described for the global search at any voxel size."""

import functools

from gtm_core.geometry import Array
from gtm_core.pipelines.scan.cloud import descriptors
from gtm_core.pipelines.scan.cloud.surface import Surface
from gtm_core.pipelines.scan.voxels import choose_voxel, downsample, point_spacing

_OCCUPIED_VOXELS = 5000  # that a cloud's own voxel size aims for
_MIN_KEYPOINTS = 2500
_MAX_RAW_POINTS = 300_000
_FINEST_LEVEL = 16  # times finer than its own voxel, a larger cloud is kept
_CACHED_LEVELS = 8


class Cloud:
    """At one voxel size."""

    def __init__(self, points: Array, voxel: float, keypoints: int = 0) -> None:
        self.surface, self._points = Surface(downsample(points, voxel), voxel), points
        self._keypoints = keypoints or max(_MIN_KEYPOINTS, len(self.surface.points) // 2)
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
    """At any voxel size. The latest few are cached, so that a map is prepared only once."""

    def __init__(self, points: Array) -> None:
        self.voxel = choose_voxel(points, _OCCUPIED_VOXELS)  # that suits this cloud by itself
        if len(points) > _MAX_RAW_POINTS:  # a sample of such a scan misses its sparse far parts
            points = downsample(points, self.voxel / _FINEST_LEVEL)
            self.voxel = max(self.voxel, choose_voxel(points, _OCCUPIED_VOXELS))
        self.points, self.spacing = points, point_spacing(points)
        self.at = functools.lru_cache(_CACHED_LEVELS)(functools.partial(Cloud, points))
