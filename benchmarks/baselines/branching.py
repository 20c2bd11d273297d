"""Plain and nested best-first branch-and-bound, with interval bounds only."""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import fast_jit, jit
from gtm_core.search.boxes import HEAP_SIZE, NODES, UPPER_BOUND, copy, pop, push, to_centre_form
from gtm_core.search.problem import CENTRE, HALF_WIDTH, HIGH, JACOBIAN, LOW

BATCH_NODES = 16  # expanded between checks of the time limit


@fast_jit
def _interval_bound(
    enclose: Any, terms: Array, box: Array, out: Array, threshold: float, consensus: bool
) -> float:
    """The interval bound of the truncated loss, or of the outliers' count times the threshold."""
    enclose(terms, box, out, out.view(np.float32))  # these problems have no table
    total, lows, highs = 0.0, out[0, LOW], out[0, HIGH]
    for i in range(terms.shape[1]):
        min_abs = max(lows[i], -highs[i], 0.0)
        total += threshold if min_abs >= threshold else (0.0 if consensus else min_abs)
    return total


@functools.cache
def compile_loss(enclose: Any) -> Callable[..., float]:
    """The truncated loss at a point. With the kernel built in, a call from Python is cheap."""

    @numba.njit
    def loss(terms: Array, v: Array, out: Array, threshold: float) -> float:
        box = np.zeros((2, len(v)))
        copy(v, box[CENTRE])
        return _interval_bound(enclose, terms, box, out, threshold, False)

    return loss


@jit
def split_box(parent: Array, corner: int, first: int, child: Array) -> None:
    """Writes one child of a box that is halved along every variable from `first` on."""
    size = len(parent) // 2
    copy(parent, child)
    for j in range(first, size):
        child[1 + j + (0 if corner >> j - first & 1 else size)] = (
            parent[1 + j] + parent[1 + size + j]
        ) / 2


@jit
def _inner_search(
    enclose: Any,
    terms: Array,
    box: Array,
    out: Array,
    threshold: float,
    tolerance: float,
    cutoff: float,
) -> tuple[float, float]:
    """Branch-and-bound along the first variable. Returns a lower bound, and the best sample.

    That sample's position is left in the box.
    """
    heap, state, node = np.empty((1024, 3)), np.zeros(4), np.zeros(3)
    node[1], node[2] = box[CENTRE, 0] - box[HALF_WIDTH, 0], box[CENTRE, 0] + box[HALF_WIDTH, 0]
    push(heap, state, node)
    best_cost, minimiser = np.inf, box[CENTRE, 0]
    while heap[0, 0] < min(best_cost - tolerance, cutoff) and state[HEAP_SIZE] < len(heap) - 2:
        pop(heap, state, node)
        start, half = node[1], (node[2] - node[1]) / 4
        for side in range(2):
            box[CENTRE, 0], box[HALF_WIDTH, 0] = start + (2 * side + 1) * half, 0.0
            sample = _interval_bound(enclose, terms, box, out, threshold, False)
            if sample < best_cost:
                best_cost, minimiser = sample, box[CENTRE, 0]
            box[HALF_WIDTH, 0] = half
            node[0] = _interval_bound(enclose, terms, box, out, threshold, False)
            node[1], node[2] = box[CENTRE, 0] - half, box[CENTRE, 0] + half
            push(heap, state, node)
    box[CENTRE, 0] = minimiser
    return min(heap[0, 0], best_cost), best_cost


@jit
def advance(
    enclose: Any,
    terms: Array,
    threshold: float,
    tolerance: float,
    consensus: bool,
    nested: bool,
    heap: Array,
    state: Array,
    best: Array,
) -> None:
    size, first = len(best), int(nested)
    out, box = np.empty((1, JACOBIAN + size, terms.shape[1])), np.empty((2, size))
    parent, child = np.empty(1 + 2 * size), np.empty(1 + 2 * size)
    for _ in range(1 if nested else BATCH_NODES):
        if not state[HEAP_SIZE] or heap[0, 0] >= state[UPPER_BOUND] - tolerance:
            state[HEAP_SIZE] = 0
            return
        pop(heap, state, parent)
        for corner in range(1 << size - first):
            split_box(parent, corner, first, child)
            to_centre_form(child, box)
            state[NODES] += 1
            if nested:
                child[0] = _inner_search(
                    enclose, terms, box, out, threshold, tolerance / 2, state[UPPER_BOUND]
                )[0]
            else:
                child[0] = _interval_bound(enclose, terms, box, out, threshold, consensus)
            if child[0] >= state[UPPER_BOUND]:
                continue
            push(heap, state, child)
            to_centre_form(child, box)
            for j in range(first, size):
                box[HALF_WIDTH, j] = 0.0
            if nested:
                cost = _inner_search(
                    enclose, terms, box, out, threshold, tolerance / 2, state[UPPER_BOUND]
                )[1]
            else:
                cost = _interval_bound(enclose, terms, box, out, threshold, consensus)
            if cost < state[UPPER_BOUND]:
                state[UPPER_BOUND] = cost
                copy(box[CENTRE], best)
