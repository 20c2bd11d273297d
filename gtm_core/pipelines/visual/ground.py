"""How far the camera moved, in camera heights, from the way the ground's texture slid.

Roads have few corners, and their patches stretch too much for a tracker. So patches are compared
through the ground's homography, which the two-view fit gives but for that one number.
"""

import functools
import math
from dataclasses import dataclass

import cv2
import numpy as np

from gtm_core.frames import Pinhole
from gtm_core.geometry import Array
from gtm_core.jit import fast_jit

_PATCH = (24, 10)  # pixels
_PATCHES = 160
_HORIZON = 0.07  # ground farther than the inverse of this, in heights, is of no use
_RUNG = 0.015  # the ladder of lengths that are tried rises by this share, or by a pixel
_LONGEST = 4.0
_MATCH = 0.55  # correlation
_ROUGHNESS = 0.012  # of a road, in heights
_TILT = np.radians([1.5, 0.4])  # how well the ground's roll and pitch are known beforehand
_ENOUGH = 10


@dataclass(frozen=True)
class GroundFit:
    length: float  # in camera heights
    deviation: float  # relative


def measure_ground(
    images: tuple[Array, Array],
    camera: Pinhole,
    motion: Array,
    down: Array,
    expected: float | None,
) -> GroundFit | None:
    """`motion` maps the first view into the second with a unit translation."""
    if motion[2, 3] < 0:  # patches come from the view that is nearer to them
        images, motion = images[::-1], np.linalg.inv(motion)
    rotation, translation = motion[:3, :3], motion[:3, 3]
    across = np.cross(down, rotation.T @ translation)
    across /= np.linalg.norm(across) + 1e-12
    centres, rays = _patches(camera, images[0].shape, down, across)
    if len(centres) < _ENOUGH:
        return None
    slide = np.linalg.norm(translation[:2] - rays[:, :2] * translation[2], axis=1) * (rays @ down)
    knee = 1 / (_RUNG * camera.fx * max(np.median(slide), 1e-3))
    low, high = (expected / 1.3, expected * 1.3) if expected else (0.0, _LONGEST)
    first, last = (math.log1p(length / knee) / _RUNG for length in (low, high))
    ladder = np.arange(max(first - 4, 0), last + 4)

    def lengths(rungs: Array) -> Array:
        return knee * np.expm1(_RUNG * rungs)

    def correlate(pair: list[Array], scale: float, chosen: Array, rungs: Array) -> Array:
        matrix = np.diag([scale, scale, 1]) @ camera.matrix
        back = np.linalg.inv(matrix)
        warp = matrix @ rotation @ back, matrix @ translation, back.T @ down
        width, height = (int(side * scale) for side in _PATCH)
        corners = (centres[chosen] * scale - (width // 2, height // 2)).astype(np.int64)
        return _correlations(pair[0], pair[1], corners, width, height, *warp, lengths(rungs))

    everyone = np.arange(len(centres))
    halves = [cv2.pyrDown(image) for image in images]
    scores = correlate(halves, 0.5, everyone, np.tile(ladder, (len(centres), 1)))
    peaks = (scores[:, 1:-1] > np.maximum(scores[:, :-2], _MATCH)) & (
        scores[:, 1:-1] >= scores[:, 2:]
    )
    peaks &= scores[:, 1:-1] > scores.max(axis=1, keepdims=True) - 0.05
    votes = peaks / np.maximum(peaks.sum(axis=1, keepdims=True), 1)
    consensus = np.convolve(votes.sum(axis=0), np.hanning(9), "full")[4:-4].argmax()
    peaks &= np.abs(np.arange(peaks.shape[1]) - consensus) <= 9
    chosen = np.flatnonzero(peaks.any(axis=1))
    if len(chosen) < _ENOUGH:
        return None

    rungs = ladder[1:-1][(scores[:, 1:-1] * peaks)[chosen].argmax(axis=1)]
    fine = correlate(list(images), 1.0, chosen, rungs[:, None] + [-0.8, 0, 0.8])
    bend = np.maximum(2 * fine[:, 1] - fine[:, 0] - fine[:, 2], 1e-6)
    shift = 0.4 * (fine[:, 2] - fine[:, 0]) / bend
    measured = lengths(rungs + np.clip(shift, -1, 1))
    sound = (np.abs(shift) < 1) & (fine[:, 1] > 0.4) & (measured > 0)
    if np.count_nonzero(sound) < _ENOUGH:
        return None
    blur = np.sqrt((1.001 - fine[:, 1]) / bend / 20)[sound] * _RUNG * (1 + knee / measured[sound])
    places = (rays / (rays @ down)[:, None])[chosen[sound]]
    tilts = places @ np.array([across, np.cross(down, across)]).T
    centre = max(float(lengths(ladder[1 + consensus])), 1e-9)
    return _fit_plane(np.log(measured[sound]), np.hypot(blur, _ROUGHNESS), tilts, math.log(centre))


def _patches(
    camera: Pinhole, shape: tuple[int, ...], down: Array, across: Array
) -> tuple[Array, Array]:
    """The centres and rays of the patches nearest to the camera and to its path."""
    centres, rays = _grid(camera, shape)
    below = np.flatnonzero(rays @ down > _HORIZON)
    places = rays[below] / (rays[below] @ down)[:, None]
    remoteness = np.abs(places @ across) + 0.2 * np.linalg.norm(places, axis=1)
    order = below[np.argsort(remoteness, kind="stable")]
    # Where the ground fills the view, spread the patches over the nearer third of it.
    chosen = order[:: max(1, len(order) // (3 * _PATCHES))][:_PATCHES]
    return centres[chosen], rays[chosen]


@functools.lru_cache(maxsize=2)
def _grid(camera: Pinhole, shape: tuple[int, ...]) -> tuple[Array, Array]:
    xs, ys = (
        np.arange(side - step // 2 - 2, step, -step)
        for side, step in zip(shape[::-1], _PATCH, strict=True)
    )
    centres = np.stack(np.meshgrid(xs // 2 * 2, ys // 2 * 2), axis=-1).reshape(-1, 2)
    return centres, np.column_stack([camera.normalise(centres), np.ones(len(centres))])


def _fit_plane(logs: Array, deviations: Array, tilts: Array, start: float) -> GroundFit | None:
    """Fit the log length, and the ground's roll and pitch, to what each patch measured."""
    design = np.column_stack([np.ones(len(logs)), tilts]) / deviations[:, None]
    prior, solution = np.diag([1e-6, *_TILT**-2]), np.array([start, 0, 0])
    for width in 6.0, 4.0, 3.0, 3.0, 3.0:
        errors = logs / deviations - design @ solution
        weights = np.maximum(1 - (errors / width) ** 2, 0) ** 2
        # Neighbouring patches err together, so they count for fewer.
        weighted = design.T * weights / max(1.0, weights.sum() / 25)
        information = weighted @ design + prior
        solution = np.linalg.solve(information, weighted @ (logs / deviations))
    if weights.sum() < _ENOUGH or (np.abs(solution[1:]) > 5 * _TILT).any():
        return None
    return GroundFit(math.exp(solution[0]), math.sqrt(np.linalg.inv(information)[0, 0]))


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
) -> Array:
    """Each patch's normalised correlation under `turn + length * slide plane^T`, per length."""
    scores, size = np.zeros(lengths.shape), width * height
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
        for rung in range(lengths.shape[1] if spread > 0.25 * size else 0):
            length, outside = lengths[patch, rung], 0
            a, b, c = (
                np.float32(length * slide[0]),
                np.float32(length * slide[1]),
                np.float32(length * slide[2]),
            )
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
                sum_1, sum_2, product = (
                    sum_1 + value,
                    sum_2 + value * value,
                    product + value * fixed[4, k],
                )
            spreads = spread * max(sum_2 - sum_1 * sum_1 / size, 0.25 * size)
            scores[patch, rung] = (product - sum_1 * total / size) / math.sqrt(spreads)
    return scores
