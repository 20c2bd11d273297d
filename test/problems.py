"""Seeded search problems of every kind, each with its residual written out independently."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
import scipy.optimize
from scipy.ndimage import distance_transform_edt, map_coordinates

from benchmarks.baselines import sampling
from gtm_core.estimators.distance_field import DistanceField
from gtm_core.estimators.field_problem import field_problem
from gtm_core.estimators.gravity_aligned_problem import gravity_aligned_problem, separable
from gtm_core.estimators.linear import linear_problem
from gtm_core.estimators.planar_problem import planar_problem, planar_terms
from gtm_core.estimators.rigid_problem import rigid_problem, rigid_terms
from gtm_core.estimators.rotation_problem import rotation_problem
from gtm_core.geometry import planar_pose, planar_transform, quaternion_from_rotation
from gtm_core.scene import simulations
from gtm_core.search.problem import compile_kernel


@numba.njit
def _call_pointer(kernel, *arguments):
    kernel(*arguments)


def call(kernel, *arguments):
    """Calls the kernel through its function pointer, as the search does."""
    _call_pointer(compile_kernel(kernel), *arguments)


def random_boxes(random, domain, optimum):
    """From the whole domain down to rounding, half of them around the optimum."""
    for _ in range(40):
        widths = domain[:, 1] - domain[:, 0]
        half = widths * 10 ** (
            random.uniform(-1.5, 0, len(widths)) - random.choice([0, 0.5, 1, 2, 3, 6, 13])
        )
        centre = (
            random.uniform(*domain.T)
            if random.random() < 0.5
            else optimum + half * random.uniform(-1, 1, len(widths))
        )
        low, high = np.maximum(centre - half, domain[:, 0]), np.minimum(centre + half, domain[:, 1])
        yield np.array([(low + high) / 2, (high - low) / 2])


def samples(random, box):
    offsets = random.uniform(-1, 1, (12, box.shape[1]))
    return box[0] + box[1] * np.vstack([offsets, np.sign(offsets), 0 * offsets[:1]])


class Case(NamedTuple):
    build: Callable  # the problem, by method
    residuals: Callable
    threshold: float
    truth: np.ndarray
    minimal: Callable = lambda: []  # the exact solutions of all minimal samples

    def loss(self, v):
        return np.minimum(self.residuals(v), self.threshold).sum()

    def best_known_cost(self, domain):
        """The lowest loss that Nelder-Mead reaches from the truth and the best minimal solution."""

        def loss(v):
            return self.loss(np.clip(v, *domain.T))

        best = min(self.minimal(), key=loss, default=self.truth)
        steps = np.vstack([np.zeros(len(best)), 0.3 * self.threshold * np.eye(len(best))])
        options = {"xatol": np.inf, "fatol": 1e-3 * self.threshold}
        return min(
            scipy.optimize.minimize(
                loss, v, method="Nelder-Mead", options=options | {"initial_simplex": v + steps}
            ).fun
            for v in (best, self.truth)
        )


def minimal_solutions(solver, terms, sample_size, size):
    def solutions():
        for picked in itertools.combinations(terms.T, sample_size):
            found = np.empty((3, size))
            yield from (v for v in found[: solver(np.array(picked), found)] if np.isfinite(v).all())

    return solutions


def planar(random, count):
    source, target, motion = simulations.planar_matches(random, count, random.uniform(0, 0.9))
    rays = [np.column_stack([points, np.ones(count)]) for points in (source, target)]

    def residuals(v, separable=False):
        yaw, heading = v[0] + separable * v[1], v[1]
        c, s = np.cos(yaw), np.sin(yaw)
        rotated = rays[0] @ np.array([[c, 0, s], [0, 1, 0], [-s, 0, c]]).T
        return np.abs(np.sum(rays[1] * np.cross([np.sin(heading), 0, np.cos(heading)], rotated), 1))

    terms = planar_terms(np.array([*source.T, *target.T]), np.eye(3))
    truth = np.array(
        [np.arctan2(motion[0, 2], motion[0, 0]), np.arctan(motion[0, 3] / motion[2, 3])]
    )
    pairs = minimal_solutions(sampling.solve_planar, terms, 2, 2)
    return Case(
        lambda method: planar_problem(terms, method),
        residuals,
        10 ** random.uniform(-3, -1),
        truth,
        lambda: (
            (v + [np.pi, np.pi / 2]) % [2 * np.pi, np.pi] - [np.pi, np.pi / 2] for v in pairs()
        ),
    )


def translation(random, count):
    source, target, motion = simulations.rigid_matches(random, count, random.uniform(0, 0.8))
    form, threshold = random.choice(["normalised", "printed"]), 10 ** random.uniform(-1, 0)

    def residuals(v, separable=False):
        ranges = np.linalg.norm(target, axis=1)
        printed = np.abs(np.linalg.norm(source + v, axis=1) ** 2 - ranges**2)
        return printed if form == "printed" else printed / (2 * np.maximum(ranges, threshold))

    terms = rigid_terms(source, target, threshold, form)
    truth = motion[:3, :3].T @ motion[:3, 3]
    triples = minimal_solutions(sampling.solve_translation, terms, 3, 3)
    return Case(lambda method: rigid_problem(terms, method), residuals, threshold, truth, triples)


def level(random, count):
    source, target, motion = simulations.rigid_matches(
        random, count, random.uniform(0, 0.8), level=True
    )
    threshold = 10 ** random.uniform(-1, 0)

    def residuals(v, separable=False):
        c, s = np.cos(v[0]), np.sin(v[0])
        return np.linalg.norm(source @ [[c, s, 0], [-s, c, 0], [0, 0, 1]] + v[1:] - target, axis=1)

    def pairs():
        for i, j in itertools.combinations(range(count), 2):
            p, q = (each[i, :2] @ [1, 1j] - each[j, :2] @ [1, 1j] for each in (source, target))
            yaw = np.angle(q / p)
            yield np.array([yaw, *target[i] - planar_transform(0, 0, yaw)[:3, :3] @ source[i]])

    forms = {"certified": (problem := gravity_aligned_problem(source, target, threshold))}
    forms["direct"] = separable(problem)
    truth = np.array([planar_pose(motion)[2], *motion[:3, 3]])
    return Case(forms.get, residuals, threshold, truth, pairs)


def rotation(random, count):
    source, target, true_rotation, focal = simulations.rotation_matches(
        random, count, random.uniform(0, 0.5)
    )
    source, target = (np.dot(points, [1, 1j]) / 1310 for points in (source, target))

    def dot(a, b):
        return (a * np.conj(b)).real

    def residuals(v, separable=False):
        s, k = v[1] + 1j * v[2], v[3]
        if separable:
            c, depth = np.sqrt(1 + k * abs(s) ** 2), 1 - k * dot(source, s)
            error = (
                target * np.exp(-1j * v[0]) - (c * source + (1 - (1 - depth) / (1 + c)) * s) / depth
            )
        else:
            z, w = source * np.exp(0.5j * v[0]), target * np.exp(-0.5j * v[0])
            a, b = np.sqrt(1 + k * abs(z) ** 2), np.sqrt(1 + k * abs(w) ** 2)
            error, depth = 2 * ((w * a - z * b) / (a + b) - s), 1
        return np.where(depth > 0, np.maximum(abs(error.real), abs(error.imag)), np.inf)

    terms = np.array([source.real, source.imag, target.real, target.imag])
    x, y, z, w = quaternion_from_rotation(true_rotation)
    shift = focal / 1310 / np.hypot(z, w)
    return Case(
        lambda method: rotation_problem(terms, None, method),
        residuals,
        10 ** random.uniform(-2.7, -1),
        np.array([2 * np.arctan2(z, w), shift * y, -shift * x, (1310 / focal) ** 2]),
        minimal_solutions(sampling.solve_rotation, terms, 2, 4),
    )


def regression(random, count):
    a, y, truth = simulations.regression_samples(random, 3, count, random.uniform(0, 0.8))
    domain = np.array([(-6.0, 6.0)] * 3)
    return Case(
        lambda method: linear_problem(a, y, domain, method),
        lambda v, separable=False: abs(a @ v - y),
        10 ** random.uniform(-2, 0),
        truth,
        lambda: (
            np.linalg.solve(a[[*i]], y[[*i]]) for i in itertools.combinations(range(count), 3)
        ),
    )


def field(random, count):
    """Has no separable form."""
    cell, mask = random.choice([0.03, 0.1]), random.random((50, 70)) < random.choice([0.002, 0.03])
    mask[20, 10:40] = True
    walls = np.argwhere(mask)[:, ::-1] * cell
    points = (walls[random.integers(len(walls), size=count)] - (1, 0.5)) @ [[0, -1], [1, 0]]
    points += random.normal(0, 1, points.shape) * random.choice([0.02, 1], (count, 1), p=[0.7, 0.3])
    table = (distance_transform_edt(~mask) * cell).astype(np.float32).astype(float)

    def residuals(v):
        positions = ((points @ [1, 1j]) * np.exp(1j * v[2]) + v[0] + 1j * v[1]) / cell
        cells = np.array([positions.imag, positions.real])
        inside = cells.clip(0, [[49], [69]])
        beyond = np.linalg.norm(cells - inside, axis=0) * cell
        return np.hypot(map_coordinates(table, inside, order=1, mode="nearest"), beyond)

    domain = np.array([(-1, 4), (-1, 3), (-np.pi, np.pi)])
    problem = field_problem(DistanceField.of([mask], np.zeros(2), cell), points, domain)
    truth = np.array([1, 0.5, np.pi / 2])
    return Case(lambda _: problem, residuals, random.uniform(0.1, 0.4), truth)


KINDS = {
    "regression": regression,
    "rotation": rotation,
    "planar": planar,
    "translation": translation,
    "level": level,
}
ENCLOSED = KINDS | {"field": field}
