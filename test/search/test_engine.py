import threading
from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
from problems import ENCLOSED, KINDS, call, planar

from gtm_core.estimators.planar_problem import planar_problem
from gtm_core.search.direct import direct
from gtm_core.search.engine import TOLERANCE, Limits, search
from gtm_core.search.problem import JACOBIAN


@pytest.mark.parametrize("kind", ENCLOSED)
@pytest.mark.parametrize("seed", range(5))
def test_agrees_with_brute_force(kind, seed):
    case = ENCLOSED[kind](np.random.default_rng(seed), 20)
    problem = case.build("certified")
    best, certificate = search(problem, case.threshold, Limits())
    known = case.best_known_cost(problem.domain)
    assert certificate.certified
    assert certificate.cost == pytest.approx(case.loss(best))
    assert certificate.lower_bound <= known
    assert certificate.cost <= known + TOLERANCE * case.threshold
    assert kind == "field" or known < certificate.cost + 0.1 * case.threshold  # `known` is tight


@pytest.mark.parametrize("kind", KINDS)
def test_a_bound_that_is_broken_on_purpose_is_caught(kind):
    def caught(seed):
        case = KINDS[kind](np.random.default_rng(seed), 20)
        problem = case.build("certified")

        def too_narrow(terms, box, out, table):
            call(problem.enclose, terms, box * [[1], [0.4]], out, table)

        broken = replace(problem, enclose=too_narrow, fused=None, in_python=True)
        certificate = search(broken, case.threshold, Limits(nodes=5000))[1]
        return certificate.lower_bound > case.best_known_cost(problem.domain)

    assert any(map(caught, range(30)))


@pytest.mark.parametrize("seed", range(4))
def test_the_papers_method_finds_the_same_minimum_but_proves_nothing(seed):
    build, residuals, *_ = planar(np.random.default_rng(seed), 100)
    _, proven = search(build("certified"), 0.05, Limits())
    best, estimated = search(build("direct"), 0.05, Limits())
    assert not estimated.certified
    assert estimated.cost == pytest.approx(np.minimum(residuals(best, True), 0.05).sum())
    assert proven.lower_bound <= estimated.cost < proven.cost + 0.05


@pytest.mark.parametrize("seed", range(8))
def test_direct_agrees_with_scipy(seed):
    build, residuals, *_ = planar(np.random.default_rng(seed), 30)
    problem, threshold, out = build("direct"), 0.5, np.zeros((1, JACOBIAN + 2, 30))
    box = np.array([[0.0, 0.3], [0.0, 0.0]])
    problem.outer(problem.terms, box, out)
    value, minimiser, samples = direct(
        problem.inner, problem.terms, box, out, 1, threshold, -np.pi, np.pi
    )
    reference = scipy.optimize.direct(
        lambda v: np.minimum(residuals([v[0], 0.3], True), threshold).sum(),
        [(-np.pi, np.pi)],
        locally_biased=False,
        len_tol=1e-5,
    )
    assert value == pytest.approx(reference.fun, rel=1e-3)
    assert minimiser == pytest.approx(reference.x[0], abs=5e-3)
    assert samples < 300


def hard_problem():
    return planar_problem(np.random.default_rng(0).normal(size=(4, 1500)), "certified")


@pytest.fixture(scope="module")
def unlimited():
    return search(hard_problem(), 1e-3, Limits())[1]


@pytest.mark.parametrize("limits", [Limits(seconds=0), Limits(nodes=10), Limits(memory=1)])
def test_a_limit_gives_the_incumbent_and_a_valid_gap(unlimited, limits):
    _, limited = search(hard_problem(), 1e-3, limits)
    assert unlimited.certified
    assert not limited.certified
    assert limited.nodes < unlimited.nodes
    assert limited.lower_bound <= unlimited.cost <= limited.cost + TOLERANCE * 1e-3
    assert limited.gap > TOLERANCE * 1e-3


def test_concurrent_searches_give_identical_results():
    results = []

    def run():
        best, certificate = search(hard_problem(), 1e-3, Limits())
        results.append((*best, certificate.cost, certificate.lower_bound, certificate.nodes))

    threads = [threading.Thread(target=run) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(results) == 3
    assert len(set(results)) == 1
