"""The fused kernels bound the same loss as the enclosures do, in both precisions."""

from dataclasses import replace

import numpy as np
import pytest
from fused_kernels import FUSED, GAPS, bounds_of, count_false_bounds
from problems import KINDS

from gtm_core.search.engine import TOLERANCE, Limits, search


@pytest.mark.parametrize("kind", FUSED)
@pytest.mark.parametrize("precision", GAPS)
def test_bounds_and_reduced_ranges_hold(kind, precision):
    assert not sum(count_false_bounds(kind, precision, seed) for seed in range(12))


@pytest.mark.parametrize("kind", FUSED)
@pytest.mark.parametrize("count", [1, 15, 16, 17, 200])
def test_a_box_of_zero_width_gives_the_loss(kind, count):
    case = KINDS[kind](np.random.default_rng(count), 200)
    problem, box = case.build("certified"), np.array([case.truth, 0 * case.truth])
    problem = replace(problem, terms=problem.terms[:, -count:].copy())
    loss = np.minimum(case.residuals(case.truth)[-count:], case.threshold).sum()
    results = bounds_of(problem, box, case.threshold, "float64")[:3]
    assert results == pytest.approx([loss] * 3, abs=1e-5 * case.threshold)


def assert_same_minimum(problem, threshold):
    fused, enclosed = (
        search(each, threshold, Limits())[1]
        for each in (problem, replace(problem, fused=None, partition=None))
    )
    assert fused.certified
    assert fused.lower_bound <= enclosed.cost
    assert fused.cost == pytest.approx(enclosed.cost, abs=TOLERANCE * threshold)


@pytest.mark.parametrize("kind", FUSED)
@pytest.mark.parametrize("seed", range(5))
def test_the_search_finds_the_same_minimum(kind, seed):
    case = KINDS[kind](np.random.default_rng(seed), 150)
    assert_same_minimum(case.build("certified"), case.threshold)


@pytest.mark.parametrize(
    ("scale", "stray"), [(1e-50, 1), (1e-10, 1), (1e50, 1), (1, 1e6), (1, 1e50)]
)
def test_numbers_beyond_float32_do_no_harm(scale, stray):
    case = KINDS["planar"](np.random.default_rng(0), 150)
    problem = case.build("certified")
    problem.terms[:] *= scale
    problem.terms[:, 0] *= stray
    assert_same_minimum(problem, scale * case.threshold)


@pytest.mark.parametrize("kind", FUSED)
def test_no_terms_cost_nothing(kind):
    problem = KINDS[kind](np.random.default_rng(0), 20).build("certified")
    certificate = search(replace(problem, terms=np.empty((4, 0))), 0.1, Limits())[1]
    assert (certificate.cost, certificate.certified) == (0, True)
