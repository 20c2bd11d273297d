"""Plain and nested best-first branch-and-bound, with interval bounds only."""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import fast_jit, jit
from gtm_core.search.boxes import COST, NODES, QUEUED, copy, measure, pop, push
from gtm_core.search.problem import CENTRE, HALF, HIGH, LOW, SLOPE

SLICE = 16  # boxes divided between looks at the clock


@fast_jit
def _floor(
    enclose: Any, terms: Array, box: Array, out: Array, threshold: float, consensus: bool
) -> float:
    """The interval bound of the truncated loss, or of the outliers' count times the threshold."""
    enclose(terms, box, out, out.view(np.float32))  # these problems have no table
    total, lows, highs = 0.0, out[0, LOW], out[0, HIGH]
    for i in range(terms.shape[1]):
        near = max(lows[i], -highs[i], 0.0)
        total += threshold if near >= threshold else (0.0 if consensus else near)
    return total


@functools.cache
def bound_to(enclose: Any) -> Callable[..., float]:
    """The truncated loss at a point. With the kernel built in, a call from Python is cheap."""

    @numba.njit
    def loss(terms: Array, v: Array, out: Array, threshold: float) -> float:
        box = np.zeros((2, len(v)))
        copy(v, box[CENTRE])
        return _floor(enclose, terms, box, out, threshold, False)

    return loss


@jit
def divide(parent: Array, corner: int, first: int, child: Array) -> None:
    """One of the parts of a box that is halved along every variable from `first` on."""
    size = len(parent) // 2
    copy(parent, child)
    for j in range(first, size):
        child[1 + j + (0 if corner >> j - first & 1 else size)] = (
            parent[1 + j] + parent[1 + size + j]
        ) / 2


@jit
def _inner(
    enclose: Any,
    terms: Array,
    box: Array,
    out: Array,
    threshold: float,
    tolerance: float,
    cutoff: float,
) -> tuple[float, float]:
    """Branch-and-bound along the first variable. Returns a lower bound, and the best sample.

    The place of that sample is left in the box.
    """
    heap, tally, row = np.empty((1024, 3)), np.zeros(4), np.zeros(3)
    row[1], row[2] = box[CENTRE, 0] - box[HALF, 0], box[CENTRE, 0] + box[HALF, 0]
    push(heap, tally, row)
    least, place = np.inf, box[CENTRE, 0]
    while heap[0, 0] < min(least - tolerance, cutoff) and tally[QUEUED] < len(heap) - 2:
        pop(heap, tally, row)
        start, half = row[1], (row[2] - row[1]) / 4
        for side in range(2):
            box[CENTRE, 0], box[HALF, 0] = start + (2 * side + 1) * half, 0.0
            sample = _floor(enclose, terms, box, out, threshold, False)
            if sample < least:
                least, place = sample, box[CENTRE, 0]
            box[HALF, 0] = half
            row[0] = _floor(enclose, terms, box, out, threshold, False)
            row[1], row[2] = box[CENTRE, 0] - half, box[CENTRE, 0] + half
            push(heap, tally, row)
    box[CENTRE, 0] = place
    return min(heap[0, 0], least), least


@jit
def advance(
    enclose: Any,
    terms: Array,
    threshold: float,
    tolerance: float,
    consensus: bool,
    nested: bool,
    heap: Array,
    tally: Array,
    best: Array,
) -> None:
    size, first = len(best), int(nested)
    out, box = np.empty((1, SLOPE + size, terms.shape[1])), np.empty((2, size))
    parent, child = np.empty(1 + 2 * size), np.empty(1 + 2 * size)
    for _ in range(1 if nested else SLICE):
        if not tally[QUEUED] or heap[0, 0] >= tally[COST] - tolerance:
            tally[QUEUED] = 0
            return
        pop(heap, tally, parent)
        for corner in range(1 << size - first):
            divide(parent, corner, first, child)
            measure(child, box)
            tally[NODES] += 1
            if nested:
                child[0] = _inner(enclose, terms, box, out, threshold, tolerance / 2, tally[COST])[
                    0
                ]
            else:
                child[0] = _floor(enclose, terms, box, out, threshold, consensus)
            if child[0] >= tally[COST]:
                continue
            push(heap, tally, child)
            measure(child, box)
            for j in range(first, size):
                box[HALF, j] = 0.0
            if nested:
                cost = _inner(enclose, terms, box, out, threshold, tolerance / 2, tally[COST])[1]
            else:
                cost = _floor(enclose, terms, box, out, threshold, consensus)
            if cost < tally[COST]:
                tally[COST] = cost
                copy(box[CENTRE], best)
