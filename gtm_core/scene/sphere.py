"""Views of an equirectangular image, with exact rotations and focal length."""

import cv2
import numpy as np

from gtm_core.geometry import Array, rotation_angle, rotation_from_vector
from gtm_core.pipelines.frames import Pinhole


def view_of_sphere(sphere: Array, rotation: Array, camera: Pinhole, size: tuple[int, int]) -> Array:
    """`rotation` is `R_sphere_camera`. The sphere's y axis is down."""
    normalised = camera.normalise(np.indices(size).T)
    x, y, z = np.moveaxis(np.dstack([normalised, np.ones(size[::-1])]) @ rotation.T, 2, 0)
    column = (np.arctan2(x, z) / (2 * np.pi) + 0.5) * sphere.shape[1] - 0.5
    row = (np.arctan2(y, np.hypot(x, z)) / np.pi + 0.5) * sphere.shape[0] - 0.5
    maps = column.astype(np.float32), row.astype(np.float32)
    return cv2.remap(sphere, *maps, cv2.INTER_CUBIC, borderMode=cv2.BORDER_WRAP)


def hand_held_rotation(random: np.random.Generator, yaw: float, tilt: float = 0.0) -> Array:
    """A rotation from camera to sphere, a degree or so off the yaw and tilt asked for."""
    tilt, yaw, roll = np.radians([tilt, yaw, 0] + random.normal(0, (1.5, 1.5, 0.7)))
    return (
        rotation_from_vector((0, yaw, 0))
        @ rotation_from_vector((tilt, 0, 0))
        @ rotation_from_vector((0, 0, roll))
    )


def with_random_exposure(random: np.random.Generator, image: Array) -> Array:
    """The image with a random exposure gain, and noise."""
    noisy = image * random.uniform(0.75, 1.2) + random.normal(0, 3, image.shape)
    return np.clip(noisy + 0.5, 0, 255).astype(np.uint8)


def ring_errors(estimated: list[Array], truth: list[Array]) -> tuple[float, float]:
    """In degrees: the largest rotation error after alignment, and the tilt of the horizon."""
    U, _, Vt = np.linalg.svd(np.sum(np.array(truth) @ np.swapaxes(estimated, 1, 2), axis=0))
    largest = max(
        rotation_angle(true.T @ U @ Vt @ rotation)
        for rotation, true in zip(estimated, truth, strict=True)
    )
    return float(np.degrees(largest)), float(np.degrees(np.arccos(min((U @ Vt)[1, 1], 1))))
