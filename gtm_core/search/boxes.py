"""Boxes as rows `(bound, lows..., highs...)`, and a binary heap of them ordered by bound."""

import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import jit
from gtm_core.search.problem import CENTRE, HALF

# The slots of the tally that a search keeps between its slices of work.
COST, SETTLED, NODES, QUEUED = 0, 1, 2, 3
_OUTWARDS = 1 + 4 * float(np.finfo(np.float64).eps)


@jit
def copy(source: Array, target: Array) -> None:
    for i in range(source.shape[0]):  # slice assignment takes numba seconds to compile
        target[i] = source[i]


@jit
def measure(row: Array, box: Array) -> None:
    """Write the row's centre and half-widths, rounded outwards."""
    size = box.shape[1]
    for j in range(size):
        low, high = row[1 + j], row[1 + size + j]
        centre = 0.5 * (low + high)
        box[CENTRE, j] = centre
        box[HALF, j] = max(high - centre, centre - low) * _OUTWARDS


@jit
def push(heap: Array, tally: Array, row: Array) -> None:
    slot = int(tally[QUEUED])
    tally[QUEUED] += 1
    while slot > 0 and heap[(slot - 1) // 2, 0] > row[0]:
        copy(heap[(slot - 1) // 2], heap[slot])
        slot = (slot - 1) // 2
    copy(row, heap[slot])


@jit
def pop(heap: Array, tally: Array, row: Array) -> None:
    copy(heap[0], row)
    tally[QUEUED] -= 1
    last, slot = int(tally[QUEUED]), 0
    while 2 * slot + 1 < last:
        child = 2 * slot + 1
        if child + 1 < last and heap[child + 1, 0] < heap[child, 0]:
            child += 1
        if heap[child, 0] >= heap[last, 0]:
            break
        copy(heap[child], heap[slot])
        slot = child
    copy(heap[last], heap[slot])
