"""The cameras of a panorama, and the wave correction that straightens its horizon."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gtm_core.geometry import Array, rotation_from_vector
from gtm_core.pipelines.panorama.photo import Photo

_MAX_OBSERVABLE_FOCAL_STD = 0.1  # relative


@dataclass(frozen=True)
class Layout:
    """A rotation for each photo, and the intrinsics that they share.

    The ray of a photo's point `u` is `rotation @ (u (1 + distortion |u|^2), focal)`.
    """

    rotations: dict[Photo, Array]  # R_panorama_camera
    focal: float  # in half diagonals
    distortion: float = 0.0
    focal_std: float = math.inf  # relative

    @property
    def focal_observable(self) -> bool:
        return self.focal_std < _MAX_OBSERVABLE_FOCAL_STD

    @property
    def optical_axes(self) -> Array:
        return np.array([rotation[:, 2] for rotation in self.rotations.values()])


def gravity_alignment(layout: Layout) -> Array:
    """The rotation into a frame whose y axis is down, and whose z axis is amid the photos.

    People pan and tilt but seldom roll, so the vertical is normal to the cameras' x axes.
    """
    right, down, forward = np.array(list(layout.rotations.values())).transpose(2, 0, 1)
    mean_forward = forward.mean(axis=0)
    x_axes_parallel = np.linalg.eigvalsh(right.T @ right)[1] < 0.01 * len(right)
    if x_axes_parallel and np.linalg.norm(mean_forward) < 0.7:
        right, down = down, -right  # a camera held on its side, with no EXIF orientation
    scatter = right.T @ right / len(right) + 0.004 * np.outer(mean_forward, mean_forward)
    vertical = np.linalg.eigh(scatter)[1][:, 0]
    vertical *= np.sign(vertical @ down.sum(axis=0)) or 1
    horizontal = right[0] - (right[0] @ vertical) * vertical
    horizontal /= np.linalg.norm(horizontal) + 1e-12
    alignment = np.array([horizontal, vertical, np.cross(horizontal, vertical)])

    # The panorama's two ends meet in the widest gap between the photos.
    yaws = np.sort(np.arctan2(forward @ alignment[0], forward @ alignment[2]))
    gaps = np.diff(yaws, append=yaws[0] + 2 * np.pi)
    gap_yaw = yaws[gaps.argmax()] + gaps.max() / 2
    return rotation_from_vector((0, np.pi - gap_yaw, 0)) @ alignment


def wave_correct(layout: Layout) -> Layout:
    alignment = gravity_alignment(layout)
    rotations = {photo: alignment @ rotation for photo, rotation in layout.rotations.items()}
    return replace(layout, rotations=rotations)
