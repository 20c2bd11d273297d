"""Converts 16-bit images to the 8 bits that feature detectors need."""

import cv2
import numpy as np

from gtm_core.geometry import Array

# The span of an image's values, as a fraction of the full range. The two give hysteresis.
_START_STRETCH_FRACTION = 1 / 8
_STOP_STRETCH_FRACTION = 1 / 4
_MIN_WINDOW_COUNTS = 256  # or a covered lens would show its noise as texture
_SMOOTHING_GAIN = 0.2  # per image


class ContrastNormaliser:
    """Scales one camera's images by the highest bit depth seen so far.

    So 10-bit data neither turns black nor flickers. A narrow range of values, as a thermal camera
    gives, is stretched instead.
    """

    def __init__(self) -> None:
        self._bits = 8
        self._window: Array | None = None  # the values that map to 0 and 255, while stretching

    def __call__(self, pixels: Array) -> Array:
        if pixels.dtype == np.uint8:
            return np.ascontiguousarray(pixels)
        self._bits = max(self._bits, int(pixels.max()).bit_length())
        stride = max(min(pixels.shape[:2]) // 100, 1)
        low, high = np.quantile(pixels[::stride, ::stride], [0.002, 0.998])
        limit = _START_STRETCH_FRACTION if self._window is None else _STOP_STRETCH_FRACTION
        if self._bits == 8 or high - low >= limit * 2**self._bits:
            self._window = None
            return (pixels >> (self._bits - 8)).astype(np.uint8)
        width = min(max(1.1 * (high - low), _MIN_WINDOW_COUNTS), 2**self._bits)
        target = max((low + high) / 2 - width / 2, 0) + np.array([0, width])
        previous = target if self._window is None else self._window
        start, end = self._window = previous + _SMOOTHING_GAIN * (target - previous)
        return cv2.convertScaleAbs(
            np.maximum(pixels - np.float32(start), 0), alpha=255 / (end - start)
        )
