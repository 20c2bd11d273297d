"""A camera frame prepared for tracking: downscaled, with its pyramids and corner response."""

import functools
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.pipelines.frames import CameraFrame
from gtm_core.pipelines.visual.flow import FlowPrediction, pyramid, pyramid_level

MIN_DEPTH_RATIO = 0.2  # between two views; it keeps a projection in front of the camera
_MIN_SIDE_PX = 32
_GROUND_WARP_TOLERANCE = 0.3  # relative, in inverse depth


@dataclass(frozen=True, kw_only=True, eq=False)
class View(CameraFrame):
    __hash__, __eq__ = object.__hash__, object.__eq__  # by identity, to serve as a cache key

    @classmethod
    def of(cls, frame: CameraFrame, max_width: int) -> "View":
        height, width = frame.image.shape
        size = (min(width, max_width), round(height * min(width, max_width) / width))
        if min(size) < _MIN_SIDE_PX:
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
    def corner_response(self) -> Array:
        """The Shi-Tomasi response at half resolution."""
        return cv2.cornerMinEigenVal(pyramid_level(self.pyramid, 1), 3)

    def predict_flow(
        self, points: Array, inverse_depths: Array, plane: Array, T_other_this: Array
    ) -> FlowPrediction:
        """How another view sees these normalised points, above the ground `plane`.

        A patch at about the ground's depth is warped as part of it, and others as fronto-parallel.
        """
        rotation, translation = T_other_this[:3, :3], T_other_this[:3, 3:]
        ends, depth_ratios = project(points, inverse_depths, T_other_this)
        off_ground = np.abs(points @ plane[:2] + plane[2] - inverse_depths)
        on_ground = off_ground < _GROUND_WARP_TOLERANCE * inverse_depths
        homographies = rotation[:, :2, None] + on_ground * (translation * plane[:2])[:, :, None]
        warps = (homographies[:2] - ends[:, None] * homographies[2]) / depth_ratios
        return FlowPrediction(self.camera.pixels(ends.T), warps.transpose(2, 0, 1))

    @property
    def measures_depth(self) -> bool:
        return self.right is not None or self.depth is not None

    @property
    def inverse_depth_per_disparity(self) -> float:
        """In 1/m per pixel. It is zero without stereo."""
        return 0.0 if self.right is None else 1 / (self.camera.fx * self.baseline)


def project(points: Array, inverse_depths: Array, T_other_this: Array) -> tuple[Array, Array]:
    """The normalised points in another view, as 2 x N, and their depths there over those here."""
    rotated = T_other_this[:3, :2] @ points.T + T_other_this[:3, 2:3]
    rays = rotated + T_other_this[:3, 3:] * inverse_depths
    depth_ratios = np.maximum(rays[2], MIN_DEPTH_RATIO)
    return rays[:2] / depth_ratios, depth_ratios


def parallax_per_inverse_depth(points: Array, translation: Array) -> Array:
    """How far a translation moves each normalised point, per unit of its inverse depth."""
    return np.hypot(*(translation[:2] - points * translation[2]).T)
