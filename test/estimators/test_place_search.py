"""The search in a distance pyramid, against a plain implementation of its loss."""

import math
import threading
from concurrent.futures import CancelledError

import numpy as np
import pytest
from scipy.ndimage import distance_transform_edt, map_coordinates

from gtm_core.estimators.distance_pyramid import (
    TOP_LEVEL,
    bound_block,
    bound_small_box,
    build_pyramid,
    index_points,
)
from gtm_core.estimators.place_search import TOLERANCE, search_places
from gtm_core.runtime.cancellation import run_until

SAME_PLACE, MARGIN, CEILING = np.array([10, 10, 0.25]), 0.1, 0.4


def losses(pyramid, points, layers, poses):
    """For each of the poses. `points` is 2 x N."""
    x, y, yaw = np.atleast_2d(poses).T[..., None]
    u = x + np.cos(yaw) * points[0] - np.sin(yaw) * points[1]
    v = y + np.sin(yaw) * points[0] + np.cos(yaw) * points[1]
    _, rows, columns = pyramid.distances.shape
    p, q = u.clip(0, columns - 1), v.clip(0, rows - 1)
    table = pyramid.distances / pyramid.scales[0]
    inside = map_coordinates(table, np.broadcast_arrays(layers, q, p), order=1, mode="nearest")
    return np.minimum(np.sqrt(inside**2 + (u - p) ** 2 + (v - q) ** 2), pyramid.threshold).sum(1)


def random_masks(random):
    size = random.integers(3, 150, 2)
    masks = [random.random(size) < 10 ** random.uniform(-3.5, -1) for _ in range(2)]
    for mask in masks:
        mask[tuple(random.integers(size))] = True
    return masks


def random_boxes(seed):
    """With few points, so that no error averages out. Many of them fall outside the map."""
    random = np.random.default_rng(seed)
    for _ in range(25):
        pyramid = build_pyramid(random_masks(random), random.uniform(0.5, 20))
        for _ in range(80):
            count = random.choice([1, 1, 3])
            points = random.normal(0, 10 ** random.uniform(0, 2.5), (2, count))
            headings = random.uniform(-math.pi, math.pi), 10 ** random.uniform(-3.5, -0.2)
            shares = random.uniform(-0.5, 1.5, (16, 3)).clip(0, 1)  # often on a face or a corner
            yield random, pyramid, points, random.integers(2, size=count), *headings, shares


def test_the_table_is_the_distance_to_within_its_rounding():
    masks = random_masks(np.random.default_rng(0))
    pyramid = build_pyramid(masks, 4.0)
    exact = np.array([distance_transform_edt(~mask) for mask in masks]).clip(max=8)
    assert np.abs(pyramid.distances / pyramid.scales[0] - exact).max() < 1 / 31


@pytest.mark.parametrize("seed", range(3))
def test_no_pose_costs_less_than_the_bound_of_its_block(seed):
    telling = 0
    for random, pyramid, points, layers, yaw, half_yaw, shares in random_boxes(seed):
        level, corner = int(random.integers(TOP_LEVEL + 1)), random.uniform(-1, 3, 2)
        x, y = random.integers(np.array(pyramid.distances.shape[:0:-1]) // 2**level + 1)
        offsets, slacks, sums = np.empty(3, np.int32), np.empty(3, np.uint8), np.empty(16, "u2")
        count = index_points(pyramid, level, points, layers, corner, yaw, half_yaw, offsets, slacks)
        bound_block(pyramid, level, offsets[:count], slacks[:count], x, y, sums)

        boxes = np.array([(x + column, y + row) for row, column in np.ndindex(4, 4)])
        positions = corner + (boxes + shares[:, :2]) * 2**level
        poses = np.column_stack([positions, yaw + half_yaw * (2 * shares[:, 2] - 1)])
        bounds = sums / pyramid.scales[level]
        assert (bounds <= losses(pyramid, points, layers, poses)).all()
        telling += np.count_nonzero((bounds > 0) & (bounds < 0.9 * pyramid.threshold))
    assert telling > 2000


def test_no_pose_costs_less_than_the_bound_of_its_small_box():
    for random, pyramid, points, layers, yaw, half_yaw, shares in random_boxes(3):
        width = 2.0 ** -random.integers(1, 6)
        centre = *random.uniform(0, pyramid.distances.shape[:0:-1]), yaw
        scratch = np.empty((5, len(layers)))
        bound, loss = bound_small_box(pyramid, points, layers, centre, width, half_yaw, scratch)
        poses = centre + (shares - 0.5) * (width, width, 2 * half_yaw)
        assert bound <= losses(pyramid, points, layers, poses).min() + 1e-12
        assert loss == pytest.approx(losses(pyramid, points, layers, centre)[0], abs=1e-9)


def near_twins(seed):
    """A shape and a damaged copy of it, so that the margin is near its limit. And their poses."""
    random = np.random.default_rng(seed)
    starts, ends = random.uniform(-30, 30, (2, 6, 1, 2))
    shape = (starts + np.linspace(0, 1, 60)[:, None] * (ends - starts)).reshape(-1, 2)
    mask, poses = np.zeros((140, 240), bool), []
    for x, kept in (60, 360), (180, random.integers(240, 360)):
        yaw = random.uniform(-math.pi, math.pi)
        placed = np.rint((shape[:kept] @ [1, 1j]) * np.exp(1j * yaw) + x + 70j)
        mask[placed.imag.astype(int), placed.real.astype(int)] = True
        poses.append((x, 70, yaw))
    return build_pyramid([mask], 4.0), shape[::6] + random.normal(0, 0.4, (60, 2)), np.array(poses)


def search(pyramid, points, max_steps=1e6):
    domain, layers = np.array([[0, 240], [0, 140], [-math.pi, math.pi]]), np.zeros(len(points), int)
    return search_places(pyramid, points, layers, domain, SAME_PLACE, CEILING, MARGIN, max_steps)


def test_its_claims_hold_at_both_of_two_near_twins():
    random, unique = np.random.default_rng(0), 0
    for seed in range(30):
        pyramid, points, twins = near_twins(seed)
        places = search(pyramid, points)
        poses = np.vstack([each + random.normal(0, (0.4, 0.4, 0.01), (500, 3)) for each in twins])
        poses = np.vstack([places.best, poses])
        costs = losses(pyramid, points.T, 0, poses) / (len(points) * pyramid.threshold)
        elsewhere = np.abs(poses[:, 0] - places.best[0]) > SAME_PLACE[0]
        assert (places.finished, places.cost) == (True, pytest.approx(costs[0]))
        assert places.cost - TOLERANCE <= places.lower_bound <= costs.min()
        assert not places.margin or costs[elsewhere].min() >= places.cost + places.margin
        assert places.margin >= MARGIN or places.second_best is not None
        unique += places.margin >= MARGIN
    assert 5 < unique < 25


def test_a_search_that_runs_out_of_steps_claims_nothing():
    pyramid, points, _ = near_twins(0)
    places = search(pyramid, points[:, ::-1], max_steps=10)
    assert (places.finished, places.margin) == (False, 0)


def test_a_search_can_be_cancelled():
    (pyramid, points, _), cancelled = near_twins(0), threading.Event()
    assert run_until(cancelled, lambda: search(pyramid, points)).finished
    cancelled.set()
    with pytest.raises(CancelledError):
        run_until(cancelled, lambda: search(pyramid, points))
