"""Eliminates the first variable of residuals that are affine in it, as the paper's search does.

Each term can be unsaturated only in one stretch of that variable. Counting the stretches over each
of many slices bounds all those slices in one pass.
"""

import math

import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import fast_jit
from gtm_core.search.problem import CENTRE, HALF, HIGH, LOW, ROUNDING, SLOPE, VALUE

_SLICES, _SPARE = 64, 8
COUNTERS = _SLICES + 2 * _SPARE
_WIDE, _SWEPT = 3.0, 0.1  # thresholds; and how much the first variable's slack counts from there on
_TINY = 1e-150


@fast_jit
def count_slices(out: Array, count: int, threshold: float, ends: Array, counts: Array) -> None:
    """At most so many terms are unsaturated anywhere in each slice of the box."""
    values, lows, highs, slopes = out[0, VALUE], out[0, LOW], out[0, HIGH], out[0, SLOPE]
    firsts, lasts, middle = ends[0], ends[1], _SPARE + 0.5 * _SLICES
    for i in range(count):
        spread = max(highs[i] - values[i], values[i] - lows[i]) + threshold
        reach = spread - abs(slopes[i]) + ROUNDING * (spread + abs(values[i])) + 2 * _TINY
        scale = 0.5 * _SLICES / (abs(slopes[i]) + _TINY)
        zero = -values[i] * math.copysign(1.0, slopes[i])
        # Ends beyond the box take turns among the spare counters, or each would wait for the last.
        least = float(np.int32(i) & np.int32(_SPARE - 1))
        most = least + _SPARE + _SLICES
        firsts[i] = np.int32(min(max(middle + (zero - reach) * scale, least), most))
        lasts[i] = np.int32(min(max(middle + 1 + (zero + reach) * scale, least), most))
    for k in range(COUNTERS):
        counts[k] = 0
    for i in range(count):
        counts[firsts[i]] += 1
        counts[lasts[i]] -= 1
    total = 0
    for k in range(_SPARE + _SLICES):
        total += counts[k]
        counts[max(k - _SPARE, 0)] = total


@fast_jit
def narrow(row: Array, box: Array, counts: Array, needed: float) -> tuple[int, int]:
    """Cut the slices that have no more than `needed` terms off both ends of the row.

    Returns the most terms of any slice, and of any that was cut off, or else -1.
    """
    first, last, cut = 0, _SLICES, -1
    while first < last and counts[first] <= needed:
        first, cut = first + 1, max(cut, counts[first])
    while first < last and counts[last - 1] <= needed:
        last, cut = last - 1, max(cut, counts[last - 1])
    most = cut
    for k in range(first, last):
        most = max(most, counts[k])
    centre, half, high = box[CENTRE, 0], box[HALF, 0], 1 + box.shape[1]
    rounding = ROUNDING * (abs(centre) + half)
    row[1] = max(row[1], centre + half * (2 * first / _SLICES - 1) - rounding)
    row[high] = min(row[high], centre + half * (2 * last / _SLICES - 1) + rounding)
    return most, cut


@fast_jit
def slack_share(row: Array, box: Array, out: Array, count: int, threshold: float) -> float:
    """What is left of the first variable's slack. Slices serve while the others are wide."""
    others, sampled = 0.0, min(count, 16)
    for i in range(sampled):
        others += out[0, HIGH, i] - out[0, VALUE, i] - abs(out[0, SLOPE, i])
    left = (row[1 + box.shape[1]] - row[1]) / (2 * box[HALF, 0] + _TINY)
    return left * (_SWEPT if others > _WIDE * threshold * sampled else 1.0)
