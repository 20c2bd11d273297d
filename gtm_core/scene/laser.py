"""What a 2-D laser sees of upright boxes: its ranges, and their occupancy grid."""

import math

import cv2
import numpy as np

from gtm_core.geometry import Array
from gtm_core.scene.raycast import cast

MAP_RESOLUTION_M = 0.05
_BOX_HEIGHT_M = 2.0


def box(x: float, y: float, length: float, width: float, heading: float = 0.0) -> list[float]:
    """A row for `raycast.cast`, taller than any laser."""
    return [x, y, math.cos(heading), math.sin(heading), length / 2, width / 2, _BOX_HEIGHT_M]


def laser_ranges(T_world_laser: Array, angles: Array, boxes: Array) -> Array:
    """The exact ranges, from one pose or from one for each beam."""
    poses = np.broadcast_to(T_world_laser, (len(angles), 4, 4))
    beams = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    rays = beams[:, None] @ poses[:, :3, :3].transpose(0, 2, 1)
    return cast(poses[:, :3, 3].copy(), rays, boxes)[0].ravel()


def occupancy_grid(boxes: Array, origin: Array, size: tuple[float, float]) -> Array:
    """In percent, or -1 for unknown. The largest open area is free, and its rim is occupied."""
    cell = MAP_RESOLUTION_M
    centres = np.indices([round(each / cell) for each in size]).T * cell + origin + cell / 2
    is_open = np.ones(centres.shape[:2], np.uint8)
    for x, y, cosine, sine, *half_sizes in boxes[:, :6]:
        axes = np.array([[cosine, -sine], [sine, cosine]])
        centre, reach = ((x, y) - origin) / cell, np.abs(axes) @ half_sizes / cell + 2
        (left, bottom), (right, top) = np.array([centre - reach, centre + reach], int).clip(0)
        offsets = np.abs((centres[bottom:top, left:right] - (x, y)) @ axes)
        is_open[bottom:top, left:right] &= (half_sizes - offsets).min(axis=2) < -cell / 2
    _, labels = cv2.connectedComponents(is_open, connectivity=4)
    free = labels == np.bincount(labels[labels > 0]).argmax()
    surfaces = cv2.dilate(free.astype(np.uint8), np.ones((3, 3), np.uint8)) > 0
    return np.where(free, 0, np.where(surfaces, 100, -1)).astype(np.int8)
