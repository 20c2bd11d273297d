"""The paper's simulated problems, each with its true answer."""

import numpy as np

from gtm_core.geometry import Array, apply, rotation_from_vector, transform


def planar_matches(
    random: np.random.Generator, count: int = 2000, outliers: float = 0.9, noise: float = 2.0
) -> tuple[Array, Array, Array]:
    """Normalised points in two views, and `T_target_source`. The outliers come first.

    `noise` is the radius of the pixel noise at a focal length of 800, taken as two deviations.
    """
    yaw, heading = random.uniform(-np.pi / 3, np.pi / 3, 2)
    length = random.choice([-1, 1]) * random.uniform(0.5, 2)
    direction = np.array([np.sin(heading), 0, np.cos(heading)])
    motion = transform(rotation_from_vector((0, yaw, 0)), length * direction)

    def visible_points(number: int) -> Array:
        points = _directions(random, 60 * number + 60) * random.uniform(4, 8, (60 * number + 60, 1))
        ahead = (points[:, 2] > 1.5) & (apply(motion, points)[:, 2] > 1.5)
        return points[ahead][:number]

    source = visible_points(count)
    wrong = round(count * outliers)
    target = apply(motion, np.vstack([visible_points(wrong), source[wrong:]]))
    first, second = (
        points[:, :2] / points[:, 2:] + random.normal(0, noise / 1600, (count, 2))
        for points in (source, target)
    )
    return first, second, motion


def _directions(random: np.random.Generator, count: int) -> Array:
    vectors = random.normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
