"""Shares compiled work between two cores. The result does not depend on which runs first."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")
_MAX_THREADS = 32  # one for each concurrent caller, so that none waits for another's work


def parallel_for(work: Callable[[slice], None], count: int, min_count: int = 100) -> None:
    """Runs `work` on both halves of a range at once, unless it is shorter than `min_count`."""
    if count < min_count:
        return work(slice(count))
    other = in_background(work, slice(count // 2))
    work(slice(count // 2, count))
    return other.result()


def in_background(work: Callable[..., Result], *arguments: object) -> Future[Result]:
    return _thread_pool(os.getpid()).submit(work, *arguments)


@functools.cache
def _thread_pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork leaves its threads behind."""
    return ThreadPoolExecutor(_MAX_THREADS)
