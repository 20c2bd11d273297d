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
from gtm_core.search.bound import combine
from gtm_core.search.boxes import COST, NODES, QUEUED, SETTLED, copy, measure, pop, push
from gtm_core.search.problem import CENTRE, HALF, HIGH, LOW, SLOPE, VALUE, Norm

_IMPROVEMENT = 1e-4  # the paper's tolerance
_RESOLUTION = 1e-4  # the paper's too, here as a share of each variable's range
_LEVELS = 10  # of trisection, which reach that resolution
_SAMPLES = 2048


@fast_jit
def underestimate(out: Array, norm: int, threshold: float, distances: Array) -> float:
    """The paper's underestimator: the loss when each g takes the best value in its range."""
    for i in range(len(distances)):
        distances[i] = 0.0
    for w in range(out.shape[0]):
        values, lows, highs = out[w, VALUE], out[w, LOW], out[w, HIGH]
        for i in range(len(distances)):
            gap = max(values[i] + lows[i], -values[i] - highs[i], 0.0)
            distances[i] = combine(distances[i], gap, norm)
    total = 0.0
    for i in range(len(distances)):
        total += min(math.sqrt(distances[i]) if norm == Norm.L2.value else distances[i], threshold)
    return total


@jit
def _potentially_optimal(lowest: Array, level: int, target: float) -> bool:
    """Whether some Lipschitz constant makes this level's best interval the most promising."""
    at_least, at_most = (lowest[level] - target) * 3.0**level, np.inf
    for other in range(len(lowest)):
        if other != level and lowest[other] < np.inf:
            rate = (lowest[other] - lowest[level]) / (3.0**-other - 3.0**-level)
            if other < level:
                at_most = min(at_most, rate)
            else:
                at_least = max(at_least, rate)
    return at_most > 0 and at_least <= at_most


@register_jitable  # callable with kernels in Python, too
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
    """Minimise over the first variable, given the range of g in `out`.

    Returns the lowest value, its place, and the number of samples.
    """
    places, values = np.empty(_SAMPLES), np.empty(_SAMPLES)
    levels = np.empty(_SAMPLES, np.int64)
    lowest, leaders = np.empty(_LEVELS), np.empty(_LEVELS, np.int64)
    distances = np.empty(terms.shape[1])
    places[0], levels[0] = 0.5 * (low + high), 0
    count, sampled, best, finest = 1, 0, 0, 0
    while True:
        for k in range(sampled, count):
            box[CENTRE, 0] = places[k]
            inner(terms, box, out)
            values[k] = underestimate(out, norm, threshold, distances)
            if values[k] < values[best]:
                best = k
        sampled = count
        if finest == _LEVELS or count + 2 * _LEVELS > _SAMPLES:
            return values[best], places[best], count
        for level in range(_LEVELS):
            lowest[level] = np.inf
        for k in range(count):
            if values[k] < lowest[levels[k]]:
                lowest[levels[k]], leaders[levels[k]] = values[k], k
        target = values[best] - _IMPROVEMENT * abs(values[best])
        for level in range(_LEVELS):
            if lowest[level] < np.inf and _potentially_optimal(lowest, level, target):
                k, third = leaders[level], (high - low) * 3.0 ** -(level + 1)
                places[count], places[count + 1] = places[k] - third, places[k] + third
                levels[k] = levels[count] = levels[count + 1] = level + 1
                count, finest = count + 2, max(finest, level + 1)
        if values[best] == 0:
            return values[best], places[best], sampled


@jit
def advance(
    inner: Any,
    outer: Any,
    terms: Array,
    span: Array,
    components: int,
    norm: int,
    threshold: float,
    tolerance: float,
    heap: Array,
    tally: Array,
    best: Array,
    work: int,
) -> None:
    """Search on until about `work` terms were evaluated, or the heap is empty or nearly full."""
    size, total = len(best), terms.shape[1]
    out = np.empty((components, SLOPE + size, total))
    parent, child = np.empty(1 + 2 * size), np.empty(1 + 2 * size)
    box, whole, distances = np.empty((2, size)), np.empty((2, size)), np.empty(total)
    while tally[QUEUED] > 0 and work > 0 and tally[QUEUED] + 2**size < len(heap):
        if tally[COST] - heap[0, 0] < tolerance:
            tally[SETTLED], tally[QUEUED] = min(tally[SETTLED], heap[0, 0]), 0
            return
        pop(heap, tally, parent)
        measure(parent, whole)
        low, high = parent[1], parent[1 + size]
        free = 0  # a bit for each outer variable that can still be divided
        for j in range(1, size):
            if 2 * whole[HALF, j] > _RESOLUTION * span[j]:
                free |= 1 << j
        # The domain itself is bounded first, then the 2^(n-1) parts of each box.
        divided = free if tally[NODES] else 0
        for corner in range(divided + 1):
            if corner & ~divided:
                continue
            copy(parent, child)
            for j in range(1, size):
                if divided >> j & 1:
                    child[1 + j + (0 if corner >> j & 1 else size)] = whole[CENTRE, j]
            measure(child, box)
            outer(terms, box, out)
            child[0], place, samples = direct(inner, terms, box, out, norm, threshold, low, high)
            tally[NODES] += 1
            work -= samples * total
            if child[0] > tally[COST]:
                continue
            for j in range(size):
                box[HALF, j] = 0.0
            box[CENTRE, 0] = place
            outer(terms, box, out)
            inner(terms, box, out)
            cost = underestimate(out, norm, threshold, distances)
            if cost < tally[COST]:
                tally[COST] = cost
                copy(box[CENTRE], best)
            if free:
                push(heap, tally, child)
        if not free:
            tally[SETTLED] = min(tally[SETTLED], parent[0])
