"""The bundle adjustment, on exact and on noisy observations of known steps."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_close

from gtm_core.geometry import exp, inverse, log, transform
from gtm_core.pipelines.frames import R_BASE_OPTICAL
from gtm_core.pipelines.motion.calibration import SIZE, WHEEL_RADIUS, Calibration
from gtm_core.pipelines.motion.factors import Factor
from gtm_core.pipelines.motion.odometry_delta import wheel_factor
from gtm_core.pipelines.visual.bundle_adjustment import Edge, solve
from gtm_core.pipelines.visual.observations import INLIER_SIGMAS, OBSERVATION

FOCAL, NOISE, COUNT = 500.0, 0.3, 150
STEPS = [exp(np.array([0.02, 0, -0.3, 0.004, 0.05, -0.003]) * size) for size in (1, 1.5, 0.7)]


def edges(seed=None, depth=True):
    """Exact if there is no seed. Their poses start slightly wrong."""
    points = np.random.default_rng(0).uniform((-3, -2, 3), (3, 1, 9), (COUNT, 3))
    random, result = np.random.default_rng(seed), []
    for index, step in enumerate(STEPS):
        later, observed = points @ step[:3, :3].T + step[:3, 3], np.zeros(COUNT, OBSERVATION)
        observed["landmark"], observed["weight"] = np.arange(COUNT), 1
        observed["start"], observed["end"] = (each[:, :2] / each[:, 2:] for each in (points, later))
        observed["sqrt_information"] = np.array([1, 0, 1]) * FOCAL / NOISE
        observed["prior"] = observed["inverse_depth"] = 0.17
        observed["prior_std"] = 2
        observed["measured"] = 1 / np.column_stack([points[:, 2], later[:, 2]])
        observed["measured_inverse_std"] = depth / 0.005
        if seed is not None:
            observed["end"] += random.normal(0, NOISE / FOCAL, (COUNT, 2))
            observed["measured"] += random.normal(0, 0.005, (COUNT, 2))
        result.append(Edge(exp(np.full(6, 3e-4 * (index + 1))) @ step, observed))
        points = later
    return result


def converge(window):
    prior = Calibration.unknown()
    solve(window, prior, prior.mean, 12, initial_widening=64)
    return solve(window, prior, solve(window, prior, prior.mean, 6).calibration.mean, 6)


def test_exact_observations_give_the_exact_steps():
    window = edges()
    mean = converge(window).calibration.mean
    for edge, step in zip(window, STEPS, strict=True):
        assert_close(edge.metric_motion(mean), inverse(step), 1e-3, 0.005)


def test_shared_landmarks_carry_one_measured_length_to_every_step():
    window = edges(depth=False)
    measured_length = Factor.of(inverse(STEPS[0]), [0, 1, 2], np.full(3, 0.03), np.zeros((6, SIZE)))
    window[0].factors.append(measured_length)
    for edge in window:
        edge.T_end_start[:3, 3] *= 0.8
    solution = converge(window)
    assert_close(
        window[-1].metric_motion(solution.calibration.mean), inverse(STEPS[-1]), 0.002, 0.01
    )
    assert solution.calibration.scale_std == pytest.approx(0.1, rel=0.2)


def test_with_no_measured_length_the_scale_stays_unobserved():
    solution = converge(edges(depth=False))
    assert not solution.calibration.knows_scale
    assert np.sqrt(solution.covariance[2, 2]) > 0.8 * np.linalg.norm(STEPS[-1][:3, 3])


def test_one_camera_learns_nothing_of_the_wheels_radius():
    window = edges(depth=False)
    for edge, step, slip in zip(window, STEPS, (1.06, 0.94, 1.03), strict=True):
        landmarks = edge.observations  # earlier steps have fixed the solver's unit
        landmarks["prior"], landmarks["prior_std"] = landmarks["measured"][:, 0], 0.01
        measured = transform(np.eye(3), slip * (R_BASE_OPTICAL @ inverse(step)[:3, 3]))
        factor = wheel_factor(measured, 1.0)
        forward = replace(factor, rows=factor.rows[:1])
        edge.factors.append(forward.for_sensor(transform(R_BASE_OPTICAL)))
    assert abs(converge(window).calibration.mean[WHEEL_RADIUS]) < 1e-3


def test_wrong_matches_are_found_and_do_no_harm():
    window = edges(0)
    window[-1].observations["end"][:40] += np.array([0.02, 0.03])
    mean = converge(window).calibration.mean
    assert_close(window[-1].metric_motion(mean), inverse(STEPS[-1]), 0.004, 0.04)
    inliers = window[-1].observations["error"] < INLIER_SIGMAS
    assert not inliers[:40].any()
    assert inliers[40:].mean() > 0.95


def test_the_covariance_matches_the_scatter():
    squares = []
    for seed in range(60):
        window = edges(seed)
        solution = converge(window)
        error = log(STEPS[-1] @ window[-1].metric_motion(solution.calibration.mean))
        squares.append(error @ np.linalg.solve(solution.covariance, error))
    assert 3 < np.mean(squares) < 8  # six degrees of freedom
