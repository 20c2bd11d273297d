"""Best-first branch-and-bound over the planar poses of a scan in a distance pyramid.

One pass finds the best pose, and then goes on around it to bound all other places. Lengths are in
cells, and costs are shares of the largest loss. The general engine bounds one box at a time, and is
over ten times slower on this problem.
"""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gtm_core.estimators.distance_pyramid import (
    MAX_POINTS,
    TOP_LEVEL,
    DistancePyramid,
    bound_block,
    bound_small_box,
    index_points,
)
from gtm_core.geometry import Array
from gtm_core.runtime.cancellation import check_cancelled
from gtm_core.runtime.jit import inlined, jit
from gtm_core.runtime.simd import BLOCK

TOLERANCE = 0.02
_NO_FIT_TOLERANCE = 0.07  # while no pose is below the ceiling, as the work rises steeply with it
_MAX_MARGIN = 0.2  # that is worth proving
_EXTRA_WORK = 0.1  # the share of the steps that is added, to widen a margin that suffices
_BATCH_STEPS = 2000  # under a millisecond
_MAX_NODES = 2_000_000  # of 20 bytes
_BUCKETS = 512  # of the priority queue, which sorts by lower bound
_YAW_STEP_BOXES = 0.83  # by which an interval of headings moves the mean point

# A node is a square of boxes that are still to be bounded, for two intervals of headings.
_NEXT, _LEVEL, _INTERVAL, _X, _Y = range(5)
_BUCKET, _SIZE, _FREE, _STEPS = range(4)
_COST = 3  # follows x, y and yaw


@dataclass(frozen=True)
class Places:
    best: Array | None  # x, y and yaw; None if no pose was found below the ceiling
    cost: float
    lower_bound: float  # of all poses
    second_best: Array | None  # a pose at another place, if one was found within the margin
    margin: float  # by which every other place is proven to cost more
    finished: bool  # whether the best pose, or that there is none, is proven
    steps: int
    seconds: float


class _Problem(NamedTuple):
    points: Array  # 2 x N
    layers: Array
    corner: Array  # the domain's least x, y and yaw
    extent: Array
    intervals: int  # of headings, in the root nodes
    largest_loss: float
    # What `index_points` wrote, by interval of any level. The count is -1 before it has run.
    offsets: Array
    slacks: Array
    counts: Array


def search_places(
    pyramid: DistancePyramid,
    points: Array,
    layers: Array,
    domain: Array,
    same_place: Array,
    ceiling: float,
    margin: float,
    max_steps: float,
) -> Places:
    """The points of layer 0 make the largest loss. `domain` has the ranges of x, y and yaw.

    Poses within `same_place` of the best one, in each variable, are no other place. With a `margin`
    of zero the other places are not bounded. A step bounds 16 boxes, or one below level 0.
    """
    started, search = time.perf_counter(), _Search(pyramid, points, layers, domain, max_steps)
    best, keep = np.array([0, 0, 0, ceiling]), ceiling + margin + TOLERANCE
    while True:
        tolerance = TOLERANCE if best[_COST] < ceiling else _NO_FIT_TOLERANCE
        finished = search.lower_bound >= best[_COST] - tolerance
        if finished or not search.advance(best, tolerance, keep):
            break
        keep = min(keep, best[_COST] + (_MAX_MARGIN if margin else 0) + TOLERANCE)
    cost, found = float(best[_COST]), best[_COST] < ceiling
    lower_bound = min(search.lower_bound, cost)

    second, others = np.array([0, 0, 0, keep]), 0.0
    if found and finished and margin:
        others = _bound_others(search, second, np.array([best[:3], same_place]), cost + margin)
    return Places(
        best=best[:3] if found else None,
        cost=cost,
        lower_bound=lower_bound,
        second_best=second[:3] if second[_COST] < min(cost + margin + TOLERANCE, keep) else None,
        margin=max(others - cost, 0.0),
        finished=bool(finished),
        steps=search.steps,
        seconds=time.perf_counter() - started,
    )


def _bound_others(search: "_Search", second: Array, excluded: Array, needed: float) -> float:
    """The least that a pose outside `excluded` can cost. It ends once the verdict is clear."""
    last_step = math.inf
    while search.steps < last_step and search.lower_bound < second[_COST] - TOLERANCE / 2:
        if second[_COST] < needed or not search.advance(
            second, TOLERANCE / 2, second[_COST], excluded
        ):
            break
        if search.lower_bound >= needed:
            last_step = min(last_step, (1 + _EXTRA_WORK) * search.steps)
    return min(search.lower_bound, float(second[_COST]))


class _Search:
    def __init__(
        self,
        pyramid: DistancePyramid,
        points: Array,
        layers: Array,
        domain: Array,
        max_steps: float,
    ) -> None:
        assert len(points) <= MAX_POINTS
        extent, top_width = domain[:, 1] - domain[:, 0], 2**TOP_LEVEL
        arc = extent[2] * np.hypot(*points.T).mean()
        intervals = max(round(arc / (2 * _YAW_STEP_BOXES * top_width)), 1)
        shape = intervals << TOP_LEVEL + 2, len(points)
        self._pyramid = pyramid
        self._problem = _Problem(
            np.ascontiguousarray(points.T, float),
            layers.astype(np.int32),
            domain[:, 0].copy(),
            extent,
            intervals,
            int(np.count_nonzero(layers == 0)) * pyramid.threshold,
            np.empty(shape, np.int32),
            np.empty(shape, np.uint8),
            np.full(shape[0], -1),
        )
        roots = np.indices((intervals, *(extent[:2] // (BLOCK * top_width) + 1).astype(int)))
        count = roots[0].size
        self._nodes = np.empty((count + 64 * _BATCH_STEPS, 5), np.int32)
        self._nodes[:count, _NEXT], self._nodes[:count, _LEVEL] = np.arange(count) - 1, TOP_LEVEL
        self._nodes[:count, _INTERVAL:] = roots.reshape(3, -1).T * (1, BLOCK, BLOCK)
        self._heads = np.full(_BUCKETS + 1, -1, np.int32)  # of a linked list per bucket
        self._heads[0] = count - 1
        self._state = np.array([0, count, -1, 0])
        self._max_steps = max_steps + 2 * count

    @property
    def steps(self) -> int:
        return int(self._state[_STEPS])

    @property
    def lower_bound(self) -> float:
        """Of the poses that are still queued."""
        return int(self._state[_BUCKET]) / _BUCKETS if self._state[_BUCKET] < _BUCKETS else math.inf

    def advance(
        self, incumbent: Array, tolerance: float, keep: float, excluded: Array | None = None
    ) -> bool:
        """Runs a batch, unless the budget is spent. Boxes that cost `keep` or more are dropped."""
        check_cancelled()
        size = self._state[_SIZE]
        if self.steps >= self._max_steps or size > _MAX_NODES:
            return False
        if size + 32 * _BATCH_STEPS > len(self._nodes):
            self._nodes.resize((len(self._nodes) * 3 // 2, 5), refcheck=False)
        queue = self._nodes, self._heads, self._state
        excluded = np.zeros((2, 3)) if excluded is None else excluded
        _advance(self._pyramid, self._problem, *queue, incumbent, tolerance, keep, excluded)
        return True


@jit
def _advance(
    pyramid: DistancePyramid,
    problem: _Problem,
    nodes: Array,
    heads: Array,
    state: Array,
    incumbent: Array,
    tolerance: float,
    keep: float,
    excluded: Array,
) -> None:
    """Expands the nodes of least bound, until none can beat the incumbent or the batch is done."""
    points, layers, corner, extent = problem.points, problem.layers, problem.corner, problem.extent
    sums, scratch = np.empty(BLOCK**2, np.uint16), np.empty((5, points.shape[1]))
    bucket, size, free, steps = state[_BUCKET], state[_SIZE], state[_FREE], 0
    per_loss = 1 / problem.largest_loss
    while steps < _BATCH_STEPS and bucket < min(incumbent[_COST] - tolerance, 1.0) * _BUCKETS:
        node = heads[bucket]
        if node < 0:
            bucket += 1
            continue
        level, parent = nodes[node, _LEVEL], nodes[node, _INTERVAL]
        x0, y0 = nodes[node, _X], nodes[node, _Y]
        heads[bucket], nodes[node, _NEXT], free = nodes[node, _NEXT], free, node

        # Above level 0 a child is 2 x 2 boxes, so that its own children make a block again.
        side, group = (BLOCK if level >= 0 else 2), (2 if level > 0 else 1)
        width = math.ldexp(1.0, level)
        half_yaw = math.ldexp(extent[2] / problem.intervals, level - TOP_LEVEL - 2)
        x, y = corner[0] + (x0 + side / 2) * width, corner[1] + (y0 + side / 2) * width
        for interval in range(2 * parent, 2 * parent + 2):
            yaw, unit = corner[2] + (2 * interval + 1) * half_yaw, 0.0
            if _is_within(excluded, (x, y, yaw), side * width / 2, half_yaw):
                continue
            if level >= 0:
                key = (problem.intervals << TOP_LEVEL - level + 1) + interval
                offsets, slacks = problem.offsets[key], problem.slacks[key]
                if problem.counts[key] < 0:
                    problem.counts[key] = index_points(
                        pyramid, level, points, layers, corner, yaw, half_yaw, offsets, slacks
                    )
                count, unit = problem.counts[key], per_loss / pyramid.scales[level]
                bound_block(pyramid, level, offsets[:count], slacks[:count], x0, y0, sums)
            steps += 1 if level >= 0 else side**2

            for row in range(0, side, group):
                for column in range(0, side, group):
                    u, v, at = x0 + column, y0 + row, BLOCK * row + column
                    if u * width > extent[0] or v * width > extent[1]:
                        continue
                    if level > 0:
                        below = min(sums[at + BLOCK], sums[at + BLOCK + 1])
                        bound = unit * min(sums[at], sums[at + 1], below)
                    elif level == 0:
                        bound = unit * sums[at]
                    else:
                        pose = corner[0] + (u + 0.5) * width, corner[1] + (v + 0.5) * width, yaw
                        bound, cost = bound_small_box(
                            pyramid, points, layers, pose, width, half_yaw, scratch
                        )
                        bound, cost = bound * per_loss, cost * per_loss
                        if cost < incumbent[_COST] and not _is_within(excluded, pose, 0.0, 0.0):
                            incumbent[0], incumbent[1], incumbent[2] = pose
                            incumbent[_COST] = cost
                    if bound >= keep:
                        continue
                    if free < 0:
                        nodes[size, _NEXT], free, size = -1, size, size + 1
                    child, free = free, nodes[free, _NEXT]
                    into = min(max(int(bound * _BUCKETS), bucket), _BUCKETS - 1)
                    nodes[child, _NEXT], heads[into] = heads[into], child
                    nodes[child, _LEVEL], nodes[child, _INTERVAL] = level - 1, interval
                    nodes[child, _X], nodes[child, _Y] = 2 * u, 2 * v
    state[_BUCKET], state[_SIZE], state[_FREE] = bucket, size, free
    state[_STEPS] += steps


@inlined
def _is_within(
    box: Array, centre: tuple[float, float, float], half_width: float, half_yaw: float
) -> bool:
    """Whether all these poses lie inside a box, which is given by its centre and half widths."""
    return bool(
        abs(centre[0] - box[0, 0]) + half_width < box[1, 0]
        and abs(centre[1] - box[0, 1]) + half_width < box[1, 1]
        and abs((centre[2] - box[0, 2] + math.pi) % (2 * math.pi) - math.pi) + half_yaw < box[1, 2]
    )
