"""Optical flow for patches that stretch, with the precision of each.

OpenCV's Lucas-Kanade can only shift a patch, which fails on the floor before a low camera.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from gtm_core.geometry import Array
from gtm_core.runtime.jit import fast_jit, inlined
from gtm_core.runtime.parallel import parallel_for

BORDER = 6
PRECISION = 0.15  # pixels, of the sharpest corner
_WINDOW = (9, 9)
_LEVELS, _PAD = 4, 16
_LIKENESS, _SURE = 0.65, 0.85  # correlations: of a match, and of one that needs no wider search
_LEAD = 0.3  # the correlation with which a coarse level may guide the next
_GRAIN = 5.0  # pixels whose noise is alike, after a lens and a codec
_STEPS, _SETTLED = 10, 0.02


@dataclass(frozen=True)
class Matches:
    found: Array  # indices of the points that were sought
    pixels: Array  # where they are now
    sharpness: Array  # xx, xy and yy of the symmetric matrix that whitens their error in pixels

    def __len__(self) -> int:
        return len(self.found)

    def __getitem__(self, chosen: Array) -> "Matches":
        return Matches(self.found[chosen], self.pixels[chosen], self.sharpness[chosen])


@dataclass(frozen=True)
class Forecast:
    """Where points should turn up, and how the image around each should stretch on the way."""

    pixels: Array
    warps: Array  # N x 2 x 2


def pyramid(image: Array) -> tuple[Array, ...]:
    levels = [image]
    for _ in range(_LEVELS - 1):
        levels.append(cv2.pyrDown(levels[-1]))
    return tuple(cv2.copyMakeBorder(each, *[_PAD] * 4, cv2.BORDER_REPLICATE) for each in levels)


def level_of(levels: tuple[Array, ...], halvings: int) -> Array:
    return levels[halvings][_PAD:-_PAD, _PAD:-_PAD]


def flow(
    first: tuple[Array, ...],
    second: tuple[Array, ...],
    pixels: Array,
    forecast: Forecast,
    window: tuple[int, int] = _WINDOW,
    wide: bool = True,
) -> Matches:
    """Follows pixels from one pyramid into another. Unless `wide`, only close to the forecast."""
    places, warps = (np.array(each, float, order="C") for each in (forecast.pixels, forecast.warps))
    starts = np.ascontiguousarray(pixels, float)
    likeness, spread = np.full(len(starts), -1.0), np.zeros((len(starts), 3))

    def follow(part: slice) -> None:
        outputs = places[part], likeness[part], spread[part]
        _follow(first, second, starts[part], warps[part], window, wide, *outputs)

    parallel_for(follow, len(starts))
    limits = np.subtract(second[0].shape[::-1], 2 * _PAD + 1 + BORDER)
    inside = (places > BORDER) & (places < limits)
    found = np.flatnonzero((likeness > _LIKENESS) & inside[:, 0] & inside[:, 1])
    xx, xy, yy = (_GRAIN * spread[found] + (PRECISION**2, 0, PRECISION**2)).T
    root = np.sqrt(xx * yy - xy * xy)  # the inverse square root of that covariance follows
    sharpness = np.array([yy + root, -xy, xx + root]) / (root * np.sqrt(xx + yy + 2 * root))
    return Matches(found, places[found], sharpness.T)


def image_shift(first: Array, second: Array) -> Array:
    """How far the view as a whole moved, in pixels."""
    small = [cv2.pyrDown(cv2.pyrDown(image)).astype(np.float32) for image in (first, second)]
    window = cv2.createHanningWindow(small[0].shape[::-1], cv2.CV_32F)
    return 4 * np.array(cv2.phaseCorrelate(small[0], small[1], window)[0])


@fast_jit
def _follow(
    first: tuple[Array, ...],
    second: tuple[Array, ...],
    starts: Array,
    warps: Array,
    window: tuple[int, int],
    wide: bool,
    places: Array,
    likeness: Array,
    spread: Array,
) -> None:
    """Moves `places`, and writes each one's correlation, and xx, xy and yy of its covariance."""
    width, height = window
    # Patches are flat, so that loops vectorise, with a pixel's margin that the mask leaves out.
    work = np.zeros((3, (height + 3) * (width + 2)), np.float32)
    for row in range(height):
        work[_MASK, row * (width + 2) : row * (width + 2) + width] = 1
    expected = places.copy()
    for top in (1, len(first) - 1) if wide else (0, -1):
        moved = expected.copy()
        for level in range(top, -1, -1):
            source, target, scale = first[level], second[level], 0.5**level
            for i in range(len(starts)):
                if likeness[i] > _SURE:
                    continue
                x, y = starts[i, 0] * scale, starts[i, 1] * scale
                _sample(source, x, y, warps, i, width, height, work)
                x, y, score, xx, xy, yy = _align(
                    target, moved[i, 0] * scale, moved[i, 1] * scale, width, height, level, work
                )
                if score > _LEAD:
                    moved[i, 0], moved[i, 1] = x / scale, y / scale
                if level == 0 and score > likeness[i]:
                    likeness[i], places[i, 0], places[i, 1] = score, x, y
                    spread[i, 0], spread[i, 1], spread[i, 2] = xx, xy, yy


_SAMPLED, _MASK, _BLOCK = range(3)  # the rows of `work`


@inlined
def _sample(
    image: Array, x: float, y: float, warps: Array, i: int, width: int, height: int, work: Array
) -> None:
    """The patch around (x, y), as the other image should show it."""
    a, b, c, d = warps[i, 1, 1], -warps[i, 0, 1], -warps[i, 1, 0], warps[i, 0, 0]
    per_area = 1 / max(a * d - b * c, 0.05)
    a, b, c, d = a * per_area, b * per_area, c * per_area, d * per_area
    right, bottom = np.float32(image.shape[1] - 1.01), np.float32(image.shape[0] - 1.01)
    left, one, zero = -(width // 2) - 1, np.uint32(1), np.float32(0)
    for row in range(height + 2):
        up = row - height // 2 - 1
        u, v = np.float32(x + _PAD + a * left + b * up), np.float32(y + _PAD + c * left + d * up)
        for column in range(width + 2):
            p, q = min(max(u, zero), right), min(max(v, zero), bottom)
            j, k = np.uint32(p), np.uint32(q)
            p, q = p - np.float32(j), q - np.float32(k)
            upper, lower = np.float32(image[k, j]), np.float32(image[k + one, j])
            upper += p * (np.float32(image[k, j + one]) - upper)
            lower += p * (np.float32(image[k + one, j + one]) - lower)
            work[_SAMPLED, np.uint32(row * (width + 2) + column)] = upper + q * (lower - upper)
            u, v = u + np.float32(a), v + np.float32(c)


@inlined
def _align(
    image: Array, x: float, y: float, width: int, height: int, level: int, work: Array
) -> tuple[float, float, float, float, float, float]:
    """Gauss-Newton on the shift, whatever the brightness and contrast."""
    stride, size, count = np.uint64(width + 2), np.uint64(height * (width + 2)), width * height
    one, two, half = np.uint64(1), np.uint64(2), np.float32(0.5)
    grey = work[_SAMPLED, (height // 2 + 1) * (width + 2) + width // 2 + 1]  # keeps the sums small
    t = tt = gx = gy = xx = xy = yy = xt = yt = np.float32(0)
    for k in range(size):
        mask = work[_MASK, k]
        value = mask * (work[_SAMPLED, k + stride + one] - grey)
        across = mask * half * (work[_SAMPLED, k + stride + two] - work[_SAMPLED, k + stride])
        down = mask * half * (work[_SAMPLED, k + two * stride + one] - work[_SAMPLED, k + one])
        t, tt, gx, gy = t + value, tt + value * value, gx + across, gy + down
        xx, xy, yy = xx + across * across, xy + across * down, yy + down * down
        xt, yt = xt + across * value, yt + down * value
    contrast, sxy = float(tt - t * t / count) + 1.0, float(xy - gx * gy / count)
    sxx, syy = float(xx - gx * gx / count), float(yy - gy * gy / count)
    sxx, syy = sxx + 1e-3 * syy + 1, syy + 1e-3 * sxx + 1
    per_area, held_column, held_row, score = 1 / (sxx * syy - sxy * sxy), -1, -1, -1.0
    for _ in range(_STEPS):
        u, v = x + _PAD - width // 2, y + _PAD - height // 2
        if not (0 <= u < image.shape[1] - width - 1 and 0 <= v < image.shape[0] - height - 1):
            return x, y, -1.0, 0.0, 0.0, 0.0
        column, row = int(u), int(v)
        if column != held_column or row != held_row:
            held_column, held_row = column, row
            for r in range(np.uint64(height + 1)):
                for c in range(np.uint64(width + 1)):
                    work[_BLOCK, r * stride + c] = (
                        np.float32(image[np.uint64(row) + r, np.uint64(column) + c]) - grey
                    )
        p, q = np.float32(u - column), np.float32(v - row)
        s = ss = st = sx = sy = np.float32(0)
        for k in range(size):
            upper = work[_BLOCK, k] + p * (work[_BLOCK, k + one] - work[_BLOCK, k])
            lower = work[_BLOCK, k + stride] + p * (
                work[_BLOCK, k + stride + one] - work[_BLOCK, k + stride]
            )
            value = work[_MASK, k] * (upper + q * (lower - upper))
            s = s + value
            ss = ss + value * value
            st = st + value * (work[_SAMPLED, k + stride + one] - grey)
            sx += value * (work[_SAMPLED, k + stride + two] - work[_SAMPLED, k + stride])
            sy += value * (work[_SAMPLED, k + two * stride + one] - work[_SAMPLED, k + one])
        gain = math.sqrt(contrast / (max(float(ss - s * s / count), 0.0) + 1.0))
        score = gain * float(st - s * t / count) / contrast
        ex = float(gain * (sx / 2 - gx * s / count) - (xt - gx * t / count))
        ey = float(gain * (sy / 2 - gy * s / count) - (yt - gy * t / count))
        dx, dy = per_area * (sxy * ey - syy * ex), per_area * (sxy * ex - sxx * ey)
        length = math.sqrt(dx * dx + dy * dy)
        x, y = x + dx / max(length / 2, 1.0), y + dy / max(length / 2, 1.0)
        if length < _SETTLED * (1 + 4 * level):
            break
    noise = 2 * max(1 - score, 0.0) * contrast / count * per_area
    return x, y, score, noise * syy, -noise * sxy, noise * sxx
