"""16-bit images, as the 8-bit ones that features are sought in."""

import cv2
import numpy as np

from gtm_core.geometry import Array

_NARROW, _WIDE = 1 / 8, 1 / 4  # shares of the bits' range, at which stretching begins and ends
_LEAST_SPAN = 256  # counts, or a covered lens would show its noise as texture
_ADAPTING = 0.2


class Contrast:
    """Of one camera. Its images are scaled by the most bits seen so far, so that 10-bit data
    neither turns black nor flickers. A narrow range of values, as a thermal camera has, is
    stretched instead.
    """

    def __init__(self) -> None:
        self._bits = 8
        self._window: Array | None = None

    def __call__(self, pixels: Array) -> Array:
        if pixels.dtype == np.uint8:
            return np.ascontiguousarray(pixels)
        self._bits = max(self._bits, int(pixels.max()).bit_length())
        stride = max(min(pixels.shape[:2]) // 100, 1)
        low, high = np.quantile(pixels[::stride, ::stride], [0.002, 0.998])
        limit = _NARROW if self._window is None else _WIDE
        if self._bits == 8 or high - low >= limit * 2**self._bits:
            self._window = None
            return (pixels >> (self._bits - 8)).astype(np.uint8)
        reach = min(max(1.1 * (high - low), _LEAST_SPAN), 2**self._bits) / 2
        wanted = max((low + high) / 2 - reach, 0) + np.array([0, 2 * reach])
        earlier = wanted if self._window is None else self._window
        start, end = self._window = earlier + _ADAPTING * (wanted - earlier)
        return cv2.convertScaleAbs(
            np.maximum(pixels - np.float32(start), 0), alpha=255 / (end - start)
        )
