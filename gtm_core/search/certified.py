"""Branch-and-bound over all variables, with a rigorous lower bound.

Nodes leave the heap best first, and each starts a short depth-first dive. A term that exceeds the
threshold all over a box is inactive, and is dropped for all boxes inside that one.
"""

from typing import Any, NamedTuple

import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import borrowing_jit, helper
from gtm_core.runtime.simd import aligned_empty
from gtm_core.search.bound import (
    GRADIENT,
    SCRATCH_ROWS,
    SLACK,
    lower_bounds,
    reduce_to_norm,
    truncated_loss,
)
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
from gtm_core.search.fused import fuse, fused_bounds, fused_loss, reduce_ranges, weigh_gradients
from gtm_core.search.problem import (
    CENTRE,
    HALF_WIDTH,
    HIGH,
    JACOBIAN,
    LOW,
    ROUNDING,
    VALUE,
    EnclosedProblem,
    compile_kernel,
)
from gtm_core.search.stabbing import HISTOGRAM_SIZE, contract, count_inliers_per_bin, slack_weight

_MAX_DEPTH = 128
_MAX_ACTIVE_SHARE = 0.45  # copying the active terms pays once no more than this share is left
# A dive queues the nodes whose bound has risen by this share of the way to the largest loss, or
# with a fused kernel, to the incumbent.
_DIVE_BOUND_SHARE = 0.3
_DIVE_NODES = 20  # a dive's work at first, in nodes that have all terms
_DIVE_GROWTH = 0.005  # its increase for each node evaluated so far
_NODE_OVERHEAD_TERMS = 64  # the fixed cost of a node
_REDUCTION_TOLERANCE_SHARE = 0.9  # under one, so that rounding cannot leave the gap open


class _Dive(NamedTuple):
    """One thread's workspace."""

    stack: Array
    extents: Array  # of each node's terms in the arena: start, count
    box: Array
    per_variable: Array


class _Enclosures(NamedTuple):
    """The further workspace for a problem that has no fused kernel."""

    table: Array
    out: Array
    scratch: Array
    arena: Array
    indices: Array
    ends: Array
    counts: Array


def arguments(problem: EnclosedProblem, threshold: float) -> tuple[object, ...]:
    """The kernels and one thread's workspace, with which the arguments of `advance` begin."""
    size, (rows, total) = len(problem.domain), problem.terms.shape
    stack, extents = np.empty((_MAX_DEPTH, 1 + 2 * size)), np.empty((_MAX_DEPTH, 2), np.int64)
    dive = _Dive(stack, extents, np.empty((2, size)), np.empty((2, size)))
    if problem.fused:
        return dive, fuse(problem, threshold), None, None, None, None

    width = (total + 7) // 8 * 8  # so that every row is aligned
    enclosures = _Enclosures(
        problem.table,
        aligned_empty((problem.components, JACOBIAN + size, width)),
        aligned_empty((SCRATCH_ROWS, width)),
        np.empty(int(rows * total * _MAX_ACTIVE_SHARE / (1 - _MAX_ACTIVE_SHARE)) + 1),
        np.empty(total, np.uint32),
        np.empty((2, width), np.uint32),
        np.empty(HISTOGRAM_SIZE, np.int32),
    )
    enclose = problem.enclose if problem.in_python else compile_kernel(problem.enclose)
    norm = int(problem.norm) if problem.components > 1 else None
    return dive, None, enclose, enclosures, norm, problem.affine or None


@borrowing_jit
def advance(
    dive: _Dive,
    fused: Any,
    enclose: Any,
    enclosures: Any,
    norm: int | None,
    affine: bool | None,
    terms: Array,
    scales: Array,
    threshold: float,
    tolerance: float,
    heap: Array,
    state: Array,
    best: Array,
    work: int,
) -> None:
    """Continues until about `work` terms were bounded, or the heap is empty or nearly full.

    numba leaves out the branches of the arguments that are None, which saves compiling them.
    """
    rows, total = terms.shape
    size = scales.shape[0]
    max_loss, outlier_loss = total * threshold, threshold * (1 - ROUNDING)
    stack, extents, box, per_variable = dive
    if enclosures is not None:
        table, out, scratch, arena, indices, ends, counts = enclosures

    while state[HEAP_SIZE] > 0 and work > 0 and state[HEAP_SIZE] + 2 * _MAX_DEPTH < len(heap):
        if heap[0, 0] >= state[UPPER_BOUND] - tolerance:
            state[PRUNED_BOUND], state[HEAP_SIZE] = min(state[PRUNED_BOUND], heap[0, 0]), 0
            return
        pop(heap, state, stack[0])
        extents[0, 0], extents[0, 1] = 0, total
        ceiling = max_loss if fused is None else min(max_loss, state[UPPER_BOUND])
        dive_limit = stack[0, 0] + _DIVE_BOUND_SHARE * (ceiling - stack[0, 0])
        # Dives start short, since an improved incumbent would prune much of a long one.
        dive_nodes = _DIVE_NODES + _DIVE_GROWTH * state[NODES]
        work_at_dive_end = max(work - dive_nodes * (total + _NODE_OVERHEAD_TERMS), 0)
        top, first = 0, True
        while top >= 0:
            node = stack[top]
            if node[0] >= state[UPPER_BOUND] - tolerance:
                state[PRUNED_BOUND] = min(state[PRUNED_BOUND], node[0])
                top -= 1
                continue
            heap_full = state[HEAP_SIZE] + 2 * _MAX_DEPTH >= len(heap)
            # Without active terms to keep, nothing is gained by bounding a node before its turn.
            early = fused is not None and not first and node[0] > dive_limit
            if work <= work_at_dive_end or top + 1 == _MAX_DEPTH or heap_full or early:
                push(heap, state, node)
                top -= 1
                continue

            start, count = extents[top, 0], extents[top, 1]
            inactive_loss = (total - count) * outlier_loss
            cutoff = state[UPPER_BOUND] - tolerance - inactive_loss
            state[NODES] += 1
            work -= count + _NODE_OVERHEAD_TERMS
            to_centre_form(node, box)
            if enclosures is not None:
                active_terms = terms
                if count < total:
                    active_terms = arena[start : start + rows * count].reshape(rows, count)
                enclose(active_terms, box, out, table)
            if norm is not None:
                reduce_to_norm(out, count, norm, scratch)
            if affine is not None:
                count_inliers_per_bin(out, count, threshold, ends, counts)
                max_count, max_trimmed = contract(node, box, counts, count - cutoff / outlier_loss)
                if max_trimmed >= 0:
                    trimmed_bound = max(node[0], (total - max_trimmed) * outlier_loss)
                    state[PRUNED_BOUND] = min(state[PRUNED_BOUND], trimmed_bound)
                if max_trimmed == max_count:
                    top -= 1
                    continue
                node[0] = max(node[0], (total - max_count) * outlier_loss)
            if enclosures is not None:
                interval, linear, at_centre, remainder, active = lower_bounds(
                    out, count, threshold, cutoff, scratch, per_variable
                )
            if fused is not None:
                interval, linear, at_centre, remainder = fused_bounds(
                    fused, box, state[UPPER_BOUND] - node[0], count, threshold, per_variable
                )
            node[0] = max(node[0], inactive_loss + max(interval, linear))
            if interval >= cutoff:
                state[PRUNED_BOUND] = min(state[PRUNED_BOUND], node[0])
                top -= 1
                continue

            if affine is not None:
                per_variable[SLACK, 0] *= slack_weight(node, box, out, count, threshold)
            if fused is not None:
                cutoff = state[UPPER_BOUND] - _REDUCTION_TOLERANCE_SHARE * tolerance
                if reduce_ranges(fused, node, box, cutoff - linear, per_variable):
                    state[PRUNED_BOUND] = min(state[PRUNED_BOUND], cutoff)
                weigh_gradients(per_variable)
            axis = _branching_variable(box, scales, per_variable, remainder)
            gradient, deferred = per_variable[GRADIENT, axis], False
            if enclosures is not None:
                far = _is_far_from_pruning(dive_limit, state[UPPER_BOUND], max_loss)
                deferred = not first and node[0] > dive_limit and far
                descending = not deferred and node[0] < state[UPPER_BOUND] - tolerance
                if descending and active <= _MAX_ACTIVE_SHARE * count:
                    start += rows * count if count < total else 0
                    _copy_active_terms(active_terms, out, threshold, indices, arena[start:])
                    extents[top, 0], extents[top, 1] = start, active
            first = False

            # The exact loss costs as much as a bound, so small improvements wait for smaller boxes.
            min_improvement = 0.1 * max(tolerance, inactive_loss + at_centre - node[0])
            if inactive_loss + at_centre + min_improvement < state[UPPER_BOUND]:
                for j in range(size):
                    box[HALF_WIDTH, j] = 0.0
                if fused is not None:
                    cost = fused_loss(fused, box, per_variable)
                if enclosures is not None:
                    enclose(active_terms, box, out, table)
                    if norm is not None:
                        reduce_to_norm(out, count, norm, scratch)
                    cost = inactive_loss + truncated_loss(out[0, VALUE], count, threshold)
                if cost < state[UPPER_BOUND]:
                    state[UPPER_BOUND] = cost
                    copy(box[CENTRE], best)

            low, high = 1 + axis, 1 + size + axis
            middle = 0.5 * (node[low] + node[high])
            if node[0] >= state[UPPER_BOUND] - tolerance or not node[low] < middle < node[high]:
                state[PRUNED_BOUND] = min(state[PRUNED_BOUND], node[0])
                top -= 1
            elif deferred:
                push(heap, state, node)
                top -= 1
            else:
                # The downhill half goes on top. The linear bound is higher on the other one.
                copy(node, stack[top + 1])
                copy(extents[top], extents[top + 1])
                stack[top + 1, high if gradient > 0 else low] = middle
                node[low if gradient > 0 else high] = middle
                if middle == box[CENTRE, axis]:  # unless the node was contracted
                    node[0] = max(node[0], inactive_loss + linear + abs(gradient))
                top += 1


@helper
def _is_far_from_pruning(lower_bound: float, cost: float, max_loss: float) -> bool:
    """Whether nodes with this lower bound are still far from being pruned."""
    return max_loss - lower_bound > 1.5 * (max_loss - cost)


@helper
def _branching_variable(box: Array, scales: Array, per_variable: Array, remainder: float) -> int:
    """The variable with the most slack, or the relatively widest while the remainders dominate."""
    steepest = widest = 0
    for j in range(1, scales.shape[0]):
        if per_variable[SLACK, j] > per_variable[SLACK, steepest]:
            steepest = j
        if box[HALF_WIDTH, j] / scales[j] > box[HALF_WIDTH, widest] / scales[widest]:
            widest = j
    return steepest if per_variable[SLACK, steepest] > 0.5 * remainder else widest


@borrowing_jit
def _copy_active_terms(
    terms: Array, out: Array, threshold: float, indices: Array, target: Array
) -> None:
    """Packs the columns of the active terms into `target`."""
    lows, highs = out[0, LOW], out[0, HIGH]
    active = np.uint64(0)
    for i in range(terms.shape[1]):
        indices[active] = i
        active += np.uint64(max(lows[i], -highs[i]) < threshold)
    count = np.int64(active)
    for c in range(terms.shape[0]):
        source, kept = terms[c], target[c * count :]
        for i in range(count):
            kept[i] = source[indices[i]]
