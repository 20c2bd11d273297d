"""A hall with blank walls and a glossy floor, a small robot's tour of it, and its sensors."""

import math

import cv2
import numpy as np

from gtm_core.geometry import Array, exp, rotation_from_vector, transform
from gtm_core.pipelines.frames import R_BASE_OPTICAL, Pinhole
from gtm_core.runtime.jit import fast_jit
from gtm_core.scene.laser import laser_ranges, occupancy_grid
from gtm_core.scene.raycast import GROUND, SKY, camera_rays, cast, fractal_noise

RATE = 30
CAMERA = Pinhole(460.0, 460.0, 319.5, 239.5)
IMAGE_SIZE = 640, 480
T_BASE_CAMERA = transform(rotation_from_vector((0, 0.1, 0)) @ R_BASE_OPTICAL, (0.12, 0, 0.3))
# Seconds, m/s and rad/s: a drive, a turn on the spot, a crawl, a curve, a stop, and the return.
TOUR = (
    (0.7, 0, 0),
    (6.0, 0.6, 0),
    (2.0, 0, 0.8),
    (3.0, 0.05, 0),
    (4.0, 0.5, 0.25),
    (1.5, 0, 0),
    (1.0, 0, 0.7),
    (4.5, 0.65, 0),
    (1.5, -0.3, 0),
    (0.8, 0, 0),
)
TICKS_PER_S = 600  # simulation steps per second
_LASER_HEIGHT_M = 0.2
_LASER_NOISE_M = 0.01
_EXPOSURE_S = 0.015
_FLOOR_REFLECTANCE = 0.22
_MAX_DEPTH_M = 6.0
_INVERSE_DEPTH_NOISE_PER_M = 0.003


def tour(legs: tuple[tuple[float, float, float], ...] = TOUR) -> tuple[Array, Array]:
    """The base's poses and twists at every tick. Speeds change over a third of a second."""
    speeds = np.repeat(
        [leg[1:] for leg in legs], [round(leg[0] * TICKS_PER_S) for leg in legs], axis=0
    )
    twists = np.zeros((len(speeds), 6))
    twists[:, [0, 5]] = cv2.blur(speeds.astype(float), (1, TICKS_PER_S // 3 + 1))
    return integrate(twists), twists


def integrate(twists: Array) -> Array:
    """The pose at every tick, starting from the identity."""
    poses = [np.eye(4)]
    for twist in twists[:-1]:
        poses.append(poses[-1] @ exp(twist / TICKS_PER_S))
    return np.array(poses)


def _box(
    x: float,
    y: float,
    half_x: float,
    half_y: float,
    height: float,
    grey: float,
    contrast: float,
    heading: float = 0.0,
) -> list[float]:
    return [x, y, math.cos(heading), math.sin(heading), half_x, half_y, height, grey, contrast]


class Room:
    """Furniture along the walls of a hall of 9 x 7 m, and a person who walks up and down in it."""

    def __init__(self, seed: int = 0) -> None:
        self._random = np.random.default_rng(seed)
        self._tile = self._random.uniform(-1, 1, (256, 256))
        uniform, boxes = self._random.uniform, []
        for x, y, half, heading in (
            (2, -1.8, 4.5, 0),
            (2, 5.2, 4.5, 0),
            (-2.5, 1.7, 3.5, np.pi / 2),
            (6.5, 1.7, 3.5, np.pi / 2),
        ):
            boxes.append(_box(x, y, half + 0.1, 0.05, 2.6, uniform(170, 200), 0.0, heading))
            boxes.append(_box(x, y, half, 0.065, 0.08, 70, 0.0, heading))  # the skirting
            along = np.array([np.cos(heading), np.sin(heading)])
            inwards = np.array([2 - x, 1.7 - y])
            for offset in np.arange(0.8 - half, half - 0.5, 1.9):
                centre = (x, y) + (offset + uniform(-0.4, 0.4)) * along + 0.1 * inwards
                size = uniform(0.12, 0.4), uniform(0.12, 0.25), uniform(0.3, 1.3)
                material = uniform(60, 160), self._random.choice([0.03, 0.25, 0.25])
                boxes.append(
                    _box(centre[0], centre[1], *size, *material, heading + uniform(-0.3, 0.3))
                )
        self._boxes = np.array(boxes)

    def _with_person(self, seconds: float) -> Array:
        y = 1.7 + 2.6 * math.sin(0.4 * seconds - 2.0)
        stride = 0.2 * math.sin(5 * seconds) * math.cos(0.4 * seconds - 2.0)
        x = 4.6 - 4.4 * min(max((seconds - 9) / 6, 0), 1)
        legs = [
            _box(x + 0.1 * side, y + stride * side, 0.08, 0.1, 1.7, 80, 0.35) for side in (-1, 1)
        ]
        return np.vstack([self._boxes, legs])

    def view(
        self,
        T_world_camera: Array,
        seconds: float = 0.0,
        yaw_rate: float = 0.0,
        camera: Pinhole = CAMERA,
        size: tuple[int, int] = IMAGE_SIZE,
    ) -> tuple[Array, Array]:
        """A grey image with blur and noise, and its depth in metres with noise and holes."""
        boxes, optical_rays = self._with_person(seconds), camera_rays(camera, size)
        origin, rays = T_world_camera[:3, 3].copy(), optical_rays @ T_world_camera[:3, :3].T
        distances, hits = cast(np.tile(origin, (size[0], 1)), rays, boxes)
        image = _shade(origin, rays, distances, hits, boxes, self._tile, 1 / camera.fx)

        # The floor's reflection is the view of a camera mirrored below it.
        origin, rays = origin * (1, 1, -1), rays[::2, ::2] * (1, 1, -1)
        reflected_hits = cast(np.tile(origin, (len(rays), 1)), rays, boxes)
        mirrored = _shade(origin, rays, *reflected_hits, boxes, self._tile, 2 / camera.fx)
        mirrored = cv2.pyrUp(cv2.GaussianBlur(mirrored, (0, 0), 1.0), dstsize=size)
        image += (hits.T == GROUND) * np.float32(_FLOOR_REFLECTANCE) * (mirrored - image)

        motion_blur = abs(yaw_rate) * _EXPOSURE_S * camera.fx / math.sqrt(12)
        image = cv2.GaussianBlur(image, (0, 0), math.hypot(0.7, motion_blur), sigmaY=0.7)
        image += 1.5 * self._random.standard_normal(image.shape, np.float32)
        depth = self._noisy_depth((distances * optical_rays[..., 2]).T.astype(np.float32))
        return np.clip(image + 0.5, 0, 255).astype(np.uint8), depth

    def occupancy_grid(self) -> tuple[Array, Array]:
        """The occupancy grid, in percent or -1 for unknown, and its origin."""
        origin, boxes = np.array([-3.0, -2.3]), self._boxes[self._boxes[:, 6] > _LASER_HEIGHT_M]
        return occupancy_grid(boxes, origin, (10, 8)), origin

    def ranges(self, T_world_laser: Array, angles: Array, seconds: float = 0.0) -> Array:
        """A 2-D laser's noisy ranges, from one pose or from one for each beam."""
        distances = laser_ranges(T_world_laser, angles, self._with_person(seconds))
        return distances + self._random.normal(0, _LASER_NOISE_M, len(angles))

    def _noisy_depth(self, depth: Array) -> Array:
        """Adds a stereo camera's errors: patchy noise that grows with distance, and holes."""
        coarse = self._random.standard_normal((2, 40, 53), np.float32)
        error, holes = (cv2.resize(each, depth.shape[::-1]) for each in coarse)
        edges = cv2.morphologyEx(1 / depth, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) > 0.05
        valid = (depth < _MAX_DEPTH_M) & (holes < 1) & ~edges
        return np.where(valid, 1 / (1 / depth + _INVERSE_DEPTH_NOISE_PER_M * error), 0)


@fast_jit
def _shade(
    origin: Array,
    rays: Array,
    distances: Array,
    hits: Array,
    boxes: Array,
    tile: Array,
    pixel_angle: float,
) -> Array:
    """Like `raycast.shade` but grey, for boxes whose material is a grey level and a contrast."""
    image = np.empty((rays.shape[1], rays.shape[0]), np.float32)
    for column in range(rays.shape[0]):
        for row in range(rays.shape[1]):
            dx, dy, dz = rays[column, row, 0], rays[column, row, 1], rays[column, row, 2]
            distance, hit = distances[column, row], hits[column, row]
            x = origin[0] + distance * dx
            y = origin[1] + distance * dy
            z = origin[2] + distance * dz
            if hit == SKY:
                grey = 230.0
            elif hit == GROUND:
                grey = 120 + 5 * fractal_noise(
                    tile, x, y, distance * pixel_angle / math.sqrt(-dz), 0.06
                )
            else:
                cosine, sine = boxes[hit, 2], boxes[hit, 3]
                x, y = x - boxes[hit, 0], y - boxes[hit, 1]
                x, y = x * cosine + y * sine, y * cosine - x * sine
                end = boxes[hit, 4] - abs(x) < boxes[hit, 5] - abs(y)
                grey = boxes[hit, 7] * (0.8 if end else 1.0)
                if boxes[hit, 8]:
                    along = (y if end else x) + 53.0 * hit
                    grey *= 1 + boxes[hit, 8] * fractal_noise(
                        tile, along, z, 1.5 * distance * pixel_angle, 0.3
                    )
            image[row, column] = grey
    return image
