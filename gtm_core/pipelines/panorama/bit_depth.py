"""Converts photos of 8 or 16 bits to the one scale at which they are blended, and back."""

from collections.abc import Sequence

import cv2
import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.panorama.photo import Photo

_BLENDER_WHITE_LEVEL = 2**14 - 1  # OpenCV sums its bands in signed 16 bits


class BitDepth:
    def __init__(self, photos: Sequence[Photo], allow_16_bits: bool) -> None:
        levels = [photo.white_level for photo in photos if photo.thumbnail.dtype == np.uint16]
        self._white_level = max(levels, default=255)  # of the 16-bit photos
        self._outputs_16_bits = allow_16_bits and bool(levels)

    def to_8_bit(self, image: Array) -> Array:
        return cv2.convertScaleAbs(image, alpha=255 / self._white_level_of(image))

    def to_blender(self, image: Array, gains: Array) -> Array:
        """Applies the exposure gains in the same pass."""
        white_level = _BLENDER_WHITE_LEVEL if self._outputs_16_bits else 255
        scale = np.diag(gains * white_level / self._white_level_of(image))
        if image.dtype == np.uint8 and not self._outputs_16_bits:
            return cv2.transform(image, scale)
        return np.minimum(cv2.transform(image.astype(np.uint16, copy=False), scale), white_level)

    def from_blender(self, canvas: Array) -> Array:
        if not self._outputs_16_bits:
            return cv2.convertScaleAbs(cv2.max(canvas, (0, 0, 0, 0)))
        scale = np.eye(3) * self._white_level / _BLENDER_WHITE_LEVEL
        return cv2.transform(canvas.clip(0, _BLENDER_WHITE_LEVEL).view(np.uint16), scale)

    def _white_level_of(self, image: Array) -> int:
        return 255 if image.dtype == np.uint8 else self._white_level
