import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from expressions import has_false_certificate

from gtm_core import InputError, Interval, Problem, check_bounds, fit_linear, minimize
from gtm_core.scene.simulations import regression_samples


def test_random_residuals_get_no_false_certificate():
    assert not [seed for seed in range(200) if has_false_certificate(seed)]


@pytest.mark.parametrize("own_range", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_a_residual_that_is_real_only_near_the_answer(seed, own_range):
    random = np.random.default_rng(seed)
    centre = random.uniform(1, 19)
    x = np.r_[centre + random.uniform(-0.45, 0.45, 30), random.uniform(0, 20, 30)]
    y = np.r_[0.2 + np.sqrt(0.25 - (x[:30] - centre) ** 2), random.uniform(-1, 1.5, 29), np.nan]
    problem = Problem(lambda b: b - y, lambda a: np.sqrt(0.25 - (x - a) ** 2), [(-1, 1), (0, 20)])
    if own_range:
        problem = replace(problem, h_range=lambda b: Interval(b.low - y, b.high - y))
    result = minimize(problem, threshold=0.03)
    assert (result.certificate.certified, result.reliable) == (True, True)
    assert result.x == pytest.approx([0.2, centre], abs=1e-3)


def test_a_traced_function_is_not_called_for_every_box():
    calls = []
    counted = replace(LINE, g=lambda v: calls.append(v) or LINE.g(v))
    traced, count = minimize(counted, threshold=0.1), len(calls)
    untraced = minimize(replace(counted, g=lambda v: A[:, 1] * _untraceable(v)), threshold=0.1)
    assert count < 30 < traced.certificate.nodes
    assert untraced.certificate.cost == pytest.approx(traced.certificate.cost, abs=0.002)


def _untraceable(v):
    return v if np.isscalar(v) else Interval(v.low, v.high)


def test_a_variable_that_changes_nothing_and_a_tie_are_not_reliable():
    assert not minimize(
        replace(LINE, g=lambda v: A[:, 1] * TRUTH[1] + 0 * v), threshold=0.1
    ).reliable
    twice = np.repeat([1.0, 2.0], 30)
    assert not minimize(Problem(lambda u: u - twice, lambda: 0, [(0, 3)]), threshold=0.01).reliable


def test_the_example():
    result = runpy.run_path(str(Path(__file__).parents[2] / "examples/circle.py"))["result"]
    assert result.x == pytest.approx([2.5, 1, -2], abs=0.02)
    assert (result.certificate.certified, result.reliable, result.inliers[:40].all()) == (True,) * 3


A, Y, TRUTH = regression_samples(np.random.default_rng(0), 2, 60, 0.6)
LINE = Problem(lambda u: A[:, 0] * u - Y, lambda v: A[:, 1] * v, [(-5, 5)] * 2)


@pytest.mark.parametrize("method", ["certified", "direct"])
def test_agrees_with_the_built_in_regression(method):
    ours = minimize(LINE, threshold=0.1, method=method)
    built_in = fit_linear(A, Y, threshold=0.1, bounds=LINE.bounds)
    assert ours.certificate.certified == (method == "certified")
    assert ours.certificate.cost == pytest.approx(built_in.certificate.cost, abs=0.01)


@pytest.mark.parametrize(("norm", "order"), [("l1", 1), ("l2", 2), ("max", np.inf)])
def test_vector_residuals_under_each_norm(norm, order):
    """A scan that rotated, and moved along x."""
    random = np.random.default_rng(1)
    x, y = random.uniform(-5, 5, (2, 40))

    def h(angle):
        return np.cos(angle) * x - np.sin(angle) * y, np.sin(angle) * x + np.cos(angle) * y

    observed = np.array(h(2.0)) + [[1.5], [0]] + random.normal(0, 0.02, (2, 40))
    observed[:, :25], observed[0, 0] = random.uniform(-5, 5, (2, 25)), np.nan
    problem = Problem(
        h, lambda shift: (shift - observed[0], -observed[1]), [(-np.pi, np.pi), (-3, 3)], norm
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


def test_user_supplied_ranges():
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
    a, y, _ = regression_samples(np.random.default_rng(0), 3, 500, 1.0)
    hard = Problem(lambda u: a[:, 0] * u - y, lambda v, w: a[:, 1] * v + a[:, 2] * w, [(-5, 5)] * 3)
    assert not minimize(hard, threshold=1e-3, time_limit=0).certificate.certified
