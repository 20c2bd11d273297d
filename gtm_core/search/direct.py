"""The paper's GTM: best-first branch-and-bound over n - 1 variables, and DIRECT over the first.

DIRECT returns the lowest value that it sampled, which is no lower bound. So this search can
discard the optimum, and proves nothing.

One departure: the paper runs DIRECT again for each upper bound, which wastes thousands of samples
where the loss is flat. Here that is one sample, at the minimiser of the lower bound.
"""

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable

from gtm_core.geometry import Array
from gtm_core.runtime.jit import fast_jit, jit
from gtm_core.search.bound import accumulate_norm
from gtm_core.search.boxes import (
    HEAP_SIZE,
    NODES,
    PRUNED_BOUND,
    UPPER_BOUND,
    copy,
    pop,
    push,
    to_centre_form,
)
from gtm_core.search.problem import CENTRE, HALF_WIDTH, HIGH, JACOBIAN, LOW, VALUE, Norm

_MIN_RELATIVE_IMPROVEMENT = 1e-4  # DIRECT's epsilon, as in the paper
_RESOLUTION = 1e-4  # as in the paper, here as a share of each variable's range
_MAX_TRISECTIONS = 10  # enough to reach that resolution
_MAX_SAMPLES = 2048


@fast_jit
def underestimate(out: Array, norm: int, threshold: float, distances: Array) -> float:
    """The paper's underestimator: the loss when each g takes the best value in its range."""
    for i in range(len(distances)):
        distances[i] = 0.0
    for w in range(out.shape[0]):
        values, lows, highs = out[w, VALUE], out[w, LOW], out[w, HIGH]
        for i in range(len(distances)):
            gap = max(values[i] + lows[i], -values[i] - highs[i], 0.0)
            distances[i] = accumulate_norm(distances[i], gap, norm)
    total = 0.0
    for i in range(len(distances)):
        total += min(math.sqrt(distances[i]) if norm == Norm.L2.value else distances[i], threshold)
    return total


@jit
def _is_potentially_optimal(lowest: Array, level: int, target: float) -> bool:
    """Whether some Lipschitz constant makes this level's best interval the most promising."""
    min_lipschitz, max_lipschitz = (lowest[level] - target) * 3.0**level, np.inf
    for other in range(len(lowest)):
        if other != level and lowest[other] < np.inf:
            rate = (lowest[other] - lowest[level]) / (3.0**-other - 3.0**-level)
            if other < level:
                max_lipschitz = min(max_lipschitz, rate)
            else:
                min_lipschitz = max(min_lipschitz, rate)
    return max_lipschitz > 0 and min_lipschitz <= max_lipschitz


@register_jitable  # also callable uncompiled, with Python kernels
def direct(
    inner: Any,
    terms: Array,
    box: Array,
    out: Array,
    norm: int,
    threshold: float,
    low: float,
    high: float,
) -> tuple[float, float, int]:
    """Minimises over the first variable, given the range of g in `out`.

    Returns the lowest value, its minimiser, and the number of samples.
    """
    points, values = np.empty(_MAX_SAMPLES), np.empty(_MAX_SAMPLES)
    levels = np.empty(_MAX_SAMPLES, np.int64)
    lowest, best_of_level = np.empty(_MAX_TRISECTIONS), np.empty(_MAX_TRISECTIONS, np.int64)
    distances = np.empty(terms.shape[1])
    points[0], levels[0] = 0.5 * (low + high), 0
    count, sampled, best, finest = 1, 0, 0, 0
    while True:
        for k in range(sampled, count):
            box[CENTRE, 0] = points[k]
            inner(terms, box, out)
            values[k] = underestimate(out, norm, threshold, distances)
            if values[k] < values[best]:
                best = k
        sampled = count
        if finest == _MAX_TRISECTIONS or count + 2 * _MAX_TRISECTIONS > _MAX_SAMPLES:
            return values[best], points[best], count
        for level in range(_MAX_TRISECTIONS):
            lowest[level] = np.inf
        for k in range(count):
            if values[k] < lowest[levels[k]]:
                lowest[levels[k]], best_of_level[levels[k]] = values[k], k
        target = values[best] - _MIN_RELATIVE_IMPROVEMENT * abs(values[best])
        for level in range(_MAX_TRISECTIONS):
            if lowest[level] < np.inf and _is_potentially_optimal(lowest, level, target):
                k, third = best_of_level[level], (high - low) * 3.0 ** -(level + 1)
                points[count], points[count + 1] = points[k] - third, points[k] + third
                levels[k] = levels[count] = levels[count + 1] = level + 1
                count, finest = count + 2, max(finest, level + 1)
        if values[best] == 0:
            return values[best], points[best], sampled


@jit
def advance(
    inner: Any,
    outer: Any,
    terms: Array,
    widths: Array,
    components: int,
    norm: int,
    threshold: float,
    tolerance: float,
    heap: Array,
    state: Array,
    best: Array,
    work: int,
) -> None:
    """Continues until about `work` terms were evaluated, or the heap is empty or nearly full."""
    size, total = len(best), terms.shape[1]
    out = np.empty((components, JACOBIAN + size, total))
    parent, child = np.empty(1 + 2 * size), np.empty(1 + 2 * size)
    box, parent_box, distances = np.empty((2, size)), np.empty((2, size)), np.empty(total)
    while state[HEAP_SIZE] > 0 and work > 0 and state[HEAP_SIZE] + 2**size < len(heap):
        if state[UPPER_BOUND] - heap[0, 0] < tolerance:
            state[PRUNED_BOUND], state[HEAP_SIZE] = min(state[PRUNED_BOUND], heap[0, 0]), 0
            return
        pop(heap, state, parent)
        to_centre_form(parent, parent_box)
        low, high = parent[1], parent[1 + size]
        divisible = 0  # a bit for each outer variable that can still be divided
        for j in range(1, size):
            if 2 * parent_box[HALF_WIDTH, j] > _RESOLUTION * widths[j]:
                divisible |= 1 << j
        # The domain itself is bounded first, then the 2^(n-1) children of each node.
        divided = divisible if state[NODES] else 0
        for corner in range(divided + 1):
            if corner & ~divided:
                continue
            copy(parent, child)
            for j in range(1, size):
                if divided >> j & 1:
                    child[1 + j + (0 if corner >> j & 1 else size)] = parent_box[CENTRE, j]
            to_centre_form(child, box)
            outer(terms, box, out)
            child[0], minimiser, samples = direct(
                inner, terms, box, out, norm, threshold, low, high
            )
            state[NODES] += 1
            work -= samples * total
            if child[0] > state[UPPER_BOUND]:
                continue
            for j in range(size):
                box[HALF_WIDTH, j] = 0.0
            box[CENTRE, 0] = minimiser
            outer(terms, box, out)
            inner(terms, box, out)
            cost = underestimate(out, norm, threshold, distances)
            if cost < state[UPPER_BOUND]:
                state[UPPER_BOUND] = cost
                copy(box[CENTRE], best)
            if divisible:
                push(heap, state, child)
        if not divisible:
            state[PRUNED_BOUND] = min(state[PRUNED_BOUND], parent[0])
