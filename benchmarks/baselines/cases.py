"""The paper's four simulations as search problems, each with its measure of error."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gtm_core.estimators.linear import linear_problem
from gtm_core.estimators.planar_problem import planar_problem, planar_terms
from gtm_core.estimators.rigid_problem import rigid_problem, rigid_terms
from gtm_core.estimators.rotation_problem import rotation_problem
from gtm_core.geometry import Array, rotation_angle, rotation_from_vector
from gtm_core.scene import simulations

LINEAR, PLANAR, TRANSLATION, ROTATION = range(4)
_METHODS = "certified", "direct"


@dataclass(frozen=True)
class Case:
    kind: int
    enclosed: Any
    separable: Any
    threshold: float
    error: Callable[[Array], float]
    from_separable: Callable[[Array], Array] = np.copy


def regression(
    random: np.random.Generator, outliers: float, threshold: float, size: int = 3
) -> Case:
    a, y, truth = simulations.regression_samples(random, size, 500, outliers)
    forms = (linear_problem(a, y, np.array([(-10.0, 10.0)] * size), method) for method in _METHODS)
    return Case(LINEAR, *forms, threshold, lambda v: float(np.linalg.norm(v - truth)))


def planar(random: np.random.Generator, outliers: float, threshold: float) -> Case:
    source, target, motion = simulations.planar_matches(random, 2000, outliers)
    terms = planar_terms(np.array([*source.T, *target.T]), np.eye(3))
    yaw, heading = np.arctan2(motion[0, 2], motion[0, 0]), np.arctan2(motion[0, 3], motion[2, 3])

    def error(v: Array) -> float:
        offsets = np.array([v[0] - v[1] - yaw + heading, v[1] - heading])
        return float(np.degrees(np.abs((offsets + np.pi / 2) % np.pi - np.pi / 2).max()))

    forms = (planar_problem(terms, method) for method in _METHODS)
    return Case(PLANAR, *forms, threshold, error, lambda v: np.array([v[0] + v[1], v[1]]))


def translation(random: np.random.Generator, outliers: float, threshold: float) -> Case:
    source, target, motion = simulations.rigid_matches(random, 1000, outliers)
    terms = rigid_terms(source, target, threshold, "normalised")
    truth = motion[:3, :3].T @ motion[:3, 3]
    forms = (rigid_problem(terms, method) for method in _METHODS)
    return Case(TRANSLATION, *forms, threshold, lambda v: float(np.linalg.norm(v - truth)))


def rotation(random: np.random.Generator, outliers: float, threshold: float) -> Case:
    truth = np.zeros((3, 3))
    while truth[2, 2] < np.cos(np.radians(70)):  # the separable form reaches no farther
        source, target, truth, _ = simulations.rotation_matches(random, 200, outliers)
    radius = np.hypot(*np.vstack([source, target]).T).max()
    terms = np.array([*source.T, *target.T]) / radius

    def error(v: Array) -> float:
        roll, length = rotation_from_vector((0, 0, v[0] / 2)), np.hypot(v[1], v[2]) + 1e-30
        pan = np.array([-v[2], v[1], 0]) * 2 * np.arctan(length * np.sqrt(v[3])) / length
        return float(np.degrees(rotation_angle(truth.T @ roll @ rotation_from_vector(pan) @ roll)))

    def from_separable(v: Array) -> Array:
        half = v[1:3] / (1 + np.sqrt(1 + v[3] * v[1:3] @ v[1:3]))
        return np.array([v[0], *rotation_from_vector((0, 0, v[0] / 2))[:2, :2] @ half, v[3]])

    forms = (rotation_problem(terms, None, method) for method in _METHODS)
    return Case(ROTATION, *forms, threshold / radius, error, from_separable)
