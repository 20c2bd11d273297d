"""The search for the second best, and the distance fields that it mostly runs on."""

import numpy as np
import pytest
from problems import field
from scipy.ndimage import distance_transform_edt

from gtm_core.estimators.distance_field import MAX_DISTANCE_CELLS, DistanceField
from gtm_core.estimators.linear import linear_problem
from gtm_core.search.engine import Limits, search
from gtm_core.search.second_best import box_difference, search_second_best


@pytest.mark.parametrize(
    ("shape", "share"), [((40, 90), 0.2), ((90, 40), 0.002), ((3, 2500), 2e-4)]
)
def test_distances_are_exact(shape, share):
    mask = np.random.default_rng(0).random(shape) < share
    mask[1, 1] = True
    expected = 0.05 * np.minimum(distance_transform_edt(~mask), MAX_DISTANCE_CELLS)
    assert np.array_equal(
        DistanceField.of([mask], np.zeros(2), 0.05).table[0], expected.astype("f4")
    )


@pytest.mark.parametrize("seed", range(5))
def test_box_difference_covers_all_but_the_excluded_box(seed):
    random, domain = np.random.default_rng(seed), np.array([[0.0, 1.0]] * 3)
    excluded, points = np.sort(random.uniform(-0.3, 1.3, (3, 2))), random.random((2000, 3))

    def contains(box):
        return ((box[:, 0] < points) & (points < box[:, 1])).all(axis=1)

    assert (sum(map(contains, [excluded, *box_difference(domain, excluded)])) == 1).all()


@pytest.mark.parametrize(("ceiling", "found"), [(3.5, True), (2.5, False)])
def test_a_second_best_is_found_only_below_the_ceiling(ceiling, found):
    values = np.array([0.0, 0, 0, 5, 5])
    problem = linear_problem(np.ones((5, 1)), values, np.array([[-9.0, 9.0]]), "certified")
    second_best, certificate = search_second_best(
        problem, 1.0, Limits(), np.array([[-2.0, 2.0]]), ceiling
    )
    assert second_best == (pytest.approx(5, abs=0.01) if found else None)
    assert certificate.certified
    assert certificate.lower_bound == pytest.approx(min(ceiling, 3), abs=0.011)


@pytest.mark.parametrize("seed", range(6))
def test_no_pose_in_a_field_beats_the_lower_bound(seed):
    build, residuals, threshold, *_ = field(np.random.default_rng(seed), 40)
    best, certificate = search(build("certified"), threshold, Limits(tolerance=1))
    at_truth = np.minimum(residuals([1, 0.5, np.pi / 2]), threshold).sum()
    assert certificate.certified
    assert certificate.cost == pytest.approx(np.minimum(residuals(best), threshold).sum())
    assert certificate.lower_bound <= at_truth < 20 * threshold
