"""Interval stabbing: eliminates the first variable of residuals that are affine in it.

Each term can be an inlier only in one interval of that variable. A histogram of those intervals
bounds the loss in all its bins in one pass, as in the paper's search.
"""

import math

import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import fast_jit
from gtm_core.search.problem import CENTRE, HALF_WIDTH, HIGH, JACOBIAN, LOW, ROUNDING, VALUE

_BINS = 64
_PADDING = 8  # counters on each side of the bins, for interval ends that lie outside the box
HISTOGRAM_SIZE = _BINS + 2 * _PADDING
_WIDE_BOX_THRESHOLDS = 3.0  # the residuals' mean radius due to the other variables
_WIDE_BOX_SLACK_WEIGHT = 0.1  # of the first variable's slack, while that radius is exceeded
_TINY = 1e-150


@fast_jit
def count_inliers_per_bin(
    out: Array, count: int, threshold: float, ends: Array, counts: Array
) -> None:
    """Writes to `counts` an upper bound of the number of inliers in each bin of the box."""
    values, lows, highs, jacobian = out[0, VALUE], out[0, LOW], out[0, HIGH], out[0, JACOBIAN]
    firsts, lasts, middle = ends[0], ends[1], _PADDING + 0.5 * _BINS
    for i in range(count):
        radius = max(highs[i] - values[i], values[i] - lows[i]) + threshold
        half_span = radius - abs(jacobian[i]) + ROUNDING * (radius + abs(values[i])) + 2 * _TINY
        scale = 0.5 * _BINS / (abs(jacobian[i]) + _TINY)
        root = -values[i] * math.copysign(1.0, jacobian[i])
        # Ends outside the box cycle through the padding, as increments of one counter would stall.
        lowest = float(np.int32(i) & np.int32(_PADDING - 1))
        highest = lowest + _PADDING + _BINS
        firsts[i] = np.int32(min(max(middle + (root - half_span) * scale, lowest), highest))
        lasts[i] = np.int32(min(max(middle + 1 + (root + half_span) * scale, lowest), highest))
    for k in range(HISTOGRAM_SIZE):
        counts[k] = 0
    for i in range(count):
        counts[firsts[i]] += 1
        counts[lasts[i]] -= 1
    total = 0
    for k in range(_PADDING + _BINS):
        total += counts[k]
        counts[max(k - _PADDING, 0)] = total


@fast_jit
def contract(node: Array, box: Array, counts: Array, needed: float) -> tuple[int, int]:
    """Trims the bins that have at most `needed` inliers off both ends of the node.

    Returns the largest count of any bin, and that of any trimmed bin, or -1 if none was trimmed.
    """
    first, last, max_trimmed = 0, _BINS, -1
    while first < last and counts[first] <= needed:
        first, max_trimmed = first + 1, max(max_trimmed, counts[first])
    while first < last and counts[last - 1] <= needed:
        last, max_trimmed = last - 1, max(max_trimmed, counts[last - 1])
    max_count = max_trimmed
    for k in range(first, last):
        max_count = max(max_count, counts[k])
    centre, half, high = box[CENTRE, 0], box[HALF_WIDTH, 0], 1 + box.shape[1]
    rounding = ROUNDING * (abs(centre) + half)
    node[1] = max(node[1], centre + half * (2 * first / _BINS - 1) - rounding)
    node[high] = min(node[high], centre + half * (2 * last / _BINS - 1) + rounding)
    return max_count, max_trimmed


@fast_jit
def slack_weight(node: Array, box: Array, out: Array, count: int, threshold: float) -> float:
    """Scales the first variable's slack, as the bins replace branching on it in a wide box."""
    other_radii, sampled = 0.0, min(count, 16)
    for i in range(sampled):
        other_radii += out[0, HIGH, i] - out[0, VALUE, i] - abs(out[0, JACOBIAN, i])
    remaining = (node[1 + box.shape[1]] - node[1]) / (2 * box[HALF_WIDTH, 0] + _TINY)
    wide = other_radii > _WIDE_BOX_THRESHOLDS * threshold * sampled
    return remaining * (_WIDE_BOX_SLACK_WEIGHT if wide else 1.0)
