"""Search nodes as rows `(lower bound, lows..., highs...)`, and a min-heap of them by bound."""

import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import jit
from gtm_core.search.problem import CENTRE, HALF_WIDTH

# The state that a search keeps between batches of work: the incumbent's cost, the least lower bound
# of any discarded node, the number of nodes evaluated, and the number still in the heap.
UPPER_BOUND, PRUNED_BOUND, NODES, HEAP_SIZE = 0, 1, 2, 3
_OUTWARD_ROUNDING = 1 + 4 * float(np.finfo(np.float64).eps)


@jit
def copy(source: Array, target: Array) -> None:
    for i in range(source.shape[0]):  # slice assignment takes numba seconds to compile
        target[i] = source[i]


@jit
def to_centre_form(node: Array, box: Array) -> None:
    """Writes the node's centre and half-widths, rounded outwards."""
    size = box.shape[1]
    for j in range(size):
        low, high = node[1 + j], node[1 + size + j]
        centre = 0.5 * (low + high)
        box[CENTRE, j] = centre
        box[HALF_WIDTH, j] = max(high - centre, centre - low) * _OUTWARD_ROUNDING


@jit
def push(heap: Array, state: Array, node: Array) -> None:
    slot = int(state[HEAP_SIZE])
    state[HEAP_SIZE] += 1
    while slot > 0 and heap[(slot - 1) // 2, 0] > node[0]:
        copy(heap[(slot - 1) // 2], heap[slot])
        slot = (slot - 1) // 2
    copy(node, heap[slot])


@jit
def pop(heap: Array, state: Array, node: Array) -> None:
    copy(heap[0], node)
    state[HEAP_SIZE] -= 1
    last, slot = int(state[HEAP_SIZE]), 0
    while 2 * slot + 1 < last:
        child = 2 * slot + 1
        child += heap[min(child + 1, last - 1), 0] < heap[child, 0]  # a branch would be a toss-up
        if heap[child, 0] >= heap[last, 0]:
            break
        copy(heap[child], heap[slot])
        slot = child
    copy(heap[last], heap[slot])
