"""Warps registered photos onto a sphere, a cylinder or a plane."""

import math
from dataclasses import dataclass, replace

import cv2
import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array, rotation_from_vector
from gtm_core.pipelines.panorama.layout import Layout
from gtm_core.pipelines.panorama.photo import Photo, downscale

_MAX_OFF_AXIS_RAD = math.radians(80)  # beyond this, a plane or cylinder grows without bound


@dataclass(frozen=True)
class WarpedImage:
    photo: Photo
    corner: tuple[int, int]  # top left, on the canvas
    image: Array
    mask: Array
    wraps: int = 0  # whole circumferences by which this copy lies to the right of the photo


@dataclass(frozen=True)
class Warper:
    layout: Layout
    projection: str
    distortion_coefficients: Array  # OpenCV's
    scale: float = 1.0  # pixels per radian

    def with_scale(self, scale: float) -> "Warper":
        """The scale is rounded so that the circumference is a whole number of pixels."""
        return replace(self, scale=max(round(2 * np.pi * scale), 8) / (2 * np.pi))

    @property
    def circumference(self) -> int:
        return round(2 * np.pi * self.scale)

    def bounds(self, photo: Photo, wraps: int = 0) -> Array:
        """Left, top, right and bottom on the canvas."""
        offset, K, R = self._centred_camera(photo, photo.size[::-1])
        x, y, width, height = self._opencv_warper().warpRoi(photo.size, K, R)
        left = x + offset + wraps * self.circumference
        return np.array([left, y, left + width, y + height])

    def load_and_warp(self, photo: Photo) -> WarpedImage:
        zoom = self.scale / (self.layout.focal * photo.half_diagonal)
        warped_pixels = photo.size[0] * photo.size[1] * zoom**2
        return self.warp(photo, downscale(photo.load(), 1.5 * warped_pixels))

    def warp(self, photo: Photo, image: Array) -> WarpedImage:
        """Undistorts and warps `image`, which is the photo at any resolution."""
        offset, K, R = self._centred_camera(photo, image.shape)
        size = image.shape[1::-1]
        (x, y, _, _), *maps = self._opencv_warper().buildMaps(size, K, R)
        if abs(self.layout.distortion) * math.hypot(*size) > 1:  # half a pixel in the corners
            distorted = cv2.initUndistortRectifyMap(
                K, self.distortion_coefficients, np.eye(3), K, size, cv2.CV_32FC2
            )[0]
            mask = cv2.inRange(distorted, (-0.5, -0.5), (size[0] - 0.5, size[1] - 0.5))
            pixels = cv2.remap(distorted, *maps, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)
        else:
            mask, pixels = np.full(image.shape[:2], 255, np.uint8), cv2.merge(maps)
        warped = cv2.remap(image, pixels, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)
        mask = cv2.remap(mask, *maps, cv2.INTER_NEAREST)
        return WarpedImage(photo, (x + offset, y), warped, mask)

    def _opencv_warper(self) -> cv2.PyRotationWarper:
        name = "plane" if self.projection == "planar" else self.projection
        return cv2.PyRotationWarper(name, self.scale)

    def _centred_camera(self, photo: Photo, shape: tuple[int, ...]) -> tuple[int, Array, Array]:
        """The photo's offset along the canvas in whole pixels, and its K and R without that offset.

        Warped in the middle of the canvas, a photo cannot be split at 180 degrees.
        """
        rotation, offset = self.layout.rotations[photo], 0
        if self.projection != "planar":
            offset = round(math.atan2(rotation[0, 2], rotation[2, 2]) * self.scale)
        R = rotation_from_vector((0, -offset / self.scale, 0)) @ rotation
        K = photo.camera_matrix(self.layout.focal, shape)
        return offset, K.astype(np.float32), R.astype(np.float32)


def check_projection(layout: Layout, projection: str) -> None:
    off_axis = {
        "planar": np.arccos(layout.optical_axes[:, 2].clip(-1, 1)),
        "cylindrical": np.arcsin(np.abs(layout.optical_axes[:, 1]).clip(0, 1)),
    }
    half_view = 0.8 * math.atan(1 / layout.focal)
    if projection in off_axis and off_axis[projection].max() + half_view > _MAX_OFF_AXIS_RAD:
        raise InputError(
            f"the photos cover too wide a view for a {projection} projection; use spherical"
        )
