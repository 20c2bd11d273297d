"""The lower bound of the truncated loss over a box, from the enclosures of its residuals."""

import math

import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import fast_jit, helper
from gtm_core.search.problem import HIGH, JACOBIAN, LOW, REMAINDER, VALUE, Norm

# Per variable: the linear bound's gradient, and the slack, which sums its terms' magnitudes.
GRADIENT, SLACK = 0, 1
SCRATCH_ROWS = 4
EPSILON = float(np.finfo(np.float64).eps)
SINGLE_EPSILON = float(np.finfo(np.float32).eps)
_TERM_EPSILONS = 64  # cover the roundings within one term of a sum
_TINY = 1e-300


@fast_jit
def reduce_to_norm(out: Array, count: int, norm: int, scratch: Array) -> None:
    """Replaces the first component's enclosure by that of a scalar no larger than the norm.

    The interval is the norm's own. The linear model is the residual's projection on the unit vector
    of the dual norm that attains the norm at the centre, so it never exceeds the norm.
    """
    centre, low, high, direction = scratch[0], scratch[1], scratch[2], scratch[3]
    for i in range(count):
        centre[i] = low[i] = high[i] = 0.0
    for w in range(out.shape[0]):
        values, lows, highs = out[w, VALUE], out[w, LOW], out[w, HIGH]
        for i in range(count):
            centre[i] = accumulate_norm(centre[i], abs(values[i]), norm)
            low[i] = accumulate_norm(low[i], max(lows[i], -highs[i], 0.0), norm)
            high[i] = accumulate_norm(high[i], max(-lows[i], highs[i]), norm)
    if norm == Norm.L2.value:
        for row in range(3):
            for i in range(count):
                scratch[row, i] = math.sqrt(scratch[row, i])

    unused_weight = out[0, LOW]  # of equal components, only the first counts in the maximum norm
    for i in range(count):
        unused_weight[i] = 1.0
    for w in range(out.shape[0]):
        values = out[w, VALUE]
        for i in range(count):
            if norm == Norm.L2.value:
                direction[i] = values[i] / (centre[i] + 1e-150)  # squares underflow below that
            elif norm == Norm.L1.value or abs(values[i]) >= centre[i]:
                direction[i] = math.copysign(unused_weight[i], values[i])
            else:
                direction[i] = 0.0
        if norm == Norm.MAX.value:
            for i in range(count):
                unused_weight[i] -= abs(direction[i])
        for row in range(REMAINDER, out.shape[1]):
            total, component = out[0, row], out[w, row]
            if row == REMAINDER:
                if w == 0:
                    for i in range(count):
                        total[i] *= abs(direction[i])
                else:
                    for i in range(count):
                        total[i] += abs(direction[i]) * component[i]
            elif w == 0:
                for i in range(count):
                    total[i] *= direction[i]
            else:
                for i in range(count):
                    total[i] += direction[i] * component[i]
    for i in range(count):
        out[0, VALUE, i], out[0, LOW, i], out[0, HIGH, i] = centre[i], low[i], high[i]


@fast_jit
def accumulate_norm(total: float, magnitude: float, norm: int) -> float:
    """Adds one component to a norm. For the L2 norm, the caller takes the square root."""
    if norm == Norm.MAX.value:
        return max(total, magnitude)
    return total + (magnitude * magnitude if norm == Norm.L2.value else magnitude)


@fast_jit
def lower_bounds(
    out: Array, count: int, threshold: float, cutoff: float, scratch: Array, per_variable: Array
) -> tuple[float, float, float, float, int]:
    """Two lower bounds of the truncated loss of `count` scalar enclosures.

    The interval bound takes each term at its smallest `|r|`. The linear bound uses that
    `min(|r|, threshold)` is concave in `|r|`, so its chord over the interval lies below it. The
    chords are summed first and minimised afterwards, so that their gradients cancel near an
    optimum. That step is skipped if the interval bound already reaches `cutoff`.

    Returns the interval bound, the linear bound, the loss at the centre, the weighted sum of the
    remainders, and the number of active terms: those that may be below the threshold.
    `per_variable` receives the GRADIENT and SLACK rows.
    """
    values, lows, highs = out[0, VALUE], out[0, LOW], out[0, HIGH]
    remainders, weights = out[0, REMAINDER], scratch[0]
    interval = chord_sum = at_centre = remainder = active = 0.0
    for i in range(count):
        min_abs, max_abs = max(lows[i], -highs[i], 0.0), max(-lows[i], highs[i])
        chord = chord_slope(min_abs, max_abs, threshold, _TINY)
        interval += min(min_abs, threshold)
        chord_sum += chord * (abs(values[i]) - min_abs)
        remainder += chord * remainders[i]
        at_centre += min(abs(values[i]), threshold)
        active += 1.0 if min_abs < threshold else 0.0
        weights[i] = math.copysign(chord, values[i])

    error = summation_error(count, EPSILON)
    interval -= error * count * threshold
    if interval >= cutoff:
        return interval, interval, at_centre, remainder, int(active)
    for j in range(per_variable.shape[1]):
        jacobian = out[0, JACOBIAN + j]
        gradient = slack = 0.0
        for i in range(count):
            gradient += weights[i] * jacobian[i]
            slack += abs(weights[i] * jacobian[i])
        per_variable[GRADIENT, j], per_variable[SLACK, j] = gradient, slack
    linear = linear_bound(interval + chord_sum, remainder, per_variable, error)
    return interval, linear, at_centre, remainder, int(active)


@helper
def chord_slope(min_abs: float, max_abs: float, threshold: float, tiny: float) -> float:
    return (min(max_abs, threshold) - min(min_abs, threshold)) / max(max_abs - min_abs, tiny)


@helper
def summation_error(count: int, epsilon: float) -> float:
    """Times the sum of their magnitudes, this covers the rounding of four sums of `count` terms.

    A sum of n numbers, in any order, is off by less than n epsilon times their magnitudes. A term
    adds at most the threshold to the interval bound, and to the sum of the chords at the centre.
    """
    return 4 * (count + _TERM_EPSILONS) * epsilon


@helper
def linear_bound(at_centre: float, remainder: float, per_variable: Array, error: float) -> float:
    """The minimum of the summed chords over the box, from their value at its centre."""
    bound = at_centre - (1 + 0.5 * error) * remainder
    for j in range(per_variable.shape[1]):
        bound -= abs(per_variable[GRADIENT, j]) + error * per_variable[SLACK, j]
    return bound


@fast_jit
def truncated_loss(residuals: Array, count: int, threshold: float) -> float:
    loss = 0.0
    for i in range(count):
        loss += min(abs(residuals[i]), threshold)
    return loss
