"""Photos of 8 or 16 bits, on the one scale at which they are blended."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.panorama.photo import Photo

_BLENDED = 2**14 - 1  # OpenCV adds its bands up in signed 16 bits


@dataclass(frozen=True)
class Tones:
    white: int  # of the 16-bit photos
    deep: bool  # whether the panorama gets 16 bits

    @classmethod
    def of(cls, photos: Sequence[Photo], deep: bool) -> "Tones":
        whites = [photo.white for photo in photos if photo.thumbnail.dtype == np.uint16]
        return cls(max(whites, default=255), deep and bool(whites))

    def for_drafts(self, image: Array) -> Array:
        return cv2.convertScaleAbs(image, alpha=255 / self._white_of(image))

    def for_blending(self, image: Array, gains: Array) -> Array:
        white = _BLENDED if self.deep else 255
        scale = np.diag(gains * white / self._white_of(image))
        if image.dtype == np.uint8 and not self.deep:
            return cv2.transform(image, scale)
        return np.minimum(cv2.transform(image.astype(np.uint16, copy=False), scale), white)

    def finished(self, canvas: Array) -> Array:
        if not self.deep:
            return cv2.convertScaleAbs(cv2.max(canvas, (0, 0, 0, 0)))
        scale = np.eye(3) * self.white / _BLENDED
        return cv2.transform(canvas.clip(0, _BLENDED).view(np.uint16), scale)

    def _white_of(self, image: Array) -> int:
        return 255 if image.dtype == np.uint8 else self.white
