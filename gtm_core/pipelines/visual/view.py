"""A camera frame, prepared for tracking."""

import functools
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from gtm_core.errors import InputError
from gtm_core.frames import CameraFrame
from gtm_core.geometry import Array

_SMALLEST_SIDE = 32
_SURROUND = (25, 25)


@dataclass(frozen=True, kw_only=True)
class View(CameraFrame):
    @classmethod
    def of(cls, frame: CameraFrame, max_width: int) -> "View":
        height, width = frame.image.shape
        size = (min(width, max_width), round(height * min(width, max_width) / width))
        if min(size) < _SMALLEST_SIDE:
            raise InputError(f"a {width} x {height} image is too small to track; use a larger one")
        images = {
            name: cv2.resize(image, size, interpolation=cv2.INTER_AREA)
            for name, image in (("image", frame.image), ("right", frame.right))
            if image is not None
        }
        camera = frame.camera.resized(size[0] / width, size[1] / height)
        fields: dict[str, Any] = {**vars(frame), **images, "camera": camera}
        return cls(**fields)

    @functools.cached_property
    def even(self) -> Array:
        return even_contrast(self.image)


def even_contrast(image: Array) -> Array:
    """The image without its local brightness and contrast, whose changes would pass for motion."""
    mean = cv2.blur(image, _SURROUND)
    contrast = cv2.blur(cv2.absdiff(image, mean), _SURROUND).astype(np.int16) + 4
    detail = cv2.divide(image.astype(np.int16) - mean, contrast, scale=32)
    return np.clip(detail + 128, 0, 255).astype(np.uint8)
