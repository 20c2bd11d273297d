"""The window's solver, on exact and on noisy sightings of known steps."""

import numpy as np
import pytest
from helpers import assert_close

from gtm_core.geometry import exp, inverse, log
from gtm_core.pipelines.motion.calibration import SIZE, Calibration
from gtm_core.pipelines.motion.factors import Factor
from gtm_core.pipelines.visual.bundle import Link, solve
from gtm_core.pipelines.visual.sightings import INLIER, SIGHTING

FOCAL, NOISE, COUNT = 500.0, 0.3, 150
STEPS = [exp(np.array([0.02, 0, -0.3, 0.004, 0.05, -0.003]) * size) for size in (1, 1.5, 0.7)]


def links(seed=None, depth=True):
    """Exact if there is no seed. They start some way from the truth."""
    points = np.random.default_rng(0).uniform((-3, -2, 3), (3, 1, 9), (COUNT, 3))
    random, result = np.random.default_rng(seed), []
    for index, step in enumerate(STEPS):
        later, seen = points @ step[:3, :3].T + step[:3, 3], np.zeros(COUNT, SIGHTING)
        seen["landmark"], seen["say"] = np.arange(COUNT), 1
        seen["start"], seen["end"] = (each[:, :2] / each[:, 2:] for each in (points, later))
        seen["sharpness"] = np.array([1, 0, 1]) * FOCAL / NOISE
        seen["prior"] = seen["nearness"] = 0.17
        seen["prior_deviation"] = 2
        seen["measured"] = 1 / np.column_stack([points[:, 2], later[:, 2]])
        seen["trust"] = depth / 0.005
        if seed is not None:
            seen["end"] += random.normal(0, NOISE / FOCAL, (COUNT, 2))
            seen["measured"] += random.normal(0, 0.005, (COUNT, 2))
        result.append(Link(exp(np.full(6, 3e-4 * (index + 1))) @ step, seen))
        points = later
    return result


def solved(window):
    prior = Calibration.unknown()
    solve(window, prior, prior.mean, 12, widest=64)
    return solve(window, prior, solve(window, prior, prior.mean, 6).calibration.mean, 6)


def test_exact_sightings_give_the_exact_steps():
    window = links()
    mean = solved(window).calibration.mean
    for link, step in zip(window, STEPS, strict=True):
        assert_close(link.metric(mean), inverse(step), 1e-3, 0.005)


def test_shared_landmarks_carry_one_measured_length_to_every_step():
    window = links(depth=False)
    tape = Factor.of(inverse(STEPS[0]), [0, 1, 2], np.full(3, 0.03), np.zeros((6, SIZE)))
    window[0].factors.append(tape)
    for link in window:
        link.T_end_start[:3, 3] *= 0.8
    solution = solved(window)
    assert_close(window[-1].metric(solution.calibration.mean), inverse(STEPS[-1]), 0.002, 0.01)
    assert solution.calibration.scale_std == pytest.approx(0.1, rel=0.2)


def test_with_no_measured_length_the_scale_stays_open():
    solution = solved(links(depth=False))
    assert not solution.calibration.knows_scale
    assert np.sqrt(solution.covariance[2, 2]) > 0.8 * np.linalg.norm(STEPS[-1][:3, 3])


def test_wrong_matches_are_found_and_do_no_harm():
    window = links(0)
    window[-1].sightings["end"][:40] += np.array([0.02, 0.03])
    mean = solved(window).calibration.mean
    assert_close(window[-1].metric(mean), inverse(STEPS[-1]), 0.004, 0.04)
    inliers = window[-1].sightings["error"] < INLIER
    assert not inliers[:40].any()
    assert inliers[40:].mean() > 0.95


def test_the_covariance_matches_the_scatter():
    squares = []
    for seed in range(60):
        window = links(seed)
        solution = solved(window)
        error = log(STEPS[-1] @ window[-1].metric(solution.calibration.mean))
        squares.append(error @ np.linalg.solve(solution.covariance, error))
    assert 3 < np.mean(squares) < 8  # six degrees of freedom
