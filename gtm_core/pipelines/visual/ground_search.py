"""Searches for the length of a step on the ground plane, given its rotation and direction.

Floors have few corners, and their patches stretch too much for a feature tracker. So patches are
correlated through the ground's homography, in which that length is the only unknown.
"""

import functools
import math

import numpy as np

from gtm_core.geometry import Array, median
from gtm_core.pipelines.frames import Pinhole
from gtm_core.pipelines.visual.self_mask import SelfMask
from gtm_core.runtime.jit import fast_jit
from gtm_core.runtime.parallel import parallel_for

MIN_PATCHES = 10
MIN_DEPRESSION_SINE = 0.07  # nearer to the horizon, the ground is too distant to be of use
_PATCH_PX = (24, 10)
_MAX_PATCHES = 160
_LENGTH_STEP = 0.025  # relative; the candidate lengths are this far apart, and at least a pixel
_MARGIN_STEPS = 4  # beyond each end of the search range
_MIN_CORRELATION = 0.55


def search_length(
    images: tuple[Array, Array],
    camera: Pinhole,
    centres: Array,
    motion: Array,
    down: Array,
    search_range: tuple[float, float],
) -> float | None:
    """The length in this range, in camera heights, that most patches agree on.

    The images have half the camera's size. `motion` maps the first view into the second with a
    unit translation.
    """
    rotation, translation = motion[:3, :3], motion[:3, 3]
    points = camera.normalise(centres)
    sensitivity = np.linalg.norm(translation[:2] - points * translation[2], axis=1)
    # Below this length the candidates are evenly spaced, and above it geometrically.
    knee = 1 / (
        _LENGTH_STEP * camera.fx * max(median(sensitivity * (points @ down[:2] + down[2])), 1e-3)
    )
    first, last = (math.log1p(length / knee) / _LENGTH_STEP for length in search_range)
    candidates = knee * np.expm1(
        _LENGTH_STEP * np.arange(first - _MARGIN_STEPS, last + _MARGIN_STEPS + 1)
    )

    matrix = np.diag([0.5, 0.5, 1]) @ camera.matrix
    inverse_matrix, (width, height) = np.linalg.inv(matrix), (side // 2 for side in _PATCH_PX)
    homography = matrix @ rotation @ inverse_matrix, matrix @ translation, inverse_matrix.T @ down
    corners = (centres // 2 - (width // 2, height // 2)).astype(np.int64)
    (reference, other), scores = map(np.array, images), np.zeros((len(corners), len(candidates)))

    def correlate(part: slice) -> None:
        _correlations(
            reference, other, corners[part], width, height, *homography, candidates, scores[part]
        )

    parallel_for(correlate, len(corners))
    inner = scores[:, 1:-1]
    peaks = (inner > np.maximum(scores[:, :-2], _MIN_CORRELATION)) & (inner >= scores[:, 2:])
    peaks &= inner > scores.max(axis=1, keepdims=True) - 0.05
    votes = (peaks / np.maximum(peaks.sum(axis=1, keepdims=True), 1)).sum(axis=0)
    support = np.convolve(votes, np.hanning(9), "full")[4:-4]
    return float(candidates[1 + support.argmax()]) if support.max() > MIN_PATCHES / 2 else None


def patch_centres(
    camera: Pinhole, shape: tuple[int, ...], down: Array, direction: Array, self_mask: SelfMask
) -> Array:
    """The patches of ground nearest to the camera and to its line of travel."""
    centres, rays = _grid(camera, shape)
    sideways = np.cross(down, direction)
    sideways /= np.linalg.norm(sideways) + 1e-12
    below = np.flatnonzero((rays @ down > MIN_DEPRESSION_SINE) & ~self_mask.covers(centres))
    on_plane = rays[below] / (rays[below] @ down)[:, None]
    distances = np.abs(on_plane @ sideways) + 0.2 * np.linalg.norm(on_plane, axis=1)
    order = below[np.argsort(distances, kind="stable")]
    # Where the ground fills the view, spread the patches over the nearer third of it.
    return centres[order[:: max(1, len(order) // (3 * _MAX_PATCHES))][:_MAX_PATCHES]]


@functools.lru_cache(maxsize=2)
def _grid(camera: Pinhole, shape: tuple[int, ...]) -> tuple[Array, Array]:
    xs, ys = (
        np.arange(side - step // 2 - 2, step, -step)
        for side, step in zip(shape[::-1], _PATCH_PX, strict=True)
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
    rotation: Array,
    translation: Array,
    plane: Array,
    lengths: Array,
    scores: Array,
) -> None:
    """Each patch's correlation for each length, under `rotation + length * translation plane^T`."""
    size = width * height
    terms, warped = np.empty((5, size), np.float32), np.empty((2, size), np.float32)
    limit_x, limit_y = np.float32(other.shape[1] - 1.01), np.float32(other.shape[0] - 1.01)
    for patch in range(len(corners)):
        total = squares = 0.0
        for k in range(size):
            x, y = corners[patch, 0] + k % width, corners[patch, 1] + k // width
            for axis in range(3):
                terms[axis, k] = rotation[axis, 0] * x + rotation[axis, 1] * y + rotation[axis, 2]
            terms[3, k], terms[4, k] = plane[0] * x + plane[1] * y + plane[2], reference[y, x]
            total, squares = total + terms[4, k], squares + terms[4, k] ** 2
        variance = squares - total * total / size
        for candidate in range(len(lengths) if variance > 0.25 * size else 0):
            length, outside = lengths[candidate], 0
            a = np.float32(length * translation[0])
            b = np.float32(length * translation[1])
            c = np.float32(length * translation[2])
            for k in range(size):
                z = max(terms[2, k] + c * terms[3, k], np.float32(1e-3))
                u, v = (terms[0, k] + a * terms[3, k]) / z, (terms[1, k] + b * terms[3, k]) / z
                warped[0, k], warped[1, k] = u, v
                outside += (u < 0) | (v < 0) | (u > limit_x) | (v > limit_y)
            if outside:
                continue
            sum_1 = sum_2 = product = 0.0
            for k in range(size):
                i, j = np.uint32(warped[1, k]), np.uint32(warped[0, k])
                dy, dx = warped[1, k] - i, warped[0, k] - j
                below, beside = i + np.uint32(1), j + np.uint32(1)
                top = other[i, j] * (1 - dx) + other[i, beside] * dx
                value = top + dy * (other[below, j] * (1 - dx) + other[below, beside] * dx - top)
                sum_1 = sum_1 + value
                sum_2 = sum_2 + value * value
                product = product + value * terms[4, k]
            variances = variance * max(sum_2 - sum_1 * sum_1 / size, 0.25 * size)
            scores[patch, candidate] = (product - sum_1 * total / size) / math.sqrt(variances)
