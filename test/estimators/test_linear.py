import itertools

import numpy as np
import pytest

from gtm_core import InputError, fit_linear
from gtm_core.scene.simulations import regression_samples


@pytest.mark.parametrize("size", range(1, 6))
def test_one_to_five_dimensions(size):
    a, y, truth = regression_samples(
        np.random.default_rng(size), size, 300, 0.9 if size < 4 else 0.6
    )
    fit = fit_linear(a, y, threshold=0.02, bounds=[(-8, 8)] * size)
    assert (fit.certificate.certified, fit.reliable) == (True, True)
    assert np.allclose(fit.coefficients, truth, atol=0.01)
    assert fit.inliers[-30:].all()


@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_papers_method(size):
    a, y, truth = regression_samples(np.random.default_rng(size), size, 100, 0.5)
    fit = fit_linear(a, y, threshold=0.1, bounds=[(-8, 8)] * size, method="direct")
    assert not fit.certificate.certified
    assert np.allclose(fit.coefficients, truth, atol=0.02)


def exact_regression(a, y, threshold, limit):
    """The true minimum within +-limit. It lies where n residuals or bounds are met exactly."""
    size = a.shape[1]
    rows = np.vstack([a, np.eye(size), np.eye(size)])
    sides = np.r_[y, [limit] * size, [-limit] * size]
    picks = np.array(list(itertools.combinations(range(len(rows)), size)))
    picks = picks[np.abs(np.linalg.det(rows[picks])) > 1e-12]
    corners = np.linalg.solve(rows[picks], sides[picks][..., None])[..., 0].clip(-limit, limit)
    return float(np.minimum(np.abs(corners @ a.T - y), threshold).sum(axis=1).min())


def test_the_certificate_brackets_the_exact_minimum():
    for seed in range(300):
        random, size = np.random.default_rng(seed), 1 + seed % 3
        a, y, _ = regression_samples(random, size, 14, random.uniform(0, 0.9))
        threshold = 10 ** random.uniform(-3, 0)
        certificate = fit_linear(a, y, threshold=threshold, bounds=[(-3, 3)] * size).certificate
        assert certificate.certified
        assert (
            certificate.lower_bound
            <= exact_regression(a, y, threshold, 3)
            <= certificate.cost + 1e-9
        )


def test_a_fixed_coefficient_gross_errors_and_nan():
    x = np.linspace(0, 9, 40)
    y = np.r_[np.nan, 1e25, (2 * x + 5)[2:]]
    fit = fit_linear(np.column_stack([x, 0 * x + 1]), y, threshold=0.1, bounds=[(-9, 9), (5, 5)])
    assert fit.coefficients == pytest.approx([2, 5], abs=1e-4)
    assert fit.inliers.tolist() == [False] * 2 + [True] * 38


def test_noise_and_dependent_columns_are_not_reliable():
    a, y, _ = regression_samples(np.random.default_rng(0), 2, 300, 1.0)
    assert not fit_linear(a, y, threshold=0.05, bounds=[(-5, 5)] * 2).reliable
    assert not fit_linear(a[:, [0, 0]], a[:, 0], threshold=0.05, bounds=[(-5, 5)] * 2).reliable


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [
        ([(1, 0)] * 2, "ordered"),
        ([(0, np.inf)] * 2, "finite"),
        ([(0, 1)] * 3, "5 x 3"),
        ([0, 1, 2], "n x 2"),
    ],
)
def test_bad_bounds(bounds, cause):
    with pytest.raises(InputError, match=cause):
        fit_linear(np.ones((5, 2)), np.ones(5), threshold=1, bounds=bounds)
