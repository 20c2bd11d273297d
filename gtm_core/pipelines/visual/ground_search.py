"""How far the ground's texture slid, with no guess but the direction.

Floors have few corners, and their patches stretch too much for a tracker. So patches are compared
through the ground's homography, which the features give but for that one length.
"""

import functools
import math

import numpy as np

from gtm_core.geometry import Array, median
from gtm_core.pipelines.frames import Pinhole
from gtm_core.pipelines.visual.own_body import OwnBody
from gtm_core.runtime.jit import fast_jit
from gtm_core.runtime.parallel import parallel_for

PATCH = (24, 10)  # pixels
ENOUGH = 10  # patches
_PATCHES = 160
_HORIZON = 0.07  # ground farther than the inverse of this, in heights, is of no use
_RUNG = 0.025  # the ladder of lengths that are tried rises by this share, or by a pixel
_MARGIN = 4  # rungs
_MATCH = 0.55  # correlation


def find_slide(
    images: tuple[Array, Array],
    camera: Pinhole,
    centres: Array,
    motion: Array,
    down: Array,
    lengths: tuple[float, float],
) -> float | None:
    """The length in this span, in camera heights, that most patches agree on.

    The images have half the camera's size. `motion` maps the first view into the second with a
    unit translation.
    """
    rotation, translation = motion[:3, :3], motion[:3, 3]
    points = camera.normalise(centres)
    slide = np.linalg.norm(translation[:2] - points * translation[2], axis=1)
    knee = 1 / (_RUNG * camera.fx * max(median(slide * (points @ down[:2] + down[2])), 1e-3))
    first, last = (math.log1p(length / knee) / _RUNG for length in lengths)
    ladder = knee * np.expm1(_RUNG * np.arange(first - _MARGIN, last + _MARGIN + 1))

    matrix = np.diag([0.5, 0.5, 1]) @ camera.matrix
    back, (width, height) = np.linalg.inv(matrix), (side // 2 for side in PATCH)
    warp = matrix @ rotation @ back, matrix @ translation, back.T @ down
    corners = (centres // 2 - (width // 2, height // 2)).astype(np.int64)
    (reference, other), scores = map(np.array, images), np.zeros((len(corners), len(ladder)))

    def correlate(part: slice) -> None:
        _correlations(reference, other, corners[part], width, height, *warp, ladder, scores[part])

    parallel_for(correlate, len(corners))
    inner = scores[:, 1:-1]
    peaks = (inner > np.maximum(scores[:, :-2], _MATCH)) & (inner >= scores[:, 2:])
    peaks &= inner > scores.max(axis=1, keepdims=True) - 0.05
    votes = (peaks / np.maximum(peaks.sum(axis=1, keepdims=True), 1)).sum(axis=0)
    support = np.convolve(votes, np.hanning(9), "full")[4:-4]
    return float(ladder[1 + support.argmax()]) if support.max() > ENOUGH / 2 else None


def patch_centres(
    camera: Pinhole, shape: tuple[int, ...], down: Array, way: Array, body: OwnBody
) -> Array:
    """Those nearest to the camera and to its way."""
    centres, rays = _grid(camera, shape)
    across = np.cross(down, way)
    across /= np.linalg.norm(across) + 1e-12
    below = np.flatnonzero((rays @ down > _HORIZON) & ~body.covers(centres))
    places = rays[below] / (rays[below] @ down)[:, None]
    remoteness = np.abs(places @ across) + 0.2 * np.linalg.norm(places, axis=1)
    order = below[np.argsort(remoteness, kind="stable")]
    # Where the ground fills the view, spread the patches over the nearer third of it.
    return centres[order[:: max(1, len(order) // (3 * _PATCHES))][:_PATCHES]]


@functools.lru_cache(maxsize=2)
def _grid(camera: Pinhole, shape: tuple[int, ...]) -> tuple[Array, Array]:
    xs, ys = (
        np.arange(side - step // 2 - 2, step, -step)
        for side, step in zip(shape[::-1], PATCH, strict=True)
    )
    centres = np.stack(np.meshgrid(xs // 2 * 2, ys // 2 * 2), axis=-1).reshape(-1, 2)
    return centres, np.column_stack([camera.normalise(centres), np.ones(len(centres))])


@fast_jit
def _correlations(
    reference: Array,
    other: Array,
    corners: Array,
    width: int,
    height: int,
    turn: Array,
    slide: Array,
    plane: Array,
    lengths: Array,
    scores: Array,
) -> None:
    """Each patch's normalised correlation under `turn + length * slide plane^T`, per length."""
    size = width * height
    fixed, spots = np.empty((5, size), np.float32), np.empty((2, size), np.float32)
    limit_x, limit_y = np.float32(other.shape[1] - 1.01), np.float32(other.shape[0] - 1.01)
    for patch in range(len(corners)):
        total = squares = 0.0
        for k in range(size):
            x, y = corners[patch, 0] + k % width, corners[patch, 1] + k // width
            for axis in range(3):
                fixed[axis, k] = turn[axis, 0] * x + turn[axis, 1] * y + turn[axis, 2]
            fixed[3, k], fixed[4, k] = plane[0] * x + plane[1] * y + plane[2], reference[y, x]
            total, squares = total + fixed[4, k], squares + fixed[4, k] ** 2
        spread = squares - total * total / size
        for rung in range(len(lengths) if spread > 0.25 * size else 0):
            length, outside = lengths[rung], 0
            a = np.float32(length * slide[0])
            b = np.float32(length * slide[1])
            c = np.float32(length * slide[2])
            for k in range(size):
                z = max(fixed[2, k] + c * fixed[3, k], np.float32(1e-3))
                u, v = (fixed[0, k] + a * fixed[3, k]) / z, (fixed[1, k] + b * fixed[3, k]) / z
                spots[0, k], spots[1, k] = u, v
                outside += (u < 0) | (v < 0) | (u > limit_x) | (v > limit_y)
            if outside:
                continue
            sum_1 = sum_2 = product = 0.0
            for k in range(size):
                i, j = np.uint32(spots[1, k]), np.uint32(spots[0, k])
                down, right = spots[1, k] - i, spots[0, k] - j
                below, beside = i + np.uint32(1), j + np.uint32(1)
                top = other[i, j] * (1 - right) + other[i, beside] * right
                value = top + down * (
                    other[below, j] * (1 - right) + other[below, beside] * right - top
                )
                sum_1 = sum_1 + value
                sum_2 = sum_2 + value * value
                product = product + value * fixed[4, k]
            spreads = spread * max(sum_2 - sum_1 * sum_1 / size, 0.25 * size)
            scores[patch, rung] = (product - sum_1 * total / size) / math.sqrt(spreads)
