"""The lower bound of the truncated loss over a box, from the enclosures of its residuals."""

import math

import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import fast_jit
from gtm_core.search.problem import HIGH, LOW, REMAINDER, ROUNDING, SLOPE, VALUE, Norm

GRADIENT, SLACK = 0, 1
SCRATCH_ROWS = 4
_EPSILON = float(np.finfo(np.float64).eps)
_TINY = 1e-300


@fast_jit
def fold(out: Array, count: int, norm: int, scratch: Array) -> None:
    """Replace the first component's enclosure by one of a scalar no larger than the norm.

    The range is the norm's own. The linear part is the residual's projection on the unit vector of
    the dual norm that attains the norm at the centre, so it never exceeds the norm.
    """
    centre, low, high, share = scratch[0], scratch[1], scratch[2], scratch[3]
    for i in range(count):
        centre[i] = low[i] = high[i] = 0.0
    for w in range(out.shape[0]):
        values, lows, highs = out[w, VALUE], out[w, LOW], out[w, HIGH]
        for i in range(count):
            centre[i] = combine(centre[i], abs(values[i]), norm)
            low[i] = combine(low[i], max(lows[i], -highs[i], 0.0), norm)
            high[i] = combine(high[i], max(-lows[i], highs[i]), norm)
    if norm == Norm.L2.value:
        for row in range(3):
            for i in range(count):
                scratch[row, i] = math.sqrt(scratch[row, i])

    unclaimed = out[0, LOW]  # of two equal components, only one may attain the maximum norm
    for i in range(count):
        unclaimed[i] = 1.0
    for w in range(out.shape[0]):
        values = out[w, VALUE]
        for i in range(count):
            if norm == Norm.L2.value:
                share[i] = values[i] / (centre[i] + 1e-150)  # squares underflow below that
            elif norm == Norm.L1.value or abs(values[i]) >= centre[i]:
                share[i] = math.copysign(unclaimed[i], values[i])
            else:
                share[i] = 0.0
        if norm == Norm.MAX.value:
            for i in range(count):
                unclaimed[i] -= abs(share[i])
        for row in range(REMAINDER, out.shape[1]):
            total, part = out[0, row], out[w, row]
            if row == REMAINDER:
                if w == 0:
                    for i in range(count):
                        total[i] *= abs(share[i])
                else:
                    for i in range(count):
                        total[i] += abs(share[i]) * part[i]
            elif w == 0:
                for i in range(count):
                    total[i] *= share[i]
            else:
                for i in range(count):
                    total[i] += share[i] * part[i]
    for i in range(count):
        out[0, VALUE, i], out[0, LOW, i], out[0, HIGH, i] = centre[i], low[i], high[i]


@fast_jit
def combine(total: float, magnitude: float, norm: int) -> float:
    """One step of a norm over components. The L2 norm still needs its root."""
    if norm == Norm.MAX.value:
        return max(total, magnitude)
    return total + (magnitude * magnitude if norm == Norm.L2.value else magnitude)


@fast_jit
def bound(
    out: Array, count: int, threshold: float, enough: float, scratch: Array, axes: Array
) -> tuple[float, float, float, float, int]:
    """Bound the loss of `count` scalar enclosures from below, in two ways.

    Over the range of `|r|`, the chord of `min(|r|, threshold)` lies below it. The chords are added
    first and minimised afterwards, so that their slopes cancel near an optimum. That step is left
    out if the interval bound already reaches `enough`.

    Returns the interval bound, the linear bound, the loss at the centre, the slack due to the
    remainders, and the number of terms that are not saturated. `axes` receives the gradient of the
    linear bound and each variable's share of the slack.
    """
    values, lows, highs = out[0, VALUE], out[0, LOW], out[0, HIGH]
    remainders, weights = out[0, REMAINDER], scratch[0]
    interval = rise = at_centre = curvature = alive = 0.0
    for i in range(count):
        near, far = max(lows[i], -highs[i], 0.0), max(-lows[i], highs[i])
        base = min(near, threshold)
        chord = (min(far, threshold) - base) / max(far - near, _TINY)
        interval += base
        rise += chord * (abs(values[i]) - near)
        curvature += chord * remainders[i]
        at_centre += min(abs(values[i]), threshold)
        alive += 1.0 if near < threshold else 0.0
        weights[i] = math.copysign(chord, values[i])

    # A sum of n numbers, in any order, is off by less than n epsilon times their magnitudes.
    error = count * _EPSILON + ROUNDING
    interval -= 4 * error * count * threshold
    if interval >= enough:
        return interval, interval, at_centre, curvature, int(alive)
    linear = interval + rise - (1 + 2 * error) * curvature
    for j in range(axes.shape[1]):
        slopes = out[0, SLOPE + j]
        gradient = slack = 0.0
        for i in range(count):
            gradient += weights[i] * slopes[i]
            slack += abs(weights[i] * slopes[i])
        axes[GRADIENT, j], axes[SLACK, j] = gradient, slack
        linear -= abs(gradient) + 4 * error * slack
    return interval, linear, at_centre, curvature, int(alive)
