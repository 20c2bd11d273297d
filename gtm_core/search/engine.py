"""Runs a search in slices, so that limits and Ctrl-C are noticed, and writes its certificate."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.search import certified, direct
from gtm_core.search.boxes import COST, NODES, QUEUED, SETTLED
from gtm_core.search.problem import EnclosedProblem, SeparableProblem, compiled
from gtm_core.settings import METHODS

Method = Literal["certified", "direct"]
TIME_LIMIT = 60.0
TOLERANCE = 0.01
_SLICE = 2_000_000  # terms, a few milliseconds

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
    memory: int = 256 << 20  # bytes of queued boxes

    def __post_init__(self) -> None:
        if self.seconds is not None and not self.seconds >= 0:
            raise InputError(f"time_limit must be seconds or None, not {self.seconds!r}")
        if not 0 < self.tolerance < math.inf:
            raise InputError(f"tolerance must be positive, not {self.tolerance!r}")


def check_options(threshold: float, method: str) -> None:
    if not 0 < threshold < math.inf:
        raise InputError(f"threshold must be positive and finite, not {threshold!r}")
    if method not in METHODS:
        raise InputError(f"method must be 'certified' or 'direct', not {method!r}")


def search(
    problem: EnclosedProblem | SeparableProblem, threshold: float, limits: Limits
) -> tuple[Array, Certificate]:
    """The minimiser of the truncated loss, by the method that the problem's form stands for."""
    threshold = float(threshold)
    tolerance = limits.tolerance * threshold
    advance = _prepare(problem, threshold, tolerance)
    heap = np.empty((1024, 1 + problem.domain.size))
    heap[0, 0], heap[0, 1:] = 0.0, problem.domain.T.ravel()
    tally = np.zeros(4)
    tally[COST], tally[SETTLED], tally[QUEUED] = np.inf, np.inf, 1
    best = problem.domain.mean(axis=1)
    advance(heap, tally, best, 0)  # compiling is not part of the search's time

    started = time.perf_counter()
    deadline = math.inf if limits.seconds is None else started + limits.seconds
    work = _SLICE // 16
    while True:
        advance(heap, tally, best, work)
        work = min(2 * work, _SLICE)
        if not tally[QUEUED] or tally[NODES] >= limits.nodes or time.perf_counter() > deadline:
            break
        if 2 * tally[QUEUED] > len(heap):
            if 2 * heap.nbytes > limits.memory:
                break
            heap = np.concatenate([heap, np.empty_like(heap)])

    cost = float(tally[COST])
    lower = float(min(cost, tally[SETTLED], heap[0, 0] if tally[QUEUED] else np.inf))
    proven = isinstance(problem, EnclosedProblem) and cost - lower <= tolerance * (1 + 1e-6)
    return best, Certificate(cost, lower, proven, int(tally[NODES]), time.perf_counter() - started)


def _prepare(
    problem: EnclosedProblem | SeparableProblem, threshold: float, tolerance: float
) -> Advance:
    span = np.maximum(problem.domain[:, 1] - problem.domain[:, 0], 1e-300)
    loss: tuple[Any, ...] = span, problem.components, int(problem.norm), threshold, tolerance
    if isinstance(problem, SeparableProblem):
        kernels = compiled(problem.inner), compiled(problem.outer)
        return partial(direct.advance, *kernels, problem.terms, *loss)
    return partial(certified.advance, compiled(problem.enclose), problem.terms, *loss)
