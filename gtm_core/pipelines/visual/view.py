"""A camera frame, prepared for tracking."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.pipelines.frames import CameraFrame
from gtm_core.pipelines.visual.flow import Forecast, level_of, pyramid

_SMALLEST_SIDE = 32
_LYING = 0.3  # the relative error of a nearness that still counts as the ground's
_COARSE, _LARGEST_DISPARITY = 4, 0.15  # pixels in a small copy's one; of the image's width


@dataclass(frozen=True, kw_only=True, eq=False)
class View(CameraFrame):
    __hash__, __eq__ = object.__hash__, object.__eq__  # so that caches can know it again

    @classmethod
    def of(cls, frame: CameraFrame, max_width: int) -> "View":
        height, width = frame.image.shape
        size = (min(width, max_width), round(height * min(width, max_width) / width))
        if min(size) < _SMALLEST_SIDE:
            raise InputError(f"a {width} x {height} image is too small to track; use a larger one")
        images = {
            name: cv2.resize(image, size, interpolation=cv2.INTER_AREA)
            for name, image in (("image", frame.image), ("right", frame.right))
            if image is not None and width > max_width
        }
        if frame.depth is not None and width > max_width:
            images["depth"] = cv2.resize(frame.depth, size, interpolation=cv2.INTER_NEAREST_EXACT)
        camera = frame.camera.resized(size[0] / width, size[1] / height)
        fields: dict[str, Any] = {**vars(frame), **images, "camera": camera}
        return cls(**fields)

    @functools.cached_property
    def pyramid(self) -> tuple[Array, ...]:
        return pyramid(self.image)

    @functools.cached_property
    def right_pyramid(self) -> tuple[Array, ...]:
        assert self.right is not None
        return pyramid(self.right)

    @functools.cached_property
    def corner_peaks(self) -> Array:
        """At half the size: a corner's strength where it peaks, and else zero."""
        strength = cv2.cornerMinEigenVal(level_of(self.pyramid, 1), 3)
        return strength * (strength >= cv2.dilate(strength, np.ones((3, 3), np.uint8)))

    def prepare_as_keyframe(self) -> None:
        _ = self.corner_peaks, self.right is not None and self._coarse_disparities

    @functools.cached_property
    def _coarse_disparities(self) -> Array:
        reach = 16 * math.ceil(_LARGEST_DISPARITY * self.image.shape[1] / _COARSE / 16)
        small = (level_of(each, 2) for each in (self.pyramid, self.right_pyramid))
        left, right = (np.pad(each, ((4, 4), (reach + 4, 4)), "edge") for each in small)
        return cv2.StereoBM.create(reach, 9).compute(left, right)[4:, reach + 4 :] * (_COARSE / 16)

    def rough_disparities(self, pixels: Array) -> Array:
        """From a search along the rows of small copies. Negative where it found none."""
        column, row = np.rint(pixels / _COARSE).astype(int).T
        return self._coarse_disparities[row, column]

    def forecast(
        self, points: Array, nearness: Array, ground: Array, T_other_this: Array
    ) -> Forecast:
        """How another view sees these normalised points. `ground @ ray` is the ground's nearness.

        A point that is about as near as the ground is taken to lie on it, and others to face us.
        """
        rotation, translation = T_other_this[:3, :3], T_other_this[:3, 3:]
        ends, depths = projected(points, nearness, T_other_this)
        lying = np.abs(points @ ground[:2] + ground[2] - nearness) < _LYING * nearness
        planes = rotation[:, :2, None] + lying * (translation * ground[:2])[:, :, None]
        warps = (planes[:2] - ends[:, None] * planes[2]) / depths
        return Forecast(self.camera.pixels(ends.T), warps.transpose(2, 0, 1))

    @property
    def measures_depth(self) -> bool:
        return self.right is not None or self.depth is not None

    @property
    def per_pixel(self) -> float:
        """The inverse depth that a pixel of disparity stands for; zero without stereo."""
        return 0.0 if self.right is None else 1 / (self.camera.fx * self.baseline)


def projected(points: Array, nearness: Array, T_other_this: Array) -> tuple[Array, Array]:
    """The normalised points in another view, as 2 x N, and the factors on their depths."""
    rays = T_other_this[:3, :2] @ points.T + T_other_this[:3, 2:3] + T_other_this[:3, 3:] * nearness
    depths = np.maximum(rays[2], 0.2)
    return rays[:2] / depths, depths
