"""Pyramidal Lucas-Kanade flow for affinely warped patches, with a covariance for each match.

OpenCV's can only translate a patch, which fails on the floor in front of a low camera.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import fast_jit, inlined
from gtm_core.runtime.parallel import parallel_for

BORDER_PX = 6  # nearer to the image's edge, a match is dropped
MIN_NOISE_PX = 0.15  # the standard deviation of the sharpest corner
_WINDOW_PX = (9, 9)
_PYRAMID_LEVELS = 4
_PADDING_PX = 16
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
        cv2.copyMakeBorder(each, *[_PADDING_PX] * 4, cv2.BORDER_REPLICATE) for each in levels
    )


def pyramid_level(levels: tuple[Array, ...], level: int) -> Array:
    return levels[level][_PADDING_PX:-_PADDING_PX, _PADDING_PX:-_PADDING_PX]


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
    limits = np.subtract(second[0].shape[::-1], 2 * _PADDING_PX + 1 + BORDER_PX)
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
    # Patches are flattened, so that loops vectorise. The mask leaves out their one-pixel margin.
    work = np.zeros((3, (height + 3) * (width + 2)), np.float32)
    for row in range(height):
        work[_MASK, row * (width + 2) : row * (width + 2) + width] = 1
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


_TEMPLATE, _MASK, _TARGET = range(3)  # the rows of `work`


@inlined
def _warp_template(
    image: Array, x: float, y: float, warps: Array, i: int, width: int, height: int, work: Array
) -> None:
    """Samples the patch around (x, y) as the other image should show it."""
    a, b, c, d = warps[i, 1, 1], -warps[i, 0, 1], -warps[i, 1, 0], warps[i, 0, 0]
    inverse_det = 1 / max(a * d - b * c, 0.05)
    a, b, c, d = a * inverse_det, b * inverse_det, c * inverse_det, d * inverse_det
    right, bottom = np.float32(image.shape[1] - 1.01), np.float32(image.shape[0] - 1.01)
    left, one, zero = -(width // 2) - 1, np.uint32(1), np.float32(0)
    for row in range(height + 2):
        up = row - height // 2 - 1
        u, v = (
            np.float32(x + _PADDING_PX + a * left + b * up),
            np.float32(y + _PADDING_PX + c * left + d * up),
        )
        for column in range(width + 2):
            p, q = min(max(u, zero), right), min(max(v, zero), bottom)
            j, k = np.uint32(p), np.uint32(q)
            p, q = p - np.float32(j), q - np.float32(k)
            upper, lower = np.float32(image[k, j]), np.float32(image[k + one, j])
            upper += p * (np.float32(image[k, j + one]) - upper)
            lower += p * (np.float32(image[k + one, j + one]) - lower)
            work[_TEMPLATE, np.uint32(row * (width + 2) + column)] = upper + q * (lower - upper)
            u, v = u + np.float32(a), v + np.float32(c)


@inlined
def _align(
    image: Array, x: float, y: float, width: int, height: int, level: int, work: Array
) -> tuple[float, float, float, float, float, float]:
    """Gauss-Newton on the translation, invariant to brightness and contrast.

    Returns the position, the zero-mean normalised correlation, and the covariance. In the names of
    the sums, `t` is the template, `x` and `y` are its gradients, and `s` is the sampled target.
    """
    stride, size, count = np.uint64(width + 2), np.uint64(height * (width + 2)), width * height
    one, two, half = np.uint64(1), np.uint64(2), np.float32(0.5)
    offset = work[
        _TEMPLATE, (height // 2 + 1) * (width + 2) + width // 2 + 1
    ]  # keeps the sums small
    t = tt = gx = gy = xx = xy = yy = xt = yt = np.float32(0)
    for k in range(size):
        mask = work[_MASK, k]
        value = mask * (work[_TEMPLATE, k + stride + one] - offset)
        grad_x = mask * half * (work[_TEMPLATE, k + stride + two] - work[_TEMPLATE, k + stride])
        grad_y = mask * half * (work[_TEMPLATE, k + two * stride + one] - work[_TEMPLATE, k + one])
        t, tt, gx, gy = t + value, tt + value * value, gx + grad_x, gy + grad_y
        xx, xy, yy = xx + grad_x * grad_x, xy + grad_x * grad_y, yy + grad_y * grad_y
        xt, yt = xt + grad_x * value, yt + grad_y * value
    variance, sxy = float(tt - t * t / count) + 1.0, float(xy - gx * gy / count)
    sxx, syy = float(xx - gx * gx / count), float(yy - gy * gy / count)
    sxx, syy = sxx + 1e-3 * syy + 1, syy + 1e-3 * sxx + 1
    inverse_det, cached_column, cached_row, correlation = 1 / (sxx * syy - sxy * sxy), -1, -1, -1.0
    for _ in range(_MAX_ITERATIONS):
        u, v = x + _PADDING_PX - width // 2, y + _PADDING_PX - height // 2
        if not (0 <= u < image.shape[1] - width - 1 and 0 <= v < image.shape[0] - height - 1):
            return x, y, -1.0, 0.0, 0.0, 0.0
        column, row = int(u), int(v)
        if column != cached_column or row != cached_row:
            cached_column, cached_row = column, row
            for r in range(np.uint64(height + 1)):
                for c in range(np.uint64(width + 1)):
                    work[_TARGET, r * stride + c] = (
                        np.float32(image[np.uint64(row) + r, np.uint64(column) + c]) - offset
                    )
        p, q = np.float32(u - column), np.float32(v - row)
        s = ss = st = sx = sy = np.float32(0)
        for k in range(size):
            upper = work[_TARGET, k] + p * (work[_TARGET, k + one] - work[_TARGET, k])
            lower = work[_TARGET, k + stride] + p * (
                work[_TARGET, k + stride + one] - work[_TARGET, k + stride]
            )
            value = work[_MASK, k] * (upper + q * (lower - upper))
            s = s + value
            ss = ss + value * value
            st = st + value * (work[_TEMPLATE, k + stride + one] - offset)
            sx += value * (work[_TEMPLATE, k + stride + two] - work[_TEMPLATE, k + stride])
            sy += value * (work[_TEMPLATE, k + two * stride + one] - work[_TEMPLATE, k + one])
        gain = math.sqrt(variance / (max(float(ss - s * s / count), 0.0) + 1.0))
        correlation = gain * float(st - s * t / count) / variance
        ex = float(gain * (sx / 2 - gx * s / count) - (xt - gx * t / count))
        ey = float(gain * (sy / 2 - gy * s / count) - (yt - gy * t / count))
        dx, dy = inverse_det * (sxy * ey - syy * ex), inverse_det * (sxy * ex - sxx * ey)
        length = math.sqrt(dx * dx + dy * dy)
        x, y = x + dx / max(length / 2, 1.0), y + dy / max(length / 2, 1.0)
        if length < _CONVERGED_PX * (1 + 4 * level):
            break
    noise = 2 * max(1 - correlation, 0.0) * variance / count * inverse_det
    return x, y, correlation, noise * syy, -noise * sxy, noise * sxx
