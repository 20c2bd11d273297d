"""Finds matches that agree on their mutual distances, as those of one rigid motion must.

Counting each match's agreements cannot tell 45 true matches among 15,000 from chance. But among
the matches that agree with a true one, the other true ones also agree with each other. Nothing
here stores a table of pairs.
"""

import math

import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import fast_jit, jit

_MOST_NEIGHBOURS = 1024
_CHANCE = 0.04  # the share of unrelated pairs that may agree
_MISS = 1e-4  # how seldom a group half as good as the best may go unseen
_WORK = 2e10  # pairs compared, at most: some seconds
_GROUP = 100  # members kept of each


def agreeing_matches(source: Array, target: Array, threshold: float, count: int) -> Array:
    """The indices of up to `count` matches, from the groups that agree best."""
    table = _table(source, target)
    tolerance = _tolerance(table, threshold)
    seeds = np.random.default_rng(0).permutation(len(source))
    scores = _score_seeds(table, seeds, tolerance)
    chosen = np.zeros(len(source), bool)
    seen = chosen.copy()
    for rank in np.argsort(-scores, kind="stable")[:count]:
        if np.count_nonzero(chosen) >= count or scores[rank] < max(0.25 * scores.max(), 2):
            break
        if not seen[seeds[rank]]:
            group = _group_of(table, seeds[rank], tolerance)[0]
            seen[group] = True
            fresh = group[~chosen[group]]
            chosen[fresh[:: -(-len(fresh) // _GROUP) or 1]] = True
    return np.flatnonzero(chosen)


def agreeing_core(source: Array, target: Array, threshold: float) -> Array:
    """The indices of those of a few matches that agree with most of the others."""
    return _core(_table(source, target), np.arange(len(source)), threshold)[0]


def _table(source: Array, target: Array) -> Array:
    centred = np.hstack([source - np.median(source, axis=0), target - np.median(target, axis=0)])
    return np.ascontiguousarray(np.clip(centred, -1e8, 1e8).T, np.float32)


def _tolerance(table: Array, threshold: float) -> float:
    """The threshold, or less where so wide a one would let too many pairs agree by chance."""
    picks = np.random.default_rng(0).integers(table.shape[1], size=(4, 2000))
    first = np.linalg.norm(table[:3, picks[0]] - table[:3, picks[1]], axis=0)
    second = np.linalg.norm(table[3:, picks[2]] - table[3:, picks[3]], axis=0)
    return float(np.clip(np.quantile(np.abs(first - second), _CHANCE), threshold / 4, threshold))


@fast_jit
def _agreements(table: Array, count: int, seed: int, tolerance: float, agrees: Array) -> int:
    """Mark the first `count` matches that agree with one. Close ones agree trivially, so do not."""
    x, y, z, u, v, w = table[0], table[1], table[2], table[3], table[4], table[5]
    x0, y0, z0, u0, v0, w0 = x[seed], y[seed], z[seed], u[seed], v[seed], w[seed]
    slack, least, total = np.float32(2 * tolerance**2), np.float32(4 * tolerance**2), np.int32(0)
    for i in range(count):
        dx, dy, dz, du, dv, dw = x[i] - x0, y[i] - y0, z[i] - z0, u[i] - u0, v[i] - v0, w[i] - w0
        a, b = dx * dx + dy * dy + dz * dz, du * du + dv * dv + dw * dw
        # Nearly |sqrt(a) - sqrt(b)| < tolerance, without the roots.
        agrees[i] = np.int32(((a - b) * (a - b) < slack * (a + b)) & (min(a, b) > least))
        total = np.int32(total + agrees[i])
    return int(total)


@jit
def _core(table: Array, members: Array, tolerance: float) -> tuple[Array, float]:
    """Drop the least agreeing members until the rest are alike. Also gives their mean agreement."""
    count, mean = len(members), 0.0
    local = np.empty((6, count), np.float32)
    members, degrees, agrees = members.copy(), np.empty(count), np.empty(count, np.int32)
    while count:
        for row in range(6):
            for i in range(count):
                local[row, i] = table[row, members[i]]
        mean = most = 0.0
        for i in range(count):
            degrees[i] = _agreements(local, count, i, tolerance, agrees)
            mean, most = mean + degrees[i] / count, max(most, degrees[i])
        kept = 0
        for i in range(count):
            members[kept] = members[i]
            kept += degrees[i] >= min(mean, 0.6 * most) - 1e-6
        if kept == count:
            break
        count = kept
    return members[:count], mean


@jit
def _group_of(table: Array, seed: int, tolerance: float) -> tuple[Array, float, int]:
    """A seed's group, an estimate of its true size, and the pairs compared to find it."""
    agrees = np.empty(table.shape[1], np.int32)
    found = _agreements(table, table.shape[1], seed, tolerance, agrees)
    # So many more than chance allows are mostly one group, which a smaller sample shows as well.
    stride = found // (_MOST_NEIGHBOURS // (5 if found > 4 * _CHANCE * len(agrees) else 1)) + 1
    members, count, passed = np.empty(found + 1, np.int64), 1, 0
    members[0] = seed
    for i in range(len(agrees)):
        if agrees[i]:
            members[count] = i
            count, passed = count + (passed % stride == 0), passed + 1
    group, mean = _core(table, members[:count], tolerance)
    return group, mean * stride, 2 * count * count + 3 * len(agrees)


@jit
def _score_seeds(table: Array, seeds: Array, tolerance: float) -> Array:
    """Try seeds until a good group can hardly have been missed."""
    scores, best, work = np.zeros(len(seeds)), 0.0, 0.0
    for tried in range(len(seeds)):
        _, scores[tried], pairs = _group_of(table, seeds[tried], tolerance)
        best, work = max(best, scores[tried]), work + pairs
        if tried * 0.5 * best / len(seeds) > -math.log(_MISS) or work > _WORK:
            break
    return scores
