"""Casts rays at a flat ground and upright boxes, and shades what they hit."""

import functools
import math

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.frames import Pinhole
from gtm_core.runtime.jit import fast_jit

# A box is a row: centre x, y, cosine and sine of its heading, half length, half width, height,
# and its material. For `shade`, that is the spacing of its windows (0 for none), blue, green, red.
SKY, GROUND = -2, -1


@functools.lru_cache(maxsize=2)
def camera_rays(camera: Pinhole, size: tuple[int, int]) -> Array:
    """Unit rays, as columns x rows x 3."""
    normalised = camera.normalise(np.indices(size).transpose(1, 2, 0))
    rays = np.dstack([normalised, np.ones(size)])
    return np.ascontiguousarray(rays / np.linalg.norm(rays, axis=2, keepdims=True))


@fast_jit
def cast(origins: Array, rays: Array, boxes: Array) -> tuple[Array, Array]:
    """Each ray's distance to what it hits, and that box's index, GROUND or SKY.

    `rays` is columns x rows x 3, with one origin per column. Boxes are culled column by column.
    """
    columns, rows = rays.shape[:2]
    distances, hits = np.empty((columns, rows)), np.empty((columns, rows), np.int64)
    radii = np.hypot(boxes[:, 4], boxes[:, 5])
    for column in range(columns):
        ox, oy, oz = origins[column, 0], origins[column, 1], origins[column, 2]
        fan = rays[column]
        length = math.hypot(fan[rows // 2, 0], fan[rows // 2, 1]) + 1e-12
        ax, ay, fan_tangent = fan[rows // 2, 0] / length, fan[rows // 2, 1] / length, 0.0
        for row in range(rows):
            dx, dy, dz = fan[row, 0], fan[row, 1], fan[row, 2]
            fan_tangent = max(fan_tangent, abs(dx * ay - dy * ax) / max(dx * ax + dy * ay, 1e-9))
            distances[column, row] = -oz / dz if dz < -1e-9 else 1e9
            hits[column, row] = GROUND if dz < -1e-9 else SKY
        for index in range(len(boxes)):
            x = ox - boxes[index, 0]
            y = oy - boxes[index, 1]
            cosine = boxes[index, 2]
            sine = boxes[index, 3]
            half_x, half_y, height = boxes[index, 4], boxes[index, 5], boxes[index, 6]
            radius, ahead = radii[index], -x * ax - y * ay
            if fan_tangent < 1e3 and abs(x * ay - y * ax) - radius > fan_tangent * (ahead + radius):
                continue
            if fan_tangent < 1e3 and ahead < -radius:
                continue
            x, y = x * cosine + y * sine, y * cosine - x * sine
            for row in range(rows):  # the slab test
                inv_x = 1 / (fan[row, 0] * cosine + fan[row, 1] * sine + 1e-15)
                inv_y = 1 / (fan[row, 1] * cosine - fan[row, 0] * sine + 1e-15)
                inv_z = 1 / (fan[row, 2] + 1e-15)
                x0, x1 = (-half_x - x) * inv_x, (half_x - x) * inv_x
                y0, y1 = (-half_y - y) * inv_y, (half_y - y) * inv_y
                z0, z1 = -oz * inv_z, (height - oz) * inv_z
                t_near = max(min(x0, x1), min(y0, y1), min(z0, z1))
                t_far = min(max(x0, x1), max(y0, y1), max(z0, z1))
                if 0 < t_near <= t_far and t_near < distances[column, row]:
                    distances[column, row], hits[column, row] = t_near, index
    return distances, hits


@fast_jit
def fractal_noise(tile: Array, u: float, v: float, blur: float, coarsest: float) -> float:
    """Five octaves of value noise, without those finer than `blur`, which would alias."""
    total, cell, mask = 0.0, coarsest, len(tile) - 1
    for _ in range(5):
        fade = min(cell / blur - 1.0, 1.0)
        if fade <= 0:
            break
        u, v = 0.8 * u + 0.6 * v + 37.0, 0.8 * v - 0.6 * u
        i, j = math.floor(u / cell), math.floor(v / cell)
        a, b = u / cell - i, v / cell - j
        lower = tile[i & mask, j & mask] * (1 - b) + tile[i & mask, (j + 1) & mask] * b
        upper = tile[(i + 1) & mask, j & mask] * (1 - b) + tile[(i + 1) & mask, (j + 1) & mask] * b
        total += fade * (lower * (1 - a) + upper * a)
        cell *= 0.33
    return total


@fast_jit
def _stripe(position: float, spacing: float, blur: float) -> float:
    """One inside a band that covers 40 % of each spacing, with soft edges."""
    offset = abs(position / spacing - math.floor(position / spacing) - 0.5)
    return min(max((0.2 - offset) * spacing / blur + 0.5, 0.0), 1.0)


@fast_jit
def shade(
    origin: Array,
    rays: Array,
    distances: Array,
    hits: Array,
    boxes: Array,
    tile: Array,
    pixel_angle: float,
) -> Array:
    """The rows x columns x BGR image, for unit rays that lie `pixel_angle` radians apart."""
    image = np.empty((rays.shape[1], rays.shape[0], 3), np.float32)
    for column in range(rays.shape[0]):
        for row in range(rays.shape[1]):
            dx, dy, dz = rays[column, row, 0], rays[column, row, 1], rays[column, row, 2]
            distance, hit = distances[column, row], hits[column, row]
            x = origin[0] + distance * dx
            y = origin[1] + distance * dy
            z = origin[2] + distance * dz
            if hit == SKY:
                cloud = fractal_noise(tile, dx / (dz + 0.3), dy / (dz + 0.3), 0.01, 0.7)
                cloud = min(max(0.45 + 0.3 * cloud, 0.0), 1.0)
                blue, green, red = 235 + 15 * cloud, 185 + 60 * cloud, 135 + 105 * cloud
            elif hit == GROUND:
                blue = green = red = 105 + 17 * fractal_noise(
                    tile, x, y, distance * pixel_angle / -dz, 3.0
                )
            else:
                cosine, sine = boxes[hit, 2], boxes[hit, 3]
                x, y = x - boxes[hit, 0], y - boxes[hit, 1]
                x, y = x * cosine + y * sine, y * cosine - x * sine
                if z > boxes[hit, 6] - 1e-6:
                    along, z, incidence, light = x, y, dz, 1.1
                elif boxes[hit, 4] - abs(x) < boxes[hit, 5] - abs(y):
                    along, incidence, light = y, dx * cosine + dy * sine, 0.78
                else:
                    along, incidence, light = x, dy * cosine - dx * sine, 1.0
                blur = distance * pixel_angle / max(abs(incidence), 0.02)
                light *= 1 + 0.13 * fractal_noise(tile, along + 53.0 * hit, z, blur, 2.5)
                if boxes[hit, 7] > 0:
                    window = _stripe(along, boxes[hit, 7], blur) * _stripe(
                        z, 3.0, distance * pixel_angle
                    )
                    light *= 1 - 0.6 * window
                blue = boxes[hit, 8] * light
                green = boxes[hit, 9] * light
                red = boxes[hit, 10] * light
            image[row, column, 0], image[row, column, 1], image[row, column, 2] = blue, green, red
    return image
