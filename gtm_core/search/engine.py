"""Runs a search in batches, so that limits and Ctrl-C are noticed, and builds its certificate."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.runtime.cancellation import check_cancelled
from gtm_core.runtime.parallel import in_background
from gtm_core.search import certified, direct
from gtm_core.search.boxes import HEAP_SIZE, NODES, PRUNED_BOUND, UPPER_BOUND
from gtm_core.search.methods import METHODS
from gtm_core.search.problem import EnclosedProblem, SeparableProblem, compile_kernel

TIME_LIMIT_S = 60.0
TOLERANCE = 0.01  # thresholds
_BATCH_TERMS = 600_000  # a millisecond or two
_SMALL_HEAP_NODES = 2000  # smaller heaps are merged and split again after every batch

Advance = Callable[[Array, Array, Array, int], None]


@dataclass(frozen=True)
class Certificate:
    """The search's bounds on the minimum of the truncated loss, over its domain and matches.

    `certified` means that no point of the domain costs less than `lower_bound`, and that `cost` is
    within the tolerance of it. With `method="direct"` the lower bound is only an estimate.
    """

    cost: float
    lower_bound: float
    certified: bool
    nodes: int
    seconds: float

    @property
    def gap(self) -> float:
        return self.cost - self.lower_bound


@dataclass(frozen=True)
class Limits:
    """Termination criteria. Only `seconds` can make a result differ from run to run."""

    seconds: float | None = TIME_LIMIT_S
    tolerance: float = TOLERANCE  # the gap that counts as closed, in thresholds
    nodes: float = math.inf  # checked between batches
    memory: int = 128 << 20  # bytes of queued nodes

    def __post_init__(self) -> None:
        if self.seconds is not None and not self.seconds >= 0:
            raise InputError(f"time_limit must be seconds or None, not {self.seconds!r}")
        if not 0 < self.tolerance < math.inf:
            raise InputError(f"tolerance must be positive, not {self.tolerance!r}")

    def after(self, done: Certificate) -> "Limits":
        """The time and nodes that remain for a further search."""
        left = None if self.seconds is None else max(self.seconds - done.seconds, 0.0)
        return replace(self, seconds=left, nodes=self.nodes - done.nodes)


def check_options(threshold: float, method: str) -> None:
    if not 0 < threshold < math.inf:
        raise InputError(f"threshold must be positive and finite, not {threshold!r}")
    if method not in METHODS:
        raise InputError(f"method must be 'certified' or 'direct', not {method!r}")


class _Frontier:
    """One thread's open nodes and incumbent."""

    def __init__(self, nodes: Array, best: Array, state: Array) -> None:
        self.best, self.state = best.copy(), state.copy()
        self.set_nodes(nodes)

    def set_nodes(self, nodes: Array) -> None:
        """Replaces the heap with these nodes, which must be sorted by lower bound."""
        self.heap = np.empty((1024 + 2 * len(nodes), nodes.shape[1]))
        self.heap[: len(nodes)], self.state[HEAP_SIZE] = nodes, len(nodes)

    @property
    def nodes(self) -> Array:
        return self.heap[: int(self.state[HEAP_SIZE])]

    def advance(self, advance: Advance, work: int) -> None:
        if 2 * len(self.nodes) > len(self.heap):
            self.heap = np.concatenate([self.heap, np.empty_like(self.heap)])
        advance(self.heap, self.state, self.best, work)


def search(
    problem: EnclosedProblem | SeparableProblem,
    threshold: float,
    limits: Limits,
    ceiling: float = math.inf,
    boxes: list[Array] | None = None,
) -> tuple[Array, Certificate]:
    """The minimiser of the truncated loss, by the method that suits the problem's type.

    Only points that cost less than `ceiling` are sought. If none is found, the cost is the ceiling
    and the point means nothing. `boxes`, if given, are searched in place of the whole domain.
    """
    threshold = float(threshold)
    tolerance, certifiable = limits.tolerance * threshold, isinstance(problem, EnclosedProblem)
    advance, state = _bind_problem(problem, threshold, tolerance), np.zeros(4)
    state[UPPER_BOUND], state[PRUNED_BOUND] = ceiling, np.inf
    roots = np.array([[0.0, *box.T.ravel()] for box in boxes or [problem.domain]])
    first = _Frontier(roots, problem.domain.mean(axis=1), state)
    first.advance(advance, 0)  # compiling is not part of the search's time

    started, frontiers = time.perf_counter(), [first]
    deadline = math.inf if limits.seconds is None else started + limits.seconds
    work = _BATCH_TERMS // 100 if problem.in_python else _BATCH_TERMS

    def unfinished() -> bool:
        check_cancelled()
        return (
            0 < sum(each.nodes.nbytes for each in frontiers) < limits.memory
            and sum(each.state[NODES] for each in frontiers) < limits.nodes
            and time.perf_counter() < deadline
        )

    # The more variables, the longer the search will be, so the sooner the second thread starts.
    first.advance(advance, 24 * work // len(problem.domain) ** 4)
    if certifiable and not problem.in_python and unfinished():
        # A longer search takes two threads. They synchronise after fixed amounts of work, so the
        # result does not depend on their timing, nor on the number of cores.
        frontiers.append(second := _Frontier(first.nodes[:0], first.best, state))
        work = _BATCH_TERMS // 6
        while unfinished():
            _synchronise(first, second)
            job = in_background(second.advance, advance, work)
            first.advance(advance, work)
            job.result()
            work = min(work + work // 4, 8 * _BATCH_TERMS)
    while unfinished():
        first.advance(advance, work)

    leader = min(frontiers, key=lambda each: each.state[UPPER_BOUND])
    cost = float(leader.state[UPPER_BOUND])
    nodes = int(sum(each.state[NODES] for each in frontiers))
    lower = float(
        min(cost, *(min(each.state[PRUNED_BOUND], *each.nodes[:1, 0], cost) for each in frontiers))
    )
    proven = certifiable and cost - lower <= tolerance * (1 + 1e-6)
    return leader.best, Certificate(cost, lower, proven, nodes, time.perf_counter() - started)


def _synchronise(first: _Frontier, second: _Frontier) -> None:
    """Shares the better incumbent, and splits the nodes evenly again if one has few left."""
    leader, other = sorted((first, second), key=lambda each: each.state[UPPER_BOUND])
    other.state[UPPER_BOUND], other.best[:] = leader.state[UPPER_BOUND], leader.best
    counts = len(first.nodes), len(second.nodes)
    if max(counts) < _SMALL_HEAP_NODES or 4 * min(counts) < max(counts):
        nodes = np.vstack([first.nodes, second.nodes])
        nodes = nodes[np.argsort(nodes[:, 0], kind="stable")]
        first.set_nodes(nodes[::2])
        second.set_nodes(nodes[1::2])


def _bind_problem(
    problem: EnclosedProblem | SeparableProblem, threshold: float, tolerance: float
) -> Advance:
    scales = np.maximum(problem.domain[:, 1] - problem.domain[:, 0], 1e-300)
    pointer: Any = (lambda kernel: kernel) if problem.in_python else compile_kernel
    run: Any = certified.advance
    kernels: tuple[object, ...]
    if isinstance(problem, SeparableProblem):
        run, kernels = direct.advance, (pointer(problem.inner), pointer(problem.outer))
    else:
        kernels = pointer(problem.enclose), problem.table, problem.affine or None
        scales = scales if problem.strides is None else problem.strides
    loss = scales, problem.components, int(problem.norm), threshold, tolerance
    # Compiled code cannot call Python kernels, so for those the same search runs uncompiled.
    return partial(run.py_func if problem.in_python else run, *kernels, problem.terms, *loss)
