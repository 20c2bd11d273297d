from dataclasses import replace

import numpy as np
import pytest

from gtm_core.pipelines.mapping.pose_graph import HUBER_SIGMAS, Constraint, PoseGraph, between


def noisy_graph(count=60, closures=((0, 50), (4, 55), (8, 59), (20, 40))):
    """A circle and a bit, with covariances that are neither diagonal nor alike."""
    random, angles = np.random.default_rng(0), np.linspace(0, 2.4 * np.pi, count)
    truth = np.column_stack([9 * np.sin(angles), -9 * np.cos(angles), angles])

    def measured(first, second):
        root = np.diag([0.05, 0.03, 0.02]) @ (np.eye(3) + random.normal(0, 0.3, (3, 3)))
        pose = between(truth[first], truth[second]) + root @ random.normal(size=3)
        return Constraint(first, second, pose, root @ root.T)

    graph = PoseGraph(truth[:1])
    for index in range(1, count):
        graph = graph.extended(measured(index - 1, index))
    return graph.with_constraints(*(measured(*pair) for pair in closures))


def in_gtsam(graph):
    gtsam = pytest.importorskip("gtsam")
    noise, factors, values = gtsam.noiseModel, gtsam.NonlinearFactorGraph(), gtsam.Values()
    factors.add(
        gtsam.PriorFactorPose2(0, gtsam.Pose2(*graph.poses[0]), noise.Isotropic.Sigma(3, 1e-6))
    )
    for each in graph.constraints:
        huber = noise.mEstimator.Huber.Create(HUBER_SIGMAS)
        model = noise.Robust.Create(huber, noise.Gaussian.Covariance(each.covariance))
        factors.add(
            gtsam.BetweenFactorPose2(each.first, each.second, gtsam.Pose2(*each.pose), model)
        )
    for index, pose in enumerate(graph.poses):
        values.insert(index, gtsam.Pose2(*pose))
    return gtsam, factors, values


def optimum(gtsam, factors, values):
    options = gtsam.LevenbergMarquardtParams()
    options.setRelativeErrorTol(1e-12)
    options.setAbsoluteErrorTol(1e-12)
    return gtsam.LevenbergMarquardtOptimizer(factors, values, options).optimize()


def test_the_optimum_is_gtsams():
    graph = noisy_graph()
    gtsam, factors, values = in_gtsam(graph)
    expected = gtsam.utilities.extractPose2(optimum(gtsam, factors, values))
    assert np.abs(between(expected, graph.poses)).max() > 0.3
    assert np.abs(between(expected, graph.optimised(1e-6).poses)).max() < 0.003


def test_with_an_outlier_the_loss_is_gtsams():
    """Between two closures that disagree Huber's loss is nearly flat, and convergence is slow."""
    graph = noisy_graph()
    last = graph.constraints[-1]
    graph = graph.with_constraints(replace(last, pose=last.pose + (1, 0, 0)))
    gtsam, factors, start = in_gtsam(graph)
    for _ in range(20):
        graph = graph.optimised(1e-6)
    ours = in_gtsam(graph)[2]
    assert factors.error(ours) == pytest.approx(
        factors.error(optimum(gtsam, factors, start)), rel=1e-3
    )


def test_the_drift_along_a_chain_is_gtsams_marginal():
    graph = noisy_graph(closures=())
    gtsam, factors, values = in_gtsam(graph)
    turn = np.eye(3)
    turn[:2, :2] = values.atPose2(40).rotation().matrix()
    expected = turn @ gtsam.Marginals(factors, values).marginalCovariance(40) @ turn.T
    assert graph.drift(40)[0][0] == pytest.approx(expected, rel=1e-4, abs=1e-8)


def test_a_closure_shortens_the_way_and_can_be_removed():
    graph, chain = noisy_graph(), noisy_graph(closures=())
    assert graph.drift(50)[0][0].trace() < chain.drift(50)[0][0].trace() / 100
    opened = graph.optimised().without(*graph.constraints[59:]).optimised(1e-6)
    assert np.abs(between(opened.poses, chain.poses)).max() < 1e-4
