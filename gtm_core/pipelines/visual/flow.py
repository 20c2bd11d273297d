"""Pyramidal Lucas-Kanade flow for affinely warped patches, with a covariance for each match.

OpenCV's can only translate a patch, which fails on the floor in front of a low camera.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.visual.lanes import LANES, Lanes, fill, interpolate, load, store, total
from gtm_core.runtime.jit import fast_jit, inlined
from gtm_core.runtime.parallel import parallel_for

BORDER_PX = 6  # nearer to the image's edge, a match is dropped
MIN_NOISE_PX = 0.15  # the standard deviation of the sharpest corner
PADDING_PX = 16  # around each level of a pyramid
_WINDOW_PX = (9, 9)
_PYRAMID_LEVELS = 4
_MIN_CORRELATION = 0.65
_MIN_COARSE_CORRELATION = 0.3  # for a coarse level to initialise the next
_EARLY_EXIT_CORRELATION = 0.85  # a better match is not retried from the top of the pyramid
_NOISE_CORRELATION_AREA_PX = 5.0  # a lens and a codec make the noise of so many pixels alike
_MAX_ITERATIONS = 10
_CONVERGED_PX = 0.02


@dataclass(frozen=True)
class Matches:
    indices: Array  # of the features that were found
    pixels: Array  # where they are now
    sqrt_information: Array  # xx, xy and yy of the matrix that whitens their error in pixels

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, selection: Array) -> "Matches":
        return Matches(
            self.indices[selection], self.pixels[selection], self.sqrt_information[selection]
        )


@dataclass(frozen=True)
class FlowPrediction:
    """Where features are expected in the other image, and the affine warp of each patch."""

    pixels: Array
    warps: Array  # N x 2 x 2


def pyramid(image: Array) -> tuple[Array, ...]:
    levels = [image]
    for _ in range(_PYRAMID_LEVELS - 1):
        levels.append(cv2.pyrDown(levels[-1]))
    return tuple(
        cv2.copyMakeBorder(each, *[PADDING_PX] * 4, cv2.BORDER_REPLICATE) for each in levels
    )


def pyramid_level(levels: tuple[Array, ...], level: int) -> Array:
    return levels[level][PADDING_PX:-PADDING_PX, PADDING_PX:-PADDING_PX]


def optical_flow(
    first: tuple[Array, ...],
    second: tuple[Array, ...],
    pixels: Array,
    expected: FlowPrediction,
    window: tuple[int, int] = _WINDOW_PX,
    pyramidal: bool = True,
) -> Matches:
    """Tracks pixels from one pyramid into another. Unless `pyramidal`, at full resolution only."""
    ends, warps = (np.array(each, float, order="C") for each in (expected.pixels, expected.warps))
    starts = np.ascontiguousarray(pixels, float)
    correlations, covariances = np.full(len(starts), -1.0), np.zeros((len(starts), 3))

    def track(part: slice) -> None:
        outputs = ends[part], correlations[part], covariances[part]
        _track_patches(first, second, starts[part], warps[part], window, pyramidal, *outputs)

    parallel_for(track, len(starts))
    limits = np.subtract(second[0].shape[::-1], 2 * PADDING_PX + 1 + BORDER_PX)
    inside = (ends > BORDER_PX) & (ends < limits)
    indices = np.flatnonzero((correlations > _MIN_CORRELATION) & inside[:, 0] & inside[:, 1])
    floor = MIN_NOISE_PX**2, 0, MIN_NOISE_PX**2
    xx, xy, yy = (_NOISE_CORRELATION_AREA_PX * covariances[indices] + floor).T
    root = np.sqrt(xx * yy - xy * xy)  # for the closed-form inverse square root of a 2 x 2 matrix
    sqrt_information = np.array([yy + root, -xy, xx + root]) / (root * np.sqrt(xx + yy + 2 * root))
    return Matches(indices, ends[indices], sqrt_information.T)


def image_shift(first: Array, second: Array) -> Array:
    """The shift of the whole image in pixels, by phase correlation."""
    small = [cv2.pyrDown(cv2.pyrDown(image)).astype(np.float32) for image in (first, second)]
    window = cv2.createHanningWindow(small[0].shape[::-1], cv2.CV_32F)
    return 4 * np.array(cv2.phaseCorrelate(small[0], small[1], window)[0])


@fast_jit
def _track_patches(
    first: tuple[Array, ...],
    second: tuple[Array, ...],
    starts: Array,
    warps: Array,
    window: tuple[int, int],
    pyramidal: bool,
    ends: Array,
    correlations: Array,
    covariances: Array,
) -> None:
    """Refines `ends`, and writes each one's correlation, and xx, xy and yy of its covariance."""
    width, height = window
    # The template is sampled with a margin of one pixel, for its gradients.
    work = np.zeros((_WORK_ROWS, (height + 3) * (width + 2 + LANES)), np.float32)
    for row in range(height + 2):
        for column in range(width + 2):
            work[_OFFSET_X, row * (width + 2) + column] = column - width // 2 - 1
            work[_OFFSET_Y, row * (width + 2) + column] = row - height // 2 - 1
            work[_MASK, column] = column < width
    expected = ends.copy()
    # The two finest levels suffice for most patches. The others start again from the coarsest.
    for top in (1, len(first) - 1) if pyramidal else (0, -1):
        guesses = expected.copy()
        for level in range(top, -1, -1):
            source, target, scale = first[level], second[level], 0.5**level
            for i in range(len(starts)):
                if correlations[i] > _EARLY_EXIT_CORRELATION:
                    continue
                x, y = starts[i, 0] * scale, starts[i, 1] * scale
                _warp_template(source, x, y, warps, i, width, height, work)
                x, y, correlation, xx, xy, yy = _align(
                    target, guesses[i, 0] * scale, guesses[i, 1] * scale, width, height, level, work
                )
                if correlation > _MIN_COARSE_CORRELATION:
                    guesses[i, 0], guesses[i, 1] = x / scale, y / scale
                if level == 0 and correlation > correlations[i]:
                    correlations[i], ends[i, 0], ends[i, 1] = correlation, x, y
                    covariances[i, 0], covariances[i, 1], covariances[i, 2] = xx, xy, yy


_WORK_ROWS = 7
_OFFSET_X, _OFFSET_Y, _MASK, _SAMPLES, _TEMPLATE, _GRADIENT_X, _GRADIENT_Y = range(_WORK_ROWS)


@inlined
def _warp_template(
    image: Array, x: float, y: float, warps: Array, i: int, width: int, height: int, work: Array
) -> None:
    """Samples the patch around (x, y) as the other image should show it."""
    a, b, c, d = warps[i, 1, 1], -warps[i, 0, 1], -warps[i, 1, 0], warps[i, 0, 0]
    inverse_det = 1 / max(a * d - b * c, 0.05)
    a, b, c, d = a * inverse_det, b * inverse_det, c * inverse_det, d * inverse_det
    size = work.shape[1]
    for k in range(0, (height + 2) * (width + 2), LANES):
        right, down = load(work, _OFFSET_X * size + k), load(work, _OFFSET_Y * size + k)
        u, v = x + PADDING_PX + a * right + b * down, y + PADDING_PX + c * right + d * down
        store(work, _SAMPLES * size + k, interpolate(image, u, v))


@inlined
def _align(
    image: Array, x: float, y: float, width: int, height: int, level: int, work: Array
) -> tuple[float, float, float, float, float, float]:
    """Gauss-Newton on the translation, invariant to brightness and contrast.

    Returns the position, the zero-mean normalised correlation, and the covariance. In the names of
    the sums, `t` is the template, `x` and `y` are its gradients, and `s` is the sampled target.
    """
    stride, size, count = width + 2, work.shape[1], width * height
    grey = work[_SAMPLES, (height // 2 + 1) * stride + width // 2 + 1]  # keeps the sums small
    t = tt = gx = gy = xx = xy = yy = xt = yt = fill(0)
    for left in range(0, width, LANES):
        mask = load(work, _MASK * size + left)
        for row in range(height):
            at, k = _SAMPLES * size + (row + 1) * stride + left + 1, left * height + row * LANES
            value = mask * (load(work, at) - grey)
            grad_x = 0.5 * mask * (load(work, at + 1) - load(work, at - 1))
            grad_y = 0.5 * mask * (load(work, at + stride) - load(work, at - stride))
            store(work, _TEMPLATE * size + k, value)
            store(work, _GRADIENT_X * size + k, grad_x)
            store(work, _GRADIENT_Y * size + k, grad_y)
            t, tt, gx, gy = t + value, tt + value * value, gx + grad_x, gy + grad_y
            xx, xy, yy = xx + grad_x * grad_x, xy + grad_x * grad_y, yy + grad_y * grad_y
            xt, yt = xt + grad_x * value, yt + grad_y * value
    mean, mean_x, mean_y = total(t) / count, total(gx) / count, total(gy) / count
    variance, sxy = total(tt - mean * t) + 1.0, total(xy - mean_x * gy)
    sxx, syy = total(xx - mean_x * gx), total(yy - mean_y * gy)
    sxt, syt = total(xt - mean * gx), total(yt - mean * gy)
    sxx, syy = sxx + 1e-3 * syy + 1, syy + 1e-3 * sxx + 1
    inverse_det, correlation = 1 / (sxx * syy - sxy * sxy), -1.0
    for _ in range(_MAX_ITERATIONS):
        u, v = x + PADDING_PX - width // 2, y + PADDING_PX - height // 2
        if not (0 <= u < image.shape[1] - width - 1 and 0 <= v < image.shape[0] - height - 1):
            return x, y, -1.0, 0.0, 0.0, 0.0
        right, down = u - int(u), v - int(v)
        s = ss = st = sx = sy = fill(0)
        for left in range(0, width, LANES):
            mask, at = load(work, _MASK * size + left), int(v) * image.shape[1] + int(u) + left
            upper = _between_columns(image, at, right)
            for row in range(height):
                lower = _between_columns(image, at + (row + 1) * image.shape[1], right)
                value, upper = mask * (upper + down * (lower - upper) - grey), lower
                s, ss, k = s + value, ss + value * value, left * height + row * LANES
                st += value * load(work, _TEMPLATE * size + k)
                sx += value * load(work, _GRADIENT_X * size + k)
                sy += value * load(work, _GRADIENT_Y * size + k)
        gain = math.sqrt(variance / (max(total(ss) - total(s) ** 2 / count, 0.0) + 1.0))
        correlation = gain * total(st - mean * s) / variance
        ex, ey = gain * total(sx - mean_x * s) - sxt, gain * total(sy - mean_y * s) - syt
        dx, dy = inverse_det * (sxy * ey - syy * ex), inverse_det * (sxy * ex - sxx * ey)
        length = math.sqrt(dx * dx + dy * dy)
        x, y = x + dx / max(length / 2, 1.0), y + dy / max(length / 2, 1.0)
        if length < _CONVERGED_PX * (1 + 4 * level):
            break
    noise = 2 * max(1 - correlation, 0.0) * variance / count * inverse_det
    return x, y, correlation, noise * syy, -noise * sxy, noise * sxx


@inlined
def _between_columns(image: Array, index: int, share: float) -> Lanes:
    """The pixels from this flat index on, moved by a share of a pixel to the right."""
    pixels = load(image, index)
    return pixels + share * (load(image, index + 1) - pixels)
