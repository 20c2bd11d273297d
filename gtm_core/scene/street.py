"""A drive with turns and a stop, the street around it, and its camera and lidar."""

import cv2
import numpy as np

from gtm_core.geometry import Array, rotation_from_vector, transform
from gtm_core.pipelines.frames import R_BASE_OPTICAL, Pinhole
from gtm_core.scene.raycast import camera_rays, cast, shade

RATE = 10.0
CAMERA = Pinhole(480.0, 480.0, 415.5, 127.5)
IMAGE_SIZE = 832, 256
BASELINE = 0.54
T_BASE_CAMERA = transform(R_BASE_OPTICAL, (0, 0, 1.65))
T_BASE_LIDAR = transform(None, (-0.3, 0, 1.75))
_LIDAR_RANGE_M = 100.0
_PERIOD_M = 200.0  # in which the street turns left and then right


def _centreline(distance: Array) -> tuple[Array, Array]:
    """The N x 2 positions and the headings at these distances along the street."""
    along = np.arange(min(distance.min(), 0) // 1, max(distance.max(), 0) + 1, 0.05)
    phase = along % _PERIOD_M
    left, right = (np.clip((phase - start) / 24, 0, 1) for start in (28, 98))
    heading = np.pi / 2 * (left**2 * (3 - 2 * left) - right**2 * (3 - 2 * right))
    x, y = 0.05 * np.cumsum(np.cos(heading)), 0.05 * np.cumsum(np.sin(heading))
    x, y = x - np.interp(0, along, x), y - np.interp(0, along, y)
    positions = np.column_stack([np.interp(distance, along, x), np.interp(distance, along, y)])
    return positions, np.interp(distance, along, heading)


def drive(frames: int, speed: float = 9.0) -> Array:
    """The base's poses at 10 Hz. It starts at speed, sways, and stops once in every 30 s."""
    seconds = np.arange(frames) / RATE
    speed_fraction = np.clip((np.abs((seconds + 5) % 30 - 15) - 0.7) / 2.5, 0, 1)
    distance = np.concatenate([[0], np.cumsum(speed * speed_fraction[:-1] / RATE)])
    roll, pitch = np.radians([[0.5], [0.4]]) * np.sin(np.outer([0.7, 1.1], distance))
    poses = []
    for position, *angles in zip(*_centreline(distance), pitch, roll, strict=True):
        about_z, about_y, about_x = (rotation_from_vector(v) for v in np.diag(angles)[:, ::-1])
        poses.append(transform(about_z @ about_y @ about_x, (*position, 0)))
    return np.array(poses)


class Street:
    """Houses, parked cars and poles along `length` metres of street."""

    def __init__(self, length: float = 200.0, seed: int = 0) -> None:
        self._random = np.random.default_rng(seed)
        self._tile = self._random.uniform(-1, 1, (256, 256))
        self._road = _centreline(np.arange(-60, length + 90, 1.0))
        self.boxes = np.vstack(
            [
                self._row_of_boxes(13, (11, 16), (4, 7), (3.5, 5), (5, 16), windows=True),
                self._row_of_boxes(17, (4.2, 4.8), (1.9, 2.3), (0.8, 0.9), (1.3, 1.7)),
                self._row_of_boxes(14, (6, 7), (0.1, 0.3), (0.1, 0.3), (3, 7)),
                self._row_of_boxes(22, (30, 45), (8, 12), (6, 9), (12, 28), windows=True),
            ]
        )

    def _row_of_boxes(
        self, spacing: float, *intervals: tuple[float, float], windows: bool = False
    ) -> Array:
        """Boxes on both sides, with offset, half sizes and height drawn from the four intervals."""
        positions, headings = self._road
        uniform, boxes = self._random.uniform, []
        for side in -1, 1:
            for start in np.arange(0, len(positions) - spacing, spacing):
                index = int(start + uniform(0, spacing / 2))
                offset, *half_sizes, height = (uniform(*interval) for interval in intervals)
                heading = headings[index] + uniform(-0.15, 0.15)
                cosine, sine = np.cos(heading), np.sin(heading)
                centre = positions[index] + side * offset * np.array([-sine, cosine])
                local = (
                    np.abs((positions - centre) @ [[cosine, -sine], [sine, cosine]]) - half_sizes
                )
                colour = uniform(120, 190) * uniform((0.7, 0.85, 0.9), (1.0, 1.05, 1.25))
                if local.max(axis=1).min() > 2.8:  # clear of the road, in curves too
                    window_spacing = uniform(2.2, 3.4) if windows else 0
                    boxes.append(
                        [*centre, cosine, sine, *half_sizes, height, window_spacing, *colour]
                    )
        return np.array(boxes).reshape(-1, 11)

    def image(
        self, T_world_camera: Array, camera: Pinhole = CAMERA, size: tuple[int, int] = IMAGE_SIZE
    ) -> Array:
        """A BGR image, with a little blur and noise."""
        origin = T_world_camera[:3, 3].copy()
        rays = camera_rays(camera, size) @ T_world_camera[:3, :3].T
        distances, hits = cast(np.tile(origin, (size[0], 1)), rays, self.boxes)
        image = shade(origin, rays, distances, hits, self.boxes, self._tile, 1 / camera.fx)
        noise = self._random.standard_normal((*image.shape[:2], 1), np.float32)
        return np.clip(cv2.GaussianBlur(image, (0, 0), 0.7) + noise + 0.5, 0, 255).astype(np.uint8)

    def scan(
        self, T_world_lidar: Array, rings: int = 64, columns: int = 1024
    ) -> tuple[Array, Array]:
        """The points of one sweep and their columns, for one pose or for a pose per column."""
        poses = np.broadcast_to(T_world_lidar, (columns, 4, 4))
        azimuth = np.linspace(np.pi, -np.pi, columns, endpoint=False)[:, None]
        elevation = np.radians(np.linspace(-24, 4, rings))
        horizontal = np.cos(azimuth) * np.cos(elevation), np.sin(azimuth) * np.cos(elevation)
        rays = np.stack(
            [*horizontal, np.broadcast_to(np.sin(elevation), horizontal[0].shape)], axis=2
        )
        near = np.linalg.norm(self.boxes[:, :2] - poses[0, :2, 3], axis=1) < _LIDAR_RANGE_M + 20
        world_rays = rays @ poses[:, :3, :3].transpose(0, 2, 1)
        distances, _ = cast(poses[:, :3, 3].copy(), world_rays, self.boxes[near])
        hit = distances < _LIDAR_RANGE_M
        ranges = distances[hit] + self._random.normal(0, 0.015, np.count_nonzero(hit))
        return rays[hit] * ranges[:, None], np.nonzero(hit)[0]
