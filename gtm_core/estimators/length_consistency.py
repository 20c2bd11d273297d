"""Outlier pruning by pairwise length consistency, since a rigid motion preserves distances.

A match's degree in the consistency graph cannot tell 45 true matches among 15,000 from chance. But
among the neighbours of a true match, the other true ones form a near-clique. The graph is never
stored.
"""

import math

import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import fast_jit, jit

_MAX_NEIGHBOURS = 1024
_MAX_CHANCE_SHARE = 0.04  # of unrelated pairs that may be consistent
_MISS_PROBABILITY = 1e-4  # of a clique half as large as the best
_MAX_COMPARISONS = 2e10  # some seconds
_MAX_CLIQUE_SIZE = 100  # a larger clique is subsampled


def consistent_matches(source: Array, target: Array, threshold: float, count: int) -> Array:
    """The indices of up to `count` matches, from the largest near-cliques."""
    table = _centred_table(source, target)
    tolerance = _tolerance(table, threshold)
    seeds = np.random.default_rng(0).permutation(len(source))
    scores = _score_seeds(table, seeds, tolerance)
    chosen = np.zeros(len(source), bool)
    seen = chosen.copy()
    for rank in np.argsort(-scores, kind="stable")[:count]:
        if np.count_nonzero(chosen) >= count or scores[rank] < max(0.25 * scores.max(), 2):
            break
        if not seen[seeds[rank]]:
            clique = _clique_of(table, seeds[rank], tolerance)[0]
            seen[clique] = True
            fresh = clique[~chosen[clique]]
            chosen[fresh[:: -(-len(fresh) // _MAX_CLIQUE_SIZE) or 1]] = True
    return np.flatnonzero(chosen)


def consistent_core(source: Array, target: Array, threshold: float) -> Array:
    """The indices of the dense core of a small set of matches."""
    return _dense_core(_centred_table(source, target), np.arange(len(source)), threshold)[0]


def _centred_table(source: Array, target: Array) -> Array:
    centred = np.hstack([source - np.median(source, axis=0), target - np.median(target, axis=0)])
    return np.ascontiguousarray(np.clip(centred, -1e8, 1e8).T, np.float32)


def _tolerance(table: Array, threshold: float) -> float:
    """The threshold, or less where so wide a one would let too many pairs pass by chance."""
    picks = np.random.default_rng(0).integers(table.shape[1], size=(4, 2000))
    first = np.linalg.norm(table[:3, picks[0]] - table[:3, picks[1]], axis=0)
    second = np.linalg.norm(table[3:, picks[2]] - table[3:, picks[3]], axis=0)
    quantile = np.quantile(np.abs(first - second), _MAX_CHANCE_SHARE)
    return float(np.clip(quantile, threshold / 4, threshold))


@fast_jit
def _mark_neighbours(
    table: Array, count: int, seed: int, tolerance: float, consistent: Array
) -> int:
    """Marks the seed's neighbours among the first `count`, except trivially close matches."""
    x, y, z, u, v, w = table[0], table[1], table[2], table[3], table[4], table[5]
    x0, y0, z0, u0, v0, w0 = x[seed], y[seed], z[seed], u[seed], v[seed], w[seed]
    limit, min_square = np.float32(2 * tolerance**2), np.float32(4 * tolerance**2)
    total = np.int32(0)
    for i in range(count):
        dx, dy, dz, du, dv, dw = x[i] - x0, y[i] - y0, z[i] - z0, u[i] - u0, v[i] - v0, w[i] - w0
        a, b = dx * dx + dy * dy + dz * dz, du * du + dv * dv + dw * dw
        # Nearly |sqrt(a) - sqrt(b)| < tolerance, without the roots.
        consistent[i] = np.int32(((a - b) * (a - b) < limit * (a + b)) & (min(a, b) > min_square))
        total = np.int32(total + consistent[i])
    return int(total)


@jit
def _dense_core(table: Array, members: Array, tolerance: float) -> tuple[Array, float]:
    """Peels off members of low degree until the rest are alike. Also gives their mean degree."""
    count, mean = len(members), 0.0
    local = np.empty((6, count), np.float32)
    members, degrees, consistent = members.copy(), np.empty(count), np.empty(count, np.int32)
    while count:
        for row in range(6):
            for i in range(count):
                local[row, i] = table[row, members[i]]
        mean = max_degree = 0.0
        for i in range(count):
            degrees[i] = _mark_neighbours(local, count, i, tolerance, consistent)
            mean, max_degree = mean + degrees[i] / count, max(max_degree, degrees[i])
        kept = 0
        for i in range(count):
            members[kept] = members[i]
            kept += degrees[i] >= min(mean, 0.6 * max_degree) - 1e-6
        if kept == count:
            break
        count = kept
    return members[:count], mean


@jit
def _clique_of(table: Array, seed: int, tolerance: float) -> tuple[Array, float, int]:
    """A seed's near-clique, an estimate of its true size, and the pairs compared to find it."""
    consistent = np.empty(table.shape[1], np.int32)
    found = _mark_neighbours(table, table.shape[1], seed, tolerance, consistent)
    # So many more than chance allows are mostly one clique, which a smaller sample shows too.
    crowded = found > 4 * _MAX_CHANCE_SHARE * len(consistent)
    stride = found // (_MAX_NEIGHBOURS // (5 if crowded else 1)) + 1
    members, count, passed = np.empty(found + 1, np.int64), 1, 0
    members[0] = seed
    for i in range(len(consistent)):
        if consistent[i]:
            members[count] = i
            count, passed = count + (passed % stride == 0), passed + 1
    clique, mean = _dense_core(table, members[:count], tolerance)
    return clique, mean * stride, 2 * count * count + 3 * len(consistent)


@jit
def _score_seeds(table: Array, seeds: Array, tolerance: float) -> Array:
    """Tries seeds until a large clique is unlikely to have been missed."""
    scores, best, work = np.zeros(len(seeds)), 0.0, 0.0
    for tried in range(len(seeds)):
        _, scores[tried], pairs = _clique_of(table, seeds[tried], tolerance)
        best, work = max(best, scores[tried]), work + pairs
        expected_hits = tried * 0.5 * best / len(seeds)
        if expected_hits > -math.log(_MISS_PROBABILITY) or work > _MAX_COMPARISONS:
            break
    return scores
