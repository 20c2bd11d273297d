"""Branch-and-bound over all variables, with a lower bound that holds.

Boxes leave the heap best first. Each starts a short depth-first dive, in which terms that are
saturated over a box are dropped for all the boxes inside it.
"""

from typing import Any

import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import jit
from gtm_core.search.bound import GRADIENT, SCRATCH_ROWS, SLACK, bound, fold
from gtm_core.search.boxes import COST, NODES, QUEUED, SETTLED, copy, measure, pop, push
from gtm_core.search.problem import CENTRE, HALF, HIGH, LOW, ROUNDING, SLOPE
from gtm_core.search.sweep import COUNTERS, count_slices, narrow, slack_share

DEPTH = 128
_KEEP = 0.45  # copying the live terms pays once no more than this share is left
_REACH = 0.3  # a dive gives up this share of its first box's promise before it queues boxes
_DIVE, _DIVE_GROWTH = 20, 0.005  # a dive's work in whole boxes: at first, and per box so far
_NODE_WORK = 64  # the fixed cost of a box, in terms


@jit
def advance(
    enclose: Any,
    table: Array,
    affine: bool | None,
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
    """Search on until about `work` terms were bounded, or the heap is empty or nearly full.

    With None for `affine`, numba leaves the sweep out, which is slow to compile.
    """
    rows, total = terms.shape
    size = span.shape[0]
    worst, saturated = total * threshold, threshold * (1 - ROUNDING)
    width = (total + 7) // 8 * 8  # so that every row is aligned
    out = np.empty((components, SLOPE + size, width))
    scratch = np.empty((SCRATCH_ROWS, width))
    ends, counts = np.empty((2, width), np.uint32), np.empty(COUNTERS, np.int32)
    arena = np.empty(int(rows * total * _KEEP / (1 - _KEEP)) + 1)
    chosen = np.empty(total, np.uint32)
    box, axes = np.empty((2, size)), np.empty((2, size))
    stack = np.empty((DEPTH, 1 + 2 * size))
    extents = np.empty((DEPTH, 2), np.int64)  # each box's terms: start in the arena, and count

    while tally[QUEUED] > 0 and work > 0 and tally[QUEUED] + 2 * DEPTH < len(heap):
        if heap[0, 0] >= tally[COST] - tolerance:
            tally[SETTLED], tally[QUEUED] = min(tally[SETTLED], heap[0, 0]), 0
            return
        pop(heap, tally, stack[0])
        extents[0, 0], extents[0, 1] = 0, total
        ceiling = stack[0, 0] + _REACH * (worst - stack[0, 0])
        # A long dive refines boxes that a better point would rule out. Later, few are found.
        last = max(work - (_DIVE + _DIVE_GROWTH * tally[NODES]) * (total + _NODE_WORK), 0)
        top, first = 0, True
        while top >= 0:
            row = stack[top]
            if row[0] >= tally[COST] - tolerance:
                tally[SETTLED] = min(tally[SETTLED], row[0])
                top -= 1
                continue
            if work <= last or top + 1 == DEPTH or tally[QUEUED] + 2 * DEPTH >= len(heap):
                push(heap, tally, row)
                top -= 1
                continue

            start, count = extents[top, 0], extents[top, 1]
            live = terms
            if count < total:
                live = arena[start : start + rows * count].reshape(rows, count)
            dropped = (total - count) * saturated
            measure(row, box)
            enclose(live, box, out, table)
            if components > 1:
                fold(out, count, norm, scratch)
            enough = tally[COST] - tolerance - dropped
            tally[NODES] += 1
            work -= count + _NODE_WORK
            if affine is not None:
                count_slices(out, count, threshold, ends, counts)
                most, cut = narrow(row, box, counts, count - enough / saturated)
                if cut >= 0:
                    tally[SETTLED] = min(tally[SETTLED], max(row[0], (total - cut) * saturated))
                if cut == most:
                    top -= 1
                    continue
                row[0] = max(row[0], (total - most) * saturated)
            interval, linear, at_centre, curvature, alive = bound(
                out, count, threshold, enough, scratch, axes
            )
            row[0] = max(row[0], dropped + max(interval, linear))
            if interval >= enough:
                tally[SETTLED] = min(tally[SETTLED], row[0])
                top -= 1
                continue

            if affine is not None:
                axes[SLACK, 0] *= slack_share(row, box, out, count, threshold)
            axis = _widest(box, span, axes, curvature)
            tilt = axes[GRADIENT, axis]
            queued = not first and row[0] > ceiling and _far(ceiling, tally[COST], worst)
            first = False
            if not queued and row[0] < tally[COST] - tolerance and alive <= _KEEP * count:
                start += rows * count if count < total else 0
                _keep_live(live, out, threshold, chosen, arena[start:])
                extents[top, 0], extents[top, 1] = start, alive

            # The centre's exact loss costs a bound, so small gains wait for smaller boxes.
            worthwhile = 0.1 * max(tolerance, dropped + at_centre - row[0])
            if dropped + at_centre + worthwhile < tally[COST]:
                for j in range(size):
                    box[HALF, j] = 0.0
                enclose(live, box, out, table)
                if components > 1:
                    fold(out, count, norm, scratch)
                cost = dropped + bound(out, count, threshold, -1.0, scratch, axes)[2]
                if cost < tally[COST]:
                    tally[COST] = cost
                    copy(box[CENTRE], best)

            low, high = 1 + axis, 1 + size + axis
            middle = 0.5 * (row[low] + row[high])
            if row[0] >= tally[COST] - tolerance or not row[low] < middle < row[high]:
                tally[SETTLED] = min(tally[SETTLED], row[0])
                top -= 1
            elif queued:
                push(heap, tally, row)
                top -= 1
            else:
                # The downhill half goes on top. The linear bound is higher on the other one.
                copy(row, stack[top + 1])
                copy(extents[top], extents[top + 1])
                stack[top + 1, high if tilt > 0 else low] = middle
                row[low if tilt > 0 else high] = middle
                if middle == box[CENTRE, axis]:  # or the row was narrowed
                    row[0] = max(row[0], dropped + linear + abs(tilt))
                top += 1


@jit
def _far(ceiling: float, cost: float, worst: float) -> bool:
    """Whether boxes at the ceiling are still far from being pruned."""
    return worst - ceiling > 1.5 * (worst - cost)


@jit
def _widest(box: Array, span: Array, axes: Array, curvature: float) -> int:
    """The variable with the most slack, or the least divided one while the remainders dominate."""
    steepest = widest = 0
    for j in range(1, span.shape[0]):
        if axes[SLACK, j] > axes[SLACK, steepest]:
            steepest = j
        if box[HALF, j] / span[j] > box[HALF, widest] / span[widest]:
            widest = j
    return steepest if axes[SLACK, steepest] > 0.5 * curvature else widest


@jit
def _keep_live(terms: Array, out: Array, threshold: float, chosen: Array, target: Array) -> None:
    lows, highs = out[0, LOW], out[0, HIGH]
    alive = np.uint64(0)
    for i in range(terms.shape[1]):
        chosen[alive] = i
        alive += np.uint64(max(lows[i], -highs[i]) < threshold)
    count = np.int64(alive)
    for c in range(terms.shape[0]):
        source, kept = terms[c], target[c * count :]
        for i in range(count):
            kept[i] = source[chosen[i]]
