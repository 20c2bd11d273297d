"""Searches for the length of a step on the ground plane, given its rotation and direction.

Floors have few corners, and their patches stretch too much for a feature tracker. So patches are
correlated through the ground's homography, in which that length is the only unknown.
"""

import functools
import math

import numpy as np

from gtm_core.geometry import Array, median
from gtm_core.pipelines.frames import Pinhole
from gtm_core.pipelines.visual.lanes import LANES, fill, interpolate, load, total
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
_MIN_GREY_VARIANCE = 0.25  # in grey levels squared; a flatter patch shows only rounding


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
    camera: Pinhole,
    shape: tuple[int, ...],
    down: Array,
    direction: Array,
    curvature: float,
    self_mask: SelfMask,
) -> Array:
    """The patches of ground nearest to the camera and to the arc that it drives along.

    In a turn, what lies straight ahead is often the kerb. `curvature` is per camera height.
    """
    centres, rays = _grid(camera, shape)
    sideways = np.cross(down, direction)
    sideways /= np.linalg.norm(sideways) + 1e-12
    below = np.flatnonzero((rays @ down > MIN_DEPRESSION_SINE) & ~self_mask.covers(centres))
    on_plane = rays[below] / (rays[below] @ down)[:, None]
    ahead, aside = on_plane @ np.cross(sideways, down), on_plane @ sideways
    # The distance from the circle, in a form that also holds for a straight line.
    off_path = np.abs(curvature * (ahead**2 + aside**2) - 2 * aside)
    off_path /= 1 + np.hypot(curvature * ahead, 1 - curvature * aside)
    distances = off_path + 0.2 * np.linalg.norm(on_plane, axis=1)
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


_WORK_ROWS = 6
_U, _V, _W, _INVERSE_DEPTH, _GREY, _MASK = range(_WORK_ROWS)  # u, v, w: the rotated pixel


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
    count = width * height
    size = (count + LANES - 1) // LANES * LANES
    work = np.zeros((_WORK_ROWS, size), np.float32)
    work[_W] = 1  # keeps the spare lanes finite
    right, bottom = other.shape[1] - 1.01, other.shape[0] - 1.01
    for patch in range(len(corners)):
        summed = squares = 0.0
        for row in range(height):
            for column in range(width):
                k, x, y = row * width + column, corners[patch, 0] + column, corners[patch, 1] + row
                for axis in range(3):
                    work[axis, k] = (
                        rotation[axis, 0] * x + rotation[axis, 1] * y + rotation[axis, 2]
                    )
                work[_INVERSE_DEPTH, k] = plane[0] * x + plane[1] * y + plane[2]
                work[_GREY, k], work[_MASK, k] = reference[y, x], 1
                summed, squares = summed + work[_GREY, k], squares + work[_GREY, k] ** 2
        mean, variance = summed / count, squares - summed * summed / count
        for candidate in range(len(lengths) if variance > _MIN_GREY_VARIANCE * count else 0):
            length, inside = lengths[candidate], True
            a, b, c = length * translation[0], length * translation[1], length * translation[2]
            for k in 0, width - 1, count - width, count - 1:  # a homography keeps a patch convex
                rho = work[_INVERSE_DEPTH, k]
                u, v, w = work[_U, k] + a * rho, work[_V, k] + b * rho, work[_W, k] + c * rho
                inside &= w > 0 and 0 <= u <= right * w and 0 <= v <= bottom * w
            if not inside:
                continue
            s = ss = st = fill(0)
            for k in range(0, size, LANES):
                rhos = load(work, _INVERSE_DEPTH * size + k)
                inverse_ws = 1 / (load(work, _W * size + k) + c * rhos)
                xs = (load(work, _U * size + k) + a * rhos) * inverse_ws
                ys = (load(work, _V * size + k) + b * rhos) * inverse_ws
                values = load(work, _MASK * size + k) * (interpolate(other, xs, ys) - mean)
                s, ss = s + values, ss + values * values
                st += values * (load(work, _GREY * size + k) - mean)
            other_variance = max(total(ss) - total(s) ** 2 / count, _MIN_GREY_VARIANCE * count)
            scores[patch, candidate] = total(st) / math.sqrt(variance * other_variance)
