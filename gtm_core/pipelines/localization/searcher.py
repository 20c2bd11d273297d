"""Runs the localizer's searches: one at a time, within a budget, and in a thread if it has one."""

import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass

import numpy as np

from gtm_core.pipelines.frames import SECOND
from gtm_core.pipelines.localization.query import Query, QueryResult
from gtm_core.pipelines.scan.match import PriorMap, SearchWindow
from gtm_core.runtime.cancellation import run_until
from gtm_core.settings.groups import RegistrationParameters

MIN_WINDOW = np.array([1.0, 1.0, 0.5])  # metres along x and y, and radians of yaw
_COST_TOLERANCE = 0.1
# Effort counts searches of full length. The budget goes by the stamps, so that runs repeat.
_MAX_SAVED_EFFORT = 12.0
_EFFORT_PER_S = 1.0


@dataclass(frozen=True)
class Findings:
    nearby: QueryResult | None  # in the window
    anywhere: QueryResult

    def proof(self, is_displaced: bool) -> QueryResult | None:
        """A robot that may be anywhere is not put nearby if another place fits better."""
        nearby, anywhere = (
            each if each and not each.match.doubt else None for each in (self.nearby, self.anywhere)
        )
        if not is_displaced:
            return nearby or anywhere
        is_best = nearby and _cost(nearby) <= _cost(self.anywhere) * (1 + _COST_TOLERANCE)
        return anywhere or (nearby if is_best else None)


class Searcher:
    def __init__(self, parameters: RegistrationParameters, executor: Executor | None) -> None:
        self._parameters, self._executor = parameters, executor
        self._job: Future[Findings] | None = None
        self._cancelled = threading.Event()
        self._saved_effort = _MAX_SAVED_EFFORT
        self._stamp: int | None = None

    def is_ready(self, stamp: int) -> bool:
        seconds = 0 if self._stamp is None else abs(stamp - self._stamp) / SECOND
        self._saved_effort = min(self._saved_effort + _EFFORT_PER_S * seconds, _MAX_SAVED_EFFORT)
        self._stamp = stamp
        return self._job is None and self._saved_effort > 0

    def start(self, query: Query, scan_map: PriorMap, window: SearchWindow | None) -> None:
        def search() -> Findings:
            nearby = query.search(scan_map, window, self._parameters) if window else None
            return Findings(nearby, query.search(scan_map, None, self._parameters))

        self.cancel()
        self._job = self._submit(search)

    def cancel(self) -> None:
        self._cancelled.set()
        self._job, self._cancelled = None, threading.Event()

    def take(self) -> Findings | None:
        """The findings of a search that has ended, once."""
        if self._job is None or not self._job.done():
            return None
        job, self._job = self._job, None
        found = job.result()
        self._saved_effort -= sum(
            each.match.effort for each in (found.nearby, found.anywhere) if each
        )
        return found

    def _submit(self, search: Callable[[], Findings]) -> Future[Findings]:
        if self._executor:
            return self._executor.submit(run_until, self._cancelled, search)
        job: Future[Findings] = Future()
        job.set_result(search())
        return job


def _cost(result: QueryResult) -> float:
    certificate = result.match.certificate
    return certificate.cost if certificate else np.inf
