"""Fused kernels, which enclose the residuals and sum their bounds in one loop, mostly in float32.

A fused kernel is compiled for float32 and for float64, and is called as

    totals = kernel(terms, exact, box, per_variable, cache)

- `terms` has the kernel's precision, and `exact` is the same in float64. After the problem's rows
  come MAGNITUDE, the sum of their absolute values, and THRESHOLD. Columns with a threshold of zero
  pad them to a whole number of vectors.
- `totals` is the result of `add_term` over all terms. `per_variable` receives that of
  `add_derivative`, as in `lower_bounds`.
- `cache` has slots for what depends on the last variable alone. The first row of a slot is for a
  key of three numbers, which start as zeros.

The linear model must also be close to linear in the variables: up to a half-width h of one, each
`t_j` lies within `h^2 / 6` of the offset in half-widths, as a sine does.

Rounding. Let u be the unit roundoff, and an expression's majorant be its value with every input
replaced by its magnitude and every difference by a sum. If no input passes through more than k
roundings, its conversion included, the error is at most k u / (1 - k u) times the majorant, in any
order of evaluation. `abs`, `min` and `max` add none. Each kernel states its majorant, shows that
k <= 21, and adds `relative_rounding` times the majorant to its remainder. So its enclosures hold
as they are computed, and `summation_error` covers what follows.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from gtm_core.geometry import Array
from gtm_core.runtime.jit import borrowing_jit, helper
from gtm_core.runtime.simd import VECTOR_BYTES, aligned_empty
from gtm_core.search.bound import (
    EPSILON,
    GRADIENT,
    SINGLE_EPSILON,
    SLACK,
    chord_slope,
    linear_bound,
    summation_error,
)
from gtm_core.search.problem import (
    CENTRE,
    HALF_WIDTH,
    ROUNDING,
    EnclosedProblem,
    FusedKernel,
    function_pointer,
)

MAGNITUDE, THRESHOLD = -2, -1

Totals = tuple[float, float, float, float]
Pair = tuple[float, float]

# 21 roundings, and three more for the higher orders, the allowance's own error, and the errors of
# factors that were computed in float64. In float64 those errors count in full, so it allows 1024.
_SINGLE_ROUNDING = 24 * 2.0**-24
_DOUBLE_ROUNDING = 8 * ROUNDING
_MAX_MAJORANT = 6  # magnitudes, of a term that is active in a small box
_MIN_GAP_ALLOWANCES = 3.0  # below this gap, float32 would cost more nodes than it saves time
# Between this and its inverse, float32 cannot overflow, and underflow is far below the allowance.
_MIN_SINGLE_THRESHOLD = 1e-12
_GRADIENT_WEIGHT = 0.5  # in choosing the variable to branch on, relative to the slack
_KEY_SIZE = 3
_MAX_CACHE_SLOTS = 64
_MAX_CACHE_BYTES = 1 << 20  # about a core's second-level cache
_ZERO: Any = np.float32(0)  # a float64 constant would promote the loop to float64
_TINY: Any = np.float32(1e-37)


class Fused(NamedTuple):
    """What one thread needs to call a problem's fused kernel."""

    single_kernel: int  # the address
    double_kernel: int
    single_terms: Array
    double_terms: Array
    cache: Array
    min_single_gap: float  # float32 serves for nodes whose bound lies this far below the incumbent


def fuse(problem: EnclosedProblem, threshold: float) -> Fused:
    (rows, count), lanes = problem.terms.shape, VECTOR_BYTES // 4
    width, slot_rows = max(math.ceil(count / lanes), 1) * lanes, 1 + problem.cached_rows
    slots = min(math.ceil(_MAX_CACHE_BYTES / (8 * slot_rows * width)), _MAX_CACHE_SLOTS)
    cache = aligned_empty((slots if problem.cached_rows else 0, slot_rows, width))
    single, double = aligned_empty((rows + 2, width), np.float32), aligned_empty((rows + 2, width))
    magnitudes = _pack(problem.terms, threshold, single, double, cache)

    allowance = _SINGLE_ROUNDING * _MAX_MAJORANT * magnitudes
    allowance += summation_error(count, SINGLE_EPSILON) * count * threshold
    min_gap = _MIN_GAP_ALLOWANCES * allowance
    in_range = _MIN_SINGLE_THRESHOLD < threshold < 1 / _MIN_SINGLE_THRESHOLD
    if not (in_range and min_gap < count * threshold):
        min_gap = math.inf
    kernels = _compile(problem.fused)
    return Fused(kernels[0].address, kernels[1].address, single, double, cache, min_gap)


@functools.cache
def _compile(kernel: FusedKernel) -> list[Any]:
    signatures = (_signature(each[:, ::1]) for each in (types.float32, types.float64))
    return [function_pointer(kernel, each, _nrt=False) for each in signatures]


def _signature(terms: Any) -> Any:
    matrix = types.float64[:, ::1]
    return types.UniTuple(types.float64, 4)(terms, matrix, matrix, matrix, types.float64[:, :, ::1])


@intrinsic
def _call(_: Any, address: Any, terms: Any, exact: Any, box: Any, sums: Any, cache: Any) -> Any:
    """Passing a function pointer from Python instead would take as long as thirty nodes."""
    kernel = _signature(terms)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        result, *arguments = map(context.get_value_type, (kernel.return_type, *kernel.args))
        pointer = builder.inttoptr(values[0], ir.FunctionType(result, arguments).as_pointer())
        return builder.call(pointer, values[1:])

    return kernel.return_type(address, *kernel.args), generate


@borrowing_jit
def _pack(terms: Array, threshold: float, single: Array, double: Array, cache: Array) -> float:
    """Returns the sum of the terms' magnitudes."""
    (rows, count), total = terms.shape, 0.0
    for i in range(double.shape[1]):
        double[MAGNITUDE, i], double[THRESHOLD, i] = 0.0, threshold if i < count else 0.0
    for row in range(rows):
        for i in range(count):
            double[row, i] = terms[row, i]
            double[MAGNITUDE, i] += abs(terms[row, i])
        for i in range(count, double.shape[1]):
            double[row, i] = 0.0
    for row in range(rows + 2):
        for i in range(double.shape[1]):
            single[row, i] = double[row, i]
    for slot in range(len(cache)):
        for i in range(_KEY_SIZE):
            cache[slot, 0, i] = 0.0
    for i in range(count):
        total += double[MAGNITUDE, i]
    return total


@helper
def fused_bounds(
    fused: Fused, box: Array, gap: float, count: int, threshold: float, per_variable: Array
) -> Totals:
    """Like `lower_bounds`, for a node whose bound so far lies `gap` below the incumbent."""
    single, double, cache = fused.single_terms, fused.double_terms, fused.cache
    if gap > fused.min_single_gap:
        totals = _call(fused.single_kernel, single, double, box, per_variable, cache)
        error = summation_error(count, SINGLE_EPSILON)
    else:
        totals = _call(fused.double_kernel, double, double, box, per_variable, cache)
        error = summation_error(count, EPSILON)
    interval, chord_sum, at_centre, remainder = totals
    interval -= error * count * threshold
    linear = linear_bound(interval + chord_sum, remainder, per_variable, error)
    return interval, linear, at_centre, remainder


@helper
def fused_loss(fused: Fused, point: Array, per_variable: Array) -> float:
    """The loss in float64, at a box of zero width."""
    terms = fused.double_terms
    return _call(fused.double_kernel, terms, terms, point, per_variable, fused.cache)[2]


@helper
def reduce_ranges(fused: Fused, node: Array, box: Array, gap: float, per_variable: Array) -> bool:
    """Cuts off each uphill end of the node where the linear bound has risen by `gap`.

    Returns whether any was cut off. A cached variable is left whole, so that its ranges recur.
    """
    size, reduced = box.shape[1], False
    for j in range(size - (len(fused.cache) > 0)):
        centre, half, gradient = box[CENTRE, j], box[HALF_WIDTH, j], per_variable[GRADIENT, j]
        kept = gap / abs(gradient) + half * half / 6 if 0 < gap < 2 * abs(gradient) else 2.0
        if kept < 2 and half <= 1:
            end = half * (kept - 1) + ROUNDING * (abs(centre) + half)
            if gradient > 0:
                node[1 + size + j] = min(node[1 + size + j], centre + end)
            else:
                node[1 + j] = max(node[1 + j], centre - end)
            per_variable[GRADIENT, j] *= 0.5 * kept
            per_variable[SLACK, j] *= 0.5 * kept
            reduced = True
    return reduced


@helper
def weigh_gradients(per_variable: Array) -> None:
    """Adds slack where the gradient is steep, as that is what the bound loses near an optimum."""
    slack = gradient = 0.0
    for j in range(per_variable.shape[1]):
        slack, gradient = slack + per_variable[SLACK, j], gradient + abs(per_variable[GRADIENT, j])
    scale = _GRADIENT_WEIGHT * slack / (gradient + 1e-16 * slack + 1e-300)
    for j in range(per_variable.shape[1]):
        per_variable[SLACK, j] += scale * abs(per_variable[GRADIENT, j])


@helper
def relative_rounding(terms: Array) -> float:
    return _SINGLE_ROUNDING if terms.itemsize == 4 else _DOUBLE_ROUNDING


@helper
def add_term(totals: Totals, enclosure: Any, threshold: float) -> tuple[Totals, float]:
    """Adds an enclosure (VALUE, LOW, HIGH, REMAINDER) of a magnitude. Also returns its weight."""
    interval, chord_sum, at_centre, remainders = totals
    value, low, high, remainder = enclosure
    low = max(low, _ZERO)
    chord = chord_slope(low, high, threshold, _TINY)
    interval, at_centre = interval + min(low, threshold), at_centre + min(value, threshold)
    totals = interval, chord_sum + chord * (value - low), at_centre, remainders + chord * remainder
    return totals, chord


@helper
def add_derivative(sums: Pair, weight: float, value: float, derivative: float) -> Pair:
    """Adds to a variable's GRADIENT and SLACK. `value` gives the residual's sign."""
    gradient, slack = sums
    return gradient + math.copysign(weight, value) * derivative, slack + weight * abs(derivative)


@helper
def store_derivative(per_variable: Array, variable: int, sums: Pair, half_width: float) -> None:
    per_variable[GRADIENT, variable] = sums[0] * half_width
    per_variable[SLACK, variable] = sums[1] * half_width
