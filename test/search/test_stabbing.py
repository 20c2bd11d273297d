"""Each bin of the eliminated variable bounds the number of inliers at all its points."""

from dataclasses import replace

import numpy as np
import pytest
from problems import call

from gtm_core.estimators.linear import linear_problem
from gtm_core.scene.simulations import regression_samples
from gtm_core.search.engine import TOLERANCE, Limits, search
from gtm_core.search.problem import JACOBIAN
from gtm_core.search.stabbing import HISTOGRAM_SIZE, count_inliers_per_bin

THRESHOLD = 0.02
COUNT = 200
BINS = 64


def problem_of(seed):
    a, y, truth = regression_samples(np.random.default_rng(seed), 3, COUNT, 0.8)
    a[:9, 0] = 0  # such a term is in every bin, or in none
    return a, y, truth, linear_problem(a, y, np.array([(-10.0, 10.0)] * 3), "certified")


@pytest.mark.parametrize("half", [(5, 0.3, 0.3), (0.5, 0.01, 0), (1, 0, 0), (0, 0.1, 0.1)])
def test_no_point_has_more_inliers_than_its_bin(half):
    (a, y, truth, problem), random = problem_of(0), np.random.default_rng(1)
    box = np.array([truth + 0.3 * np.array(half), half], float)
    out, counts = np.empty((1, JACOBIAN + 3, COUNT)), np.empty(HISTOGRAM_SIZE, np.int32)
    call(problem.enclose, problem.terms, box, out, problem.table)
    count_inliers_per_bin(out, COUNT, THRESHOLD, np.empty((2, COUNT), np.uint32), counts)
    offsets = random.uniform(-1, 1, (20_000, 3))
    inliers = (np.abs((box[0] + box[1] * offsets) @ a.T - y) < THRESHOLD).sum(axis=1)
    bounds = counts[((offsets[:, 0] + 1) * BINS / 2).astype(int)]
    assert (inliers <= bounds).all()
    assert bounds.max() < COUNT / 2


@pytest.mark.parametrize("seed", range(3))
def test_elimination_finds_the_same_minimum_in_fewer_boxes(seed):
    problem = problem_of(seed)[-1]
    stabbed, plain = (
        search(each, THRESHOLD, Limits())[1] for each in (problem, replace(problem, affine=False))
    )
    assert stabbed.certified
    assert stabbed.lower_bound <= plain.cost <= stabbed.cost + TOLERANCE * THRESHOLD
    assert stabbed.nodes < plain.nodes / 2
