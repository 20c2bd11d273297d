"""No point of a box may lie below that box's bound."""

import numpy as np
import pytest
from problems import ENCLOSED, KINDS, call, random_boxes, samples

from gtm_core.search.bound import SCRATCH_ROWS, lower_bounds, reduce_to_norm
from gtm_core.search.direct import underestimate
from gtm_core.search.engine import Limits, search
from gtm_core.search.problem import CENTRE, JACOBIAN

COUNT = 60


def bounds_of(problem, box, threshold):
    count = problem.terms.shape[1]
    out = np.full((problem.components, JACOBIAN + box.shape[1], count), np.nan)
    scratch = np.empty((SCRATCH_ROWS, count))
    call(problem.enclose, problem.terms, box, out, problem.table)
    assert np.isfinite(out).all()
    if problem.components > 1:
        reduce_to_norm(out, count, int(problem.norm), scratch)
    return lower_bounds(out, count, threshold, np.inf, scratch, np.empty_like(box))[:3]


@pytest.mark.parametrize("kind", ENCLOSED)
@pytest.mark.parametrize("seed", range(12))
def test_certified_bounds_hold(kind, seed):
    random = np.random.default_rng(seed)
    build, residuals, threshold, *_ = ENCLOSED[kind](random, COUNT)
    problem = build("certified")
    optimum, _ = search(problem, threshold, Limits(nodes=20_000))
    linear_wins = 0
    for box in random_boxes(random, problem.domain, optimum):
        interval, linear, _ = bounds_of(problem, box, threshold)
        min_loss = min(np.minimum(residuals(v), threshold).sum() for v in samples(random, box))
        assert max(interval, linear) <= min_loss
        linear_wins += linear > interval
    assert linear_wins or kind == "field"  # which has no linear model


@pytest.mark.parametrize("kind", ENCLOSED)
def test_a_box_of_zero_width_gives_the_loss(kind):
    random = np.random.default_rng(1)
    build, residuals, threshold, *_ = ENCLOSED[kind](random, COUNT)
    problem = build("certified")
    optimum, _ = search(problem, threshold, Limits(nodes=20_000))
    loss = np.minimum(residuals(optimum), threshold).sum()
    results = bounds_of(problem, np.array([optimum, 0 * optimum]), threshold)
    assert results == pytest.approx([loss] * 3, abs=1e-5 * threshold)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_the_papers_underestimator_holds(kind, seed):
    random = np.random.default_rng(seed)
    build, residuals, threshold, *_ = KINDS[kind](random, COUNT)
    problem = build("direct")
    optimum, _ = search(problem, threshold, Limits(nodes=300))
    out = np.zeros((problem.components, JACOBIAN + len(optimum), COUNT))
    for box in random_boxes(random, problem.domain, optimum):
        call(problem.outer, problem.terms, box, out)
        call(problem.inner, problem.terms, box, out)
        estimate = underestimate(out, int(problem.norm), threshold, np.empty(COUNT))
        for v in samples(random, box):
            v[0] = box[CENTRE, 0]
            assert (
                estimate
                <= np.minimum(residuals(v, separable=True), threshold).sum() + 1e-9 * threshold
            )
