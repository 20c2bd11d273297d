"""Runs a search in slices, so that limits and Ctrl-C are noticed, and writes its certificate."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.runtime.parallel import in_background
from gtm_core.search import certified, direct
from gtm_core.search.boxes import COST, NODES, QUEUED, SETTLED
from gtm_core.search.methods import METHODS
from gtm_core.search.problem import EnclosedProblem, SeparableProblem, compiled

TIME_LIMIT = 60.0
TOLERANCE = 0.01
_SLICE = 600_000  # terms, a millisecond or two

Advance = Callable[[Array, Array, Array, int], None]


@dataclass(frozen=True)
class Certificate:
    """What the search found out about the truncated loss, over its domain and its matches.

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
    """When to stop. Only `seconds` can make a result differ from run to run."""

    seconds: float | None = TIME_LIMIT
    tolerance: float = TOLERANCE  # the gap that counts as closed, in thresholds
    nodes: float = math.inf  # checked between slices
    memory: int = 128 << 20  # bytes of queued boxes

    def __post_init__(self) -> None:
        if self.seconds is not None and not self.seconds >= 0:
            raise InputError(f"time_limit must be seconds or None, not {self.seconds!r}")
        if not 0 < self.tolerance < math.inf:
            raise InputError(f"tolerance must be positive, not {self.tolerance!r}")

    def after(self, done: Certificate) -> "Limits":
        """For a further search, which gets what is left."""
        left = None if self.seconds is None else max(self.seconds - done.seconds, 0.0)
        return replace(self, seconds=left, nodes=self.nodes - done.nodes)


def check_options(threshold: float, method: str) -> None:
    if not 0 < threshold < math.inf:
        raise InputError(f"threshold must be positive and finite, not {threshold!r}")
    if method not in METHODS:
        raise InputError(f"method must be 'certified' or 'direct', not {method!r}")


class _Frontier:
    """Boxes still to be searched, with the best point known to whoever searches them."""

    def __init__(self, rows: Array, best: Array, tally: Array) -> None:
        self.best, self.tally = best.copy(), tally.copy()
        self.hold(rows)

    def hold(self, rows: Array) -> None:
        """Take these rows, which must be in order of bound, as the heap."""
        self.heap = np.empty((1024 + 2 * len(rows), rows.shape[1]))
        self.heap[: len(rows)], self.tally[QUEUED] = rows, len(rows)

    @property
    def rows(self) -> Array:
        return self.heap[: int(self.tally[QUEUED])]

    def advance(self, advance: Advance, work: int) -> None:
        if 2 * len(self.rows) > len(self.heap):
            self.heap = np.concatenate([self.heap, np.empty_like(self.heap)])
        advance(self.heap, self.tally, self.best, work)


def search(
    problem: EnclosedProblem | SeparableProblem,
    threshold: float,
    limits: Limits,
    ceiling: float = math.inf,
    parts: list[Array] | None = None,
) -> tuple[Array, Certificate]:
    """The minimiser of the truncated loss, by the method that the problem's form stands for.

    Only points that cost less than `ceiling` are sought. If none is found, the cost is the ceiling
    and the point means nothing. `parts` are boxes to search in place of the whole domain.
    """
    threshold = float(threshold)
    tolerance, proving = limits.tolerance * threshold, isinstance(problem, EnclosedProblem)
    advance, tally = _prepare(problem, threshold, tolerance), np.zeros(4)
    tally[COST], tally[SETTLED] = ceiling, np.inf
    rows = np.array([[0.0, *box.T.ravel()] for box in parts or [problem.domain]])
    first = _Frontier(rows, problem.domain.mean(axis=1), tally)
    first.advance(advance, 0)  # compiling is not part of the search's time

    started, frontiers = time.perf_counter(), [first]
    deadline = math.inf if limits.seconds is None else started + limits.seconds
    work = _SLICE // 100 if problem.in_python else _SLICE

    def unfinished() -> bool:
        return (
            0 < sum(each.rows.nbytes for each in frontiers) < limits.memory
            and sum(each.tally[NODES] for each in frontiers) < limits.nodes
            and time.perf_counter() < deadline
        )

    first.advance(advance, 24 * work // len(problem.domain) ** 4)  # more variables: a longer search
    if proving and not problem.in_python and unfinished():
        # A longer search takes two threads. They meet after fixed amounts of work, so the result
        # does not depend on their timing, nor on the number of cores.
        frontiers.append(second := _Frontier(first.rows[:0], first.best, tally))
        work = _SLICE // 6
        while unfinished():
            _share(first, second)
            job = in_background(second.advance, advance, work)
            first.advance(advance, work)
            job.result()
            work = min(work + work // 4, 8 * _SLICE)
    while unfinished():
        first.advance(advance, work)

    leader = min(frontiers, key=lambda each: each.tally[COST])
    cost, nodes = float(leader.tally[COST]), int(sum(each.tally[NODES] for each in frontiers))
    lower = float(
        min(cost, *(min(each.tally[SETTLED], *each.rows[:1, 0], cost) for each in frontiers))
    )
    proven = proving and cost - lower <= tolerance * (1 + 1e-6)
    return leader.best, Certificate(cost, lower, proven, nodes, time.perf_counter() - started)


def _share(first: _Frontier, second: _Frontier) -> None:
    """Give both the better point, and deal the boxes out again if one has few left."""
    leader, other = sorted((first, second), key=lambda each: each.tally[COST])
    other.tally[COST], other.best[:] = leader.tally[COST], leader.best
    counts = len(first.rows), len(second.rows)
    if max(counts) < 2000 or 4 * min(counts) < max(counts):
        rows = np.vstack([first.rows, second.rows])
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        first.hold(rows[::2])
        second.hold(rows[1::2])


def _prepare(
    problem: EnclosedProblem | SeparableProblem, threshold: float, tolerance: float
) -> Advance:
    span = np.maximum(problem.domain[:, 1] - problem.domain[:, 0], 1e-300)
    pointer: Any = (lambda kernel: kernel) if problem.in_python else compiled
    run: Any = certified.advance
    kernels: tuple[object, ...]
    if isinstance(problem, SeparableProblem):
        run, kernels = direct.advance, (pointer(problem.inner), pointer(problem.outer))
    else:
        kernels = pointer(problem.enclose), problem.table, problem.affine or None
        span = span if problem.strides is None else problem.strides
    loss = span, problem.components, int(problem.norm), threshold, tolerance
    # Compiled code cannot call kernels in Python, so for those the same search runs uncompiled.
    return partial(run.py_func if problem.in_python else run, *kernels, problem.terms, *loss)
