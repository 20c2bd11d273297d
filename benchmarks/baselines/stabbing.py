"""ACM: consensus maximisation by branching on n - 1 variables, and stabbing for the first."""

import math
from typing import Any

import numpy as np

from benchmarks.baselines.branching import BATCH_NODES, split_box
from benchmarks.baselines.cases import LINEAR, ROTATION, TRANSLATION
from gtm_core.geometry import Array
from gtm_core.runtime.jit import jit
from gtm_core.search.boxes import HEAP_SIZE, NODES, UPPER_BOUND, copy, pop, push, to_centre_form
from gtm_core.search.problem import CENTRE, HALF_WIDTH, HIGH, JACOBIAN, LOW


@jit
def _arcs(amplitude: float, peak: float, low: float, high: float, intervals: Array) -> int:
    """Where `amplitude * cos(t - peak)` lies from low to high, for t within +-pi."""
    if low > amplitude or high < -amplitude:
        return 0
    near, far = math.acos(min(high / amplitude, 1.0)), math.acos(max(low / amplitude, -1.0))
    count = 0
    for start in (peak - far, peak + near):
        start = (start + np.pi) % (2 * np.pi) - np.pi
        intervals[count, 0], intervals[count, 1] = start, start + far - near
        intervals[count + 1, 0], intervals[count + 1, 1] = -np.pi, start + far - near - 2 * np.pi
        count += 1 + (start + far - near > np.pi)
    return count


@jit
def _inlier_intervals(
    kind: int, terms: Array, polar: Array, i: int, low: float, high: float, intervals: Array
) -> int:
    """The intervals of the first variable over which term i's `h` lies from low to high."""
    if kind == LINEAR:
        a, b = (low + terms[-1, i]) / terms[0, i], (high + terms[-1, i]) / terms[0, i]
        intervals[0, 0], intervals[0, 1] = min(a, b), max(a, b)
        return 1
    if kind != TRANSLATION:
        return _arcs(polar[0, i], polar[1, i], low, high, intervals)
    if high < 0:
        return 0
    near, far = math.sqrt(max(low, 0.0) / terms[4, i]), math.sqrt(high / terms[4, i])
    intervals[0, 0], intervals[0, 1] = -terms[0, i] - far, -terms[0, i] - near
    intervals[1, 0], intervals[1, 1] = -terms[0, i] + near, -terms[0, i] + far
    return 2


@jit
def _stab(
    kind: int,
    terms: Array,
    polar: Array,
    out: Array,
    threshold: float,
    low: float,
    high: float,
    ends: Array,
) -> tuple[int, float]:
    """The fewest outliers that any value of the first variable leaves, and that value."""
    intervals, others, count = np.empty((5, 2)), np.empty((5, 2)), 0
    for i in range(terms.shape[1]):
        found = _inlier_intervals(
            kind,
            terms,
            polar,
            i,
            -threshold - out[0, HIGH, i],
            threshold - out[0, LOW, i],
            intervals,
        )
        others[0, 0], others[0, 1], other_count = low, high, 1
        if kind == ROTATION and found:  # the second component must fit as well
            allowed = -threshold - out[1, HIGH, i], threshold - out[1, LOW, i]
            other_count = _arcs(
                polar[0, i], polar[1, i] - np.pi / 2, allowed[0], allowed[1], others
            )
        for a in range(found):
            for b in range(other_count):
                ends[0, count] = max(intervals[a, 0], others[b, 0])
                ends[1, count] = min(intervals[a, 1], others[b, 1], high)
                count += ends[1, count] - ends[0, count] > 1e-9
    starts, stops = np.sort(ends[0, :count]), np.sort(ends[1, :count])
    max_inliers, position, closed = 0, low, 0
    for opened in range(count):
        while stops[closed] <= starts[opened] + 1e-12:
            closed += 1
        if opened + 1 - closed > max_inliers:
            max_inliers, position = opened + 1 - closed, (starts[opened] + stops[closed]) / 2
    return terms.shape[1] - max_inliers, position


@jit
def advance(
    outer: Any, terms: Array, kind: int, threshold: float, heap: Array, state: Array, best: Array
) -> None:
    size, count = len(best), terms.shape[1]
    out, box = np.empty((2, JACOBIAN + size, count)), np.empty((2, size))
    ends = np.empty((2, 16 * count))
    parent, child, polar = np.empty(1 + 2 * size), np.empty(1 + 2 * size), np.empty((2, count))
    for i in range(count if kind != LINEAR and kind != TRANSLATION else 0):
        sine, cosine = (
            (terms[3, i], terms[2, i]) if kind == ROTATION else (terms[0, i], terms[1, i])
        )
        polar[0, i], polar[1, i] = math.hypot(sine, cosine) + 1e-30, math.atan2(sine, cosine)
    for _ in range(BATCH_NODES):
        if not state[HEAP_SIZE] or heap[0, 0] >= state[UPPER_BOUND]:
            state[HEAP_SIZE] = 0
            return
        pop(heap, state, parent)
        for corner in range(1 << size - 1):
            split_box(parent, corner, 1, child)
            to_centre_form(child, box)
            outer(terms, box, out)
            child[0] = _stab(kind, terms, polar, out, threshold, child[1], child[1 + size], ends)[0]
            state[NODES] += 1
            if child[0] >= state[UPPER_BOUND]:
                continue
            push(heap, state, child)
            for j in range(size):
                box[HALF_WIDTH, j] = 0.0
            outer(terms, box, out)
            cost, box[CENTRE, 0] = _stab(
                kind, terms, polar, out, threshold, child[1], child[1 + size], ends
            )
            if cost < state[UPPER_BOUND]:
                state[UPPER_BOUND] = cost
                copy(box[CENTRE], best)
