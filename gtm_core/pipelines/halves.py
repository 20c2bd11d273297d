"""Shares a compiled loop between two cores. The result does not depend on which runs first."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

_WORTHWHILE = 100  # items


def in_halves(work: Callable[[slice], None], count: int) -> None:
    if count < _WORTHWHILE:
        return work(slice(count))
    other = _helper(os.getpid()).submit(work, slice(count // 2))
    work(slice(count // 2, count))
    return other.result()


@functools.cache
def _helper(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork leaves the thread behind."""
    return ThreadPoolExecutor(1)
