"""The methods that the paper compares with. They call the product's own compiled residuals."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.optimize

from benchmarks.baselines import branching, sampling, stabbing
from benchmarks.baselines.cases import Case
from gtm_core.geometry import Array
from gtm_core.search.boxes import HEAP_SIZE, NODES
from gtm_core.search.engine import Limits, search
from gtm_core.search.problem import JACOBIAN, compile_kernel

TOLERANCE = 0.1  # thresholds, for every method that minimises the truncated loss


@dataclass(frozen=True)
class Outcome:
    best: Array  # in the variables of the certified search
    iterations: int
    finished: bool


def _gtm(method: str, case: Case, seconds: float) -> Outcome:
    problem = case.enclosed if method == "certified" else case.separable
    best, certificate = search(problem, case.threshold, Limits(seconds, TOLERANCE))
    best = best if method == "certified" else case.from_separable(best)
    return Outcome(best, certificate.nodes, certificate.seconds < seconds)


def _run_to_deadline(advance: Callable[..., None], domain: Array, seconds: float) -> Outcome:
    heap, state = np.empty((4096, 1 + domain.size)), np.array([np.inf, np.inf, 0, 1])
    heap[0], best = [0, *domain.T.ravel()], domain.mean(axis=1)
    deadline = time.perf_counter() + seconds
    while state[HEAP_SIZE] and time.perf_counter() < deadline:
        if 2 * state[HEAP_SIZE] > len(heap):
            heap = np.concatenate([heap, np.empty_like(heap)])
        advance(heap, state, best)
    return Outcome(best, int(state[NODES]), not state[HEAP_SIZE])


def _branch_and_bound(consensus: bool, nested: bool, case: Case, seconds: float) -> Outcome:
    problem, tolerance = case.enclosed, 0.5 if consensus else TOLERANCE
    options = case.threshold, tolerance * case.threshold, consensus, nested
    return _run_to_deadline(
        partial(branching.advance, compile_kernel(problem.enclose), problem.terms, *options),
        problem.domain,
        seconds,
    )


def _acm(case: Case, seconds: float) -> Outcome:
    problem = case.separable
    advance = partial(
        stabbing.advance, compile_kernel(problem.outer), problem.terms, case.kind, case.threshold
    )
    found = _run_to_deadline(advance, problem.domain, seconds)
    return Outcome(case.from_separable(found.best), found.iterations, found.finished)


def _ransac(likelihood: bool, case: Case, _: float) -> Outcome:
    problem = case.enclosed
    options = case.kind, len(problem.domain), case.threshold, likelihood
    return Outcome(
        *sampling.sample_consensus(compile_kernel(problem.enclose), problem.terms, *options), True
    )


def _standalone_direct(case: Case, seconds: float) -> Outcome:
    problem, deadline = case.enclosed, time.perf_counter() + seconds
    out = np.empty((1, JACOBIAN + len(problem.domain), problem.terms.shape[1]))
    loss = branching.compile_loss(compile_kernel(problem.enclose))
    incumbent = {"cost": np.inf, "best": problem.domain.mean(axis=1), "calls": 0}

    def objective(v: Array) -> float:
        if time.perf_counter() > deadline:
            return -1.0  # below f_min, which ends the search
        cost = loss(problem.terms, v, out, case.threshold)
        incumbent["calls"] += 1
        if cost < incumbent["cost"]:
            incumbent.update(cost=cost, best=v.copy())
        return cost

    limits = {"maxfun": int(1e5 * seconds) + 100, "maxiter": 10**4, "len_tol": 1e-5, "vol_tol": 0}
    bounds = scipy.optimize.Bounds(*problem.domain.T)
    scipy.optimize.direct(objective, bounds, locally_biased=False, f_min=-0.5, **limits)
    return Outcome(incumbent["best"], incumbent["calls"], time.perf_counter() < deadline)


METHODS: dict[str, Callable[[Case, float], Outcome]] = {
    "certified": partial(_gtm, "certified"),
    "direct (the paper's)": partial(_gtm, "direct"),
    "ACM": _acm,
    "BnB, consensus": partial(_branch_and_bound, True, False),
    "BnB, truncated": partial(_branch_and_bound, False, False),
    "nested BnB": partial(_branch_and_bound, False, True),
    "DIRECT alone": _standalone_direct,
    "RANSAC": partial(_ransac, False),
    "MLESAC": partial(_ransac, True),
}
