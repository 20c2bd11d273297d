"""Runs a search in batches, so that limits and Ctrl-C are noticed, and builds its certificate."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.runtime.cancellation import check_cancelled
from gtm_core.runtime.parallel import in_background
from gtm_core.search import certified, direct
from gtm_core.search.boxes import HEAP_SIZE, NODES, PRUNED_BOUND, UPPER_BOUND
from gtm_core.search.methods import METHODS
from gtm_core.search.problem import EnclosedProblem, Problem, SeparableProblem, compile_kernel

TIME_LIMIT_S = 60.0
TOLERANCE = 0.01  # thresholds
_BATCH_TERMS = 600_000  # a millisecond or two
_FUSED_BATCH_TERMS = 3_000_000  # the same, for a fused kernel
_SPARE_HEAP_NODES = 8192  # more than the first batch adds; a full heap would end it early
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
        return Limits(left, self.tolerance, self.nodes - done.nodes, self.memory)


def check_options(threshold: float, method: str) -> None:
    if not 0 < threshold < math.inf:
        raise InputError(f"threshold must be positive and finite, not {threshold!r}")
    if method not in METHODS:
        raise InputError(f"method must be 'certified' or 'direct', not {method!r}")


class _Frontier:
    """One thread's open nodes and incumbent."""

    def __init__(self, nodes: Array, best: ArrayLike, cost: float, advance: Advance) -> None:
        self.best, self.state, self._advance = np.array(best), np.zeros(4), advance
        self.state[UPPER_BOUND], self.state[PRUNED_BOUND] = cost, math.inf
        self.set_nodes(nodes)

    def set_nodes(self, nodes: Array) -> None:
        """Replaces the heap with these nodes, which must be sorted by lower bound."""
        self.heap = np.empty((_SPARE_HEAP_NODES + 2 * len(nodes), nodes.shape[1]))
        self.heap[: len(nodes)], self.state[HEAP_SIZE] = nodes, len(nodes)

    @property
    def nodes(self) -> Array:
        return self.heap[: int(self.state[HEAP_SIZE])]

    @property
    def lower_bound(self) -> float:
        return min(self.state[PRUNED_BOUND], self.heap[0, 0] if self.state[HEAP_SIZE] else math.inf)

    def advance(self, work: int) -> None:
        if 2 * self.state[HEAP_SIZE] > len(self.heap):
            self.heap = np.concatenate([self.heap, np.empty_like(self.heap)])
        self._advance(self.heap, self.state, self.best, work)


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
    bind = partial(_bind_problem, problem, threshold, tolerance)
    centre = [(low + high) / 2 for low, high in problem.domain.tolist()]
    first = _Frontier(_root_nodes(problem, boxes), centre, ceiling, bind())
    first.advance(0)  # compiling is not part of the search's time

    started, frontiers = time.perf_counter(), [first]
    deadline = math.inf if limits.seconds is None else started + limits.seconds
    fused = isinstance(problem, EnclosedProblem) and problem.fused
    batch = _FUSED_BATCH_TERMS if fused else _BATCH_TERMS // (100 if problem.in_python else 1)

    def unfinished() -> bool:
        check_cancelled()
        return (
            0 < sum(each.nodes.nbytes for each in frontiers) < limits.memory
            and sum(each.state[NODES] for each in frontiers) < limits.nodes
            and time.perf_counter() < deadline
        )

    # The more variables, the longer the search will be, so the sooner the second thread starts.
    first.advance(batch if fused else 24 * batch // len(problem.domain) ** 4)
    if certifiable and not problem.in_python and unfinished():
        # A longer search takes two threads. They synchronise after fixed amounts of work, so the
        # result does not depend on their timing, nor on the number of cores.
        frontiers.append(second := _Frontier(first.nodes[:0], first.best, ceiling, bind()))
        work = batch // 6
        while unfinished():
            _synchronise(first, second)
            job = in_background(second.advance, work)
            first.advance(work)
            job.result()
            work = min(work + work // 4, 8 * batch)
    while unfinished():
        first.advance(batch)

    leader = min(frontiers, key=lambda each: each.state[UPPER_BOUND])
    cost = float(leader.state[UPPER_BOUND])
    nodes = int(sum(each.state[NODES] for each in frontiers))
    lower = float(min(cost, *(each.lower_bound for each in frontiers)))
    proven = certifiable and cost - lower <= tolerance * (1 + 1e-6)
    return leader.best, Certificate(cost, lower, proven, nodes, time.perf_counter() - started)


def _root_nodes(problem: Problem, boxes: list[Array] | None) -> Array:
    whole = problem.domain[None] if problem.partition is None else problem.partition
    ranges = np.array(boxes) if boxes else whole
    nodes = np.zeros((len(ranges), 1 + problem.domain.size))
    nodes[:, 1:] = ranges.transpose(0, 2, 1).reshape(len(ranges), -1)
    return nodes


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
    scales = np.array([max(high - low, 1e-300) for low, high in problem.domain.tolist()])
    run: Any
    arguments: tuple[object, ...]
    if isinstance(problem, SeparableProblem):
        pointer: Any = (lambda kernel: kernel) if problem.in_python else compile_kernel
        kernels, norm = (pointer(problem.inner), pointer(problem.outer)), int(problem.norm)
        run, arguments = direct.advance, (*kernels, problem.terms, scales, problem.components, norm)
    else:
        scales = scales if problem.strides is None else problem.strides
        workspace = certified.arguments(problem, threshold)
        run, arguments = certified.advance, (*workspace, problem.terms, scales)
    # Compiled code cannot call Python kernels, so for those the same search runs uncompiled.
    return partial(run.py_func if problem.in_python else run, *arguments, threshold, tolerance)
