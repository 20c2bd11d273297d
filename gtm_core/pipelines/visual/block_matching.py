"""Coarse stereo disparities of single pixels, as a start for the optical flow."""

import math

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.visual.flow import PADDING_PX
from gtm_core.pipelines.visual.lanes import LANES, fill, load, store
from gtm_core.runtime.jit import fast_jit

_LEVEL = 2  # of the pyramids
_RADIUS_PX = 4  # of a block, on that level
_MAX_DISPARITY_PER_WIDTH = 0.15
_MIN_CORRELATION = 0.6


def coarse_disparities(left: tuple[Array, ...], right: tuple[Array, ...], pixels: Array) -> Array:
    """Searches along the rows of two pyramids. The result is negative where nothing matches."""
    centres = np.rint(pixels / 2**_LEVEL).astype(np.int64, order="C") + PADDING_PX
    width = left[_LEVEL].shape[1] - 2 * PADDING_PX
    count = LANES * math.ceil(_MAX_DISPARITY_PER_WIDTH * width / LANES)
    disparities = np.full(len(pixels), -1.0)
    _match_blocks(left[_LEVEL], right[_LEVEL], centres, count, disparities)
    return disparities * 2**_LEVEL


@fast_jit
def _match_blocks(
    left: Array, right: Array, centres: Array, count: int, disparities: Array
) -> None:
    """Writes the disparity below `count` with the best zero-mean normalised correlation.

    In the names of the sums, `t` is the left block and `s` the right one.
    """
    area, sums = (2 * _RADIUS_PX + 1) ** 2, np.zeros((2, LANES), np.float32)
    for i in range(len(centres)):
        x, y, best = centres[i, 0], centres[i, 1], _MIN_CORRELATION**2
        for first in range(max(x - count + 1, PADDING_PX), x + 1, LANES):
            t = tt = 0.0
            s = ss = st = fill(0)
            for row in range(y - _RADIUS_PX, y + _RADIUS_PX + 1):
                for offset in range(-_RADIUS_PX, _RADIUS_PX + 1):
                    grey = float(left[row, x + offset])
                    others = load(right, row * right.shape[1] + first + offset)
                    t, tt = t + grey, tt + grey * grey
                    s, ss, st = s + others, ss + others * others, st + grey * others
            store(sums, 0, st - t / area * s)
            store(sums, LANES, (ss - 1 / area * s * s + area) * (tt - t * t / area + area))
            for lane in range(min(LANES, x + 1 - first)):
                covariance, variances = sums[0, lane], sums[1, lane]
                if covariance * abs(covariance) > best * variances:
                    best, disparities[i] = covariance**2 / variances, x - first - lane
