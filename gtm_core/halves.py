"""Shares compiled work between two cores. The result does not depend on which runs first."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")
_MOST_CALLERS = 32


def in_halves(work: Callable[[slice], None], count: int, worthwhile: int = 100) -> None:
    if count < worthwhile:
        return work(slice(count))
    other = meanwhile(work, slice(count // 2))
    work(slice(count // 2, count))
    return other.result()


def meanwhile(work: Callable[..., Result], *arguments: object) -> Future[Result]:
    return _helper(os.getpid()).submit(work, *arguments)


@functools.cache
def _helper(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork leaves its threads behind. Idle ones are used again."""
    return ThreadPoolExecutor(_MOST_CALLERS)
