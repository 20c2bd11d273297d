import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from gtm_core import InputError, Interval, Problem, check_bounds, fit_linear, minimize
from gtm_core.interval import linear_form, variable
from gtm_core.scene.simulations import regression_samples

FUNCTIONS = [
    lambda x, y: x * y - 3 * x + np.arange(3) * y,
    lambda x, y: np.sin(3 * x) * np.cos(x * y),
    lambda x, y: np.hypot(x - 0.3, y) - abs(x + y),
    lambda x, y: x / (1 + y**2) + 1 / y,
    lambda x, y: np.exp(-(x**3)) + np.log(1 + y**4) + (x * x + 0.1) ** -1.5,
    lambda x, y: np.sqrt(x) * np.log(y),
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_intervals_and_their_linear_forms_enclose_every_sample(function):
    random = np.random.default_rng(0)
    for _ in range(300):
        centre, half = (
            random.uniform(-2, 2, 2),
            10 ** random.uniform(-1, 0.7, 2) * 10.0 ** -random.choice([0, 1, 3, 12]),
        )
        result = function(*(variable(j, centre[j], half[j]) for j in range(2)))
        plain = function(*(Interval(centre[j] - half[j], centre[j] + half[j]) for j in range(2)))
        value, slopes, rest = linear_form(result)
        for t in random.choice([-1, 1, *random.uniform(-1, 1, 3)], (8, 2)):
            with np.errstate(all="ignore"):
                truth = function(*(centre + t * half))
                assert not np.any(
                    np.abs(truth - value - sum(slopes[j] * t[j] for j in slopes)) > rest
                )
            for span in result, plain:
                assert not np.any((truth < span.low) | (truth > span.high))


def test_intervals_are_tight():
    for found, expected in (
        (Interval(1, 2) * Interval(-3, 4), (-6, 8)),
        (np.sin(Interval(1, 5)), (-1, 1)),
        (Interval(-1, 2) ** 2, (0, 4)),
    ):
        assert (found.low, found.high) == pytest.approx(expected)
    x = variable(0, 1.0, 0.1)
    assert (x - x).high < 1e-12


def test_the_example():
    result = runpy.run_path(str(Path(__file__).parents[2] / "examples/circle.py"))["result"]
    assert result.x == pytest.approx([2.5, 1, -2], abs=0.02)
    assert (result.certificate.certified, result.reliable, result.inliers[:40].all()) == (True,) * 3


A, Y, TRUTH = regression_samples(np.random.default_rng(0), 2, 60, 0.6)
LINE = Problem(lambda u: A[:, 0] * u - Y, lambda v: A[:, 1] * v, [(-5, 5)] * 2)


@pytest.mark.parametrize("method", ["certified", "direct"])
def test_agrees_with_the_built_in_regression(method):
    ours, built_in = (
        minimize(LINE, threshold=0.1, method=method),
        fit_linear(A, Y, threshold=0.1, bounds=LINE.bounds),
    )
    assert ours.certificate.certified == (method == "certified")
    assert ours.certificate.cost == pytest.approx(built_in.certificate.cost, abs=0.01)


@pytest.mark.parametrize(("norm", "order"), [("l1", 1), ("l2", 2), ("max", np.inf)])
def test_vector_residuals_under_each_norm(norm, order):
    """A scan that turned, and moved along x."""
    random = np.random.default_rng(1)
    x, y = random.uniform(-5, 5, (2, 40))

    def h(angle):
        return np.cos(angle) * x - np.sin(angle) * y, np.sin(angle) * x + np.cos(angle) * y

    seen = np.array(h(2.0)) + [[1.5], [0]] + random.normal(0, 0.02, (2, 40))
    seen[:, :25], seen[0, 0] = random.uniform(-5, 5, (2, 25)), np.nan
    problem = Problem(
        h, lambda shift: (shift - seen[0], -seen[1]), [(-np.pi, np.pi), (-3, 3)], norm
    )
    check_bounds(problem, boxes=20)
    result = minimize(problem, threshold=0.2, time_limit=None)

    def loss(v):
        return np.fmin(np.linalg.norm(np.add(h(v[0]), problem.g(v[1])), order, axis=0), 0.2).sum()

    assert result.certificate.certified
    assert result.x == pytest.approx([2, 1.5], abs=0.02)
    assert result.certificate.cost == pytest.approx(loss(result.x))
    assert result.certificate.lower_bound <= min(
        map(loss, result.x + random.normal(0, 1e-3, (500, 2)))
    )


def test_ranges_of_ones_own():
    data = np.r_[np.full(10, 0.5), np.linspace(-1, 1, 10)]
    problem = Problem(lambda u: np.tanh(u) - data, lambda: 0.0, [(-3, 3)])
    with pytest.raises(InputError, match="tanh; give h_range"):
        minimize(problem, threshold=0.05)
    ranged = replace(problem, h_range=lambda u: Interval(np.tanh(u.low), np.tanh(u.high)) - data)
    check_bounds(ranged)
    result = minimize(ranged, threshold=0.05)
    assert (result.certificate.certified, np.tanh(result.x[0])) == (
        True,
        pytest.approx(0.5, abs=1e-3),
    )


def test_a_wrong_range_is_caught():
    with pytest.raises(InputError, match="g leaves its range"):
        check_bounds(replace(LINE, g_range=lambda v: 0.99 * A[:, 1] * v))


def test_bad_problems_and_a_time_limit():
    with pytest.raises(InputError, match="must agree"):
        minimize(replace(LINE, g=lambda v: (v, v)), threshold=1)
    with pytest.raises(InputError, match="norm"):
        minimize(replace(LINE, norm="l3"), threshold=1)
    assert not minimize(LINE, threshold=1e-3, time_limit=0).certificate.certified
