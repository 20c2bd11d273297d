"""RANSAC in place of the branch-and-bound, for the ablations of the scan pipelines.

Each class is called like `search`, and minimises the same truncated loss over the same
domain. It reports its best cost as the lower bound, as a program that trusts RANSAC would.
"""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np

from gtm_core.estimators.distance_field import DistanceField
from gtm_core.estimators.distance_pyramid import DistancePyramid
from gtm_core.estimators.field_problem import field_problem, field_residuals
from gtm_core.estimators.place_search import Places
from gtm_core.geometry import Array
from gtm_core.runtime.jit import jit
from gtm_core.search.engine import Certificate, Limits, search
from gtm_core.search.problem import EnclosedProblem

_DRAWS_PER_PAIR = 10  # of wall cells, for each pair of scan points
_MAX_REJECTIONS = 300


@contextmanager
def in_place_of_search(
    replacement: Callable[..., Any], original: Callable[..., Any] = search
) -> Iterator[None]:
    """In every module of the product that has imported the original."""
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name.startswith("gtm_core.") and vars(module).get(original.__name__) is original:
                stack.enter_context(patch.object(module, original.__name__, replacement))
        yield


class GridRansac:
    """Two scan points are laid on two wall cells that are as far apart."""

    def __init__(self, hypotheses: int, seed: int) -> None:
        self._hypotheses, self._random = hypotheses, np.random.default_rng(seed)

    def __call__(
        self,
        problem: EnclosedProblem,
        threshold: float,
        limits: Limits,
        ceiling: float = math.inf,
        parts: list[Array] | None = None,
    ) -> tuple[Array, Certificate]:
        cell, boxes = problem.terms[-1, 0], np.array(parts or [problem.domain])
        walls = np.column_stack(np.nonzero(problem.table[0] == 0)[::-1]) * cell
        hull = np.column_stack([boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)])
        count = int(min(self._hypotheses, limits.nodes))
        poses = _draw_poses(problem.terms, walls, hull, count, self._random)
        poses = poses[_inside(poses, boxes)]
        best, cost = _best_pose(problem.terms, problem.table, poses, threshold, float(ceiling))
        return best, Certificate(cost, cost, True, count, 0.0)


class PlaceRansac:
    """As `GridRansac`, in place of `search_places`. It takes the places that it drew for all."""

    def __init__(self, hypotheses: int, seed: int) -> None:
        self._hypotheses, self._random = hypotheses, np.random.default_rng(seed)
        self._field_of: tuple[DistancePyramid, DistanceField, Array] | None = None

    def __call__(
        self,
        pyramid: DistancePyramid,
        points: Array,
        layers: Array,
        domain: Array,
        same_place: Array,
        ceiling: float,
        margin: float,
        max_steps: float,
    ) -> Places:
        if self._field_of is None or self._field_of[0] is not pyramid:
            table = (pyramid.distances / pyramid.scales[0]).astype(np.float32)
            walls = np.argwhere(table[0] == 0)[:, ::-1].astype(float)
            self._field_of = pyramid, DistanceField(table, np.zeros(2), 1.0), walls
        _, field, walls = self._field_of
        terms, threshold = field_problem(field, points, domain, layers).terms, pyramid.threshold
        largest = threshold * np.count_nonzero(layers == 0)
        poses = _draw_poses(terms, walls, domain, self._hypotheses, self._random)
        poses = poses[_inside(poses, domain[None])]
        best, cost = _best_pose(terms, field.table, poses, threshold, ceiling * largest)
        if cost >= ceiling * largest:
            return Places(None, ceiling, ceiling, None, 0.0, True, int(max_steps) // 5, 0.0)
        offsets = poses - best
        offsets[:, 2] = (offsets[:, 2] + math.pi) % (2 * math.pi) - math.pi
        others, limit = poses[(np.abs(offsets) > same_place).any(axis=1)], cost + margin * largest
        second, rival = _best_pose(terms, field.table, others, threshold, 1.001 * limit)
        cost, lead = cost / largest, (rival - cost) / largest
        return Places(best, cost, cost, second if rival < limit else None, lead, True, 0, 0.0)


class CloudRansac:
    """Minimal samples of correspondences: three for the translation, and two with gravity."""

    def __init__(self, samples: int, seed: int) -> None:
        self._samples, self._random = samples, np.random.default_rng(seed)

    def __call__(
        self,
        problem: EnclosedProblem,
        threshold: float,
        limits: Limits,
        ceiling: float = math.inf,
        parts: list[Array] | None = None,
    ) -> tuple[Array, Certificate]:
        terms = problem.terms
        rows = terms.T[self._random.integers(terms.shape[1], size=(3, self._samples))]
        if len(problem.domain) == 4:
            models = _yaw_and_translation(*rows[:2], threshold)
        else:
            models = _trilaterate(*rows)
        models = models[_inside(models, np.array(parts or [problem.domain]))]
        best, cost = _best_model(terms, models, threshold, float(ceiling))
        return best, Certificate(cost, cost, True, self._samples, 0.0)


def _inside(models: Array, boxes: Array) -> Array:
    within = (models[:, None] >= boxes[..., 0]) & (models[:, None] <= boxes[..., 1])
    return within.all(axis=2).any(axis=1)


def _yaw_and_translation(first: Array, second: Array, threshold: float) -> Array:
    """A row has the source's x and y, the target's, and the difference in z."""
    to_complex = np.array([1, 1j])
    source, target = ((second - first)[:, at : at + 2] @ to_complex for at in (0, 2))
    rigid = np.hypot(abs(source) - abs(target), (second - first)[:, 4]) < 2 * threshold
    yaw, middle = np.angle(target * source.conj()), (first + second) / 2
    moved = middle[:, 2:4] @ to_complex - np.exp(1j * yaw) * (middle[:, :2] @ to_complex)
    return np.column_stack([yaw, moved.real, moved.imag, middle[:, 4]])[rigid]


def _trilaterate(first: Array, second: Array, third: Array) -> Array:
    """The two points where three spheres meet. A row has the negated centre, and the radius²."""
    u, v = first[:, :3] - second[:, :3], first[:, :3] - third[:, :3]
    normal = np.cross(u, v)
    area = (normal**2).sum(axis=1, keepdims=True) + 1e-30
    along_u = ((u**2).sum(axis=1) + first[:, 3] - second[:, 3])[:, None]
    along_v = ((v**2).sum(axis=1) + first[:, 3] - third[:, 3])[:, None]
    foot = (along_u * np.cross(v, normal) + along_v * np.cross(normal, u)) / (2 * area)
    height = np.sqrt(np.maximum(first[:, [3]] - (foot**2).sum(axis=1, keepdims=True), 0) / area)
    return np.vstack([foot + sign * height * normal - first[:, :3] for sign in (1, -1)])


@jit
def _best_model(t: Array, models: Array, threshold: float, ceiling: float) -> tuple[Array, float]:
    best = np.zeros(models.shape[1])
    for m in models:
        cosine, sine, cost = math.cos(m[0]), math.sin(m[0]), 0.0
        for i in range(t.shape[1]):
            if len(m) == 4:
                x = cosine * t[0, i] - sine * t[1, i] + m[1] - t[2, i]
                y = sine * t[0, i] + cosine * t[1, i] + m[2] - t[3, i]
                residual = math.sqrt(x * x + y * y + (m[3] - t[4, i]) ** 2)
            else:
                square = (t[0, i] + m[0]) ** 2 + (t[1, i] + m[1]) ** 2 + (t[2, i] + m[2]) ** 2
                residual = abs(square - t[3, i]) * t[4, i]
            cost += min(residual, threshold)
        if cost < ceiling:
            best, ceiling = m, cost
    return best, ceiling


@jit
def _draw_poses(
    terms: Array, walls: Array, box: Array, count: int, random: np.random.Generator
) -> Array:
    centre, half = (box[:, 0] + box[:, 1]) / 2, (box[:, 1] - box[:, 0]) / 2
    on_walls, cell = np.flatnonzero(terms[3] == 0), terms[-1, 0]
    poses, found = np.empty((count, 3)), 0
    for _ in range(count // _DRAWS_PER_PAIR):
        i, j = (
            on_walls[random.integers(0, len(on_walls))],
            on_walls[random.integers(0, len(on_walls))],
        )
        dx, dy = terms[0, j] - terms[0, i], terms[1, j] - terms[1, i]
        firsts = _within_window(walls, terms[0, i], terms[1, i], centre, half)
        seconds = _within_window(walls, terms[0, j], terms[1, j], centre, half)
        length = math.sqrt(dx * dx + dy * dy)
        if i == j or not len(firsts) or not len(seconds):
            continue
        for _ in range(_DRAWS_PER_PAIR):
            a = int(random.random() * len(firsts))
            for _ in range(_MAX_REJECTIONS):
                b = int(random.random() * len(seconds))
                u, v = seconds[b, 0] - firsts[a, 0], seconds[b, 1] - firsts[a, 1]
                if abs(math.sqrt(u * u + v * v) - length) < cell:
                    yaw = math.atan2(dx * v - dy * u, dx * u + dy * v)
                    cosine, sine = math.cos(yaw), math.sin(yaw)
                    poses[found, 0] = firsts[a, 0] - cosine * terms[0, i] + sine * terms[1, i]
                    poses[found, 1] = firsts[a, 1] - sine * terms[0, i] - cosine * terms[1, i]
                    poses[found, 2] = (yaw - box[2, 0]) % (2 * math.pi) + box[2, 0]
                    found += 1
                    break
    return poses[:found]


@jit
def _within_window(walls: Array, x: float, y: float, centre: Array, half: Array) -> Array:
    """The wall cells that a scan point may fall on."""
    if half[2] >= 3 and 4 * half[0] * half[1] > 100:  # a whole map, of which little would be cut
        return walls
    cosine, sine = math.cos(centre[2]), math.sin(centre[2])
    u, v = centre[0] + cosine * x - sine * y, centre[1] + sine * x + cosine * y
    arc, near, count = math.hypot(x, y) * min(half[2], 2), np.empty_like(walls), 0
    for k in range(len(walls)):
        near[count, 0], near[count, 1] = walls[k, 0], walls[k, 1]
        count += abs(walls[k, 0] - u) < half[0] + arc and abs(walls[k, 1] - v) < half[1] + arc
    return near[:count]


@jit
def _best_pose(
    terms: Array, table: Array, poses: Array, threshold: float, ceiling: float
) -> tuple[Array, float]:
    """Drops a pose as soon as its running cost passes the best so far."""
    best, cell = np.zeros(3), terms[-1, 0]
    for pose in poses:
        cosine, sine, cost = math.cos(pose[2]), math.sin(pose[2]), 0.0
        for i in range(terms.shape[1]):
            x = round((cosine * terms[0, i] - sine * terms[1, i] + pose[0]) / cell)
            y = round((sine * terms[0, i] + cosine * terms[1, i] + pose[1]) / cell)
            on_grid = 0 <= x < table.shape[2] and 0 <= y < table.shape[1]
            cost += min(table[int(terms[3, i]), y, x], threshold) if on_grid else threshold
            if cost >= ceiling:
                break
        else:  # the nearest cells pass it, so the interpolated loss decides
            cost = np.minimum(field_residuals(terms, table, pose), threshold).sum()
            if cost < ceiling:
                best, ceiling = pose, cost
    return best, ceiling
