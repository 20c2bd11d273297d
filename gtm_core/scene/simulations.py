"""The paper's simulated problems, each with its ground truth."""

import numpy as np

from gtm_core.geometry import (
    Array,
    apply,
    rotation_from_quaternion,
    rotation_from_vector,
    transform,
)


def planar_matches(
    random: np.random.Generator, count: int = 2000, outliers: float = 0.9, noise: float = 2.0
) -> tuple[Array, Array, Array]:
    """Normalised points in two views, and `T_target_source`. The outliers come first.

    `noise` is the radius of the pixel noise at a focal length of 800, taken as two sigma.
    """
    yaw, heading = random.uniform(-np.pi / 3, np.pi / 3, 2)
    length = random.choice([-1, 1]) * random.uniform(0.5, 2)
    direction = np.array([np.sin(heading), 0, np.cos(heading)])
    motion = transform(rotation_from_vector((0, yaw, 0)), length * direction)

    def visible_points(number: int) -> Array:
        points = _points_in_shell(random, 60 * number + 60)
        ahead = (points[:, 2] > 1.5) & (apply(motion, points)[:, 2] > 1.5)
        return points[ahead][:number]

    source = visible_points(count)
    outlier_count = round(count * outliers)
    target = apply(motion, np.vstack([visible_points(outlier_count), source[outlier_count:]]))
    first, second = (
        points[:, :2] / points[:, 2:] + random.normal(0, noise / 1600, (count, 2))
        for points in (source, target)
    )
    return first, second, motion


def rigid_matches(
    random: np.random.Generator,
    count: int = 1000,
    outliers: float = 0.9,
    noise: float = 0.02,
    level: bool = False,
) -> tuple[Array, Array, Array]:
    """Points at ranges of 4 to 8 m, their matches, and `T_target_source`. Outliers come first."""
    quaternion = random.normal(size=4) * ((0, 0, 1, 1) if level else 1)
    motion = transform(rotation_from_quaternion(quaternion), random.uniform(0, 1, 3))
    source, outlier_count = _points_in_shell(random, count), round(count * outliers)
    target = np.vstack(
        [_points_in_shell(random, outlier_count), apply(motion, source[outlier_count:])]
    )
    return source, target + random.normal(0, noise, (count, 3)), motion


def rotation_matches(
    random: np.random.Generator,
    count: int = 200,
    outliers: float = 0.9,
    focal: float | None = None,
    rotation: Array | None = None,
) -> tuple[Array, Array, Array, float]:
    """Pixels on a 1480 x 2160 canvas, the rotation and the focal length. The outliers come first.

    The rotation's Euler angles are drawn from +-90 degrees, again if the views hardly overlap.
    """
    focal, half_size = focal or random.uniform(500, 1000), np.array([1080, 740])
    while True:
        alpha, beta, gamma = random.uniform(-np.pi / 2, np.pi / 2, 3)
        zyz = [rotation_from_vector(v) for v in ((0, 0, alpha), (0, beta, 0), (0, 0, gamma))]
        R = zyz[0] @ zyz[1] @ zyz[2] if rotation is None else rotation
        source = random.uniform(-half_size, half_size, (20 * count, 2))
        rays = np.column_stack([source, np.full(len(source), focal)]) @ R.T
        target = focal * rays[:, :2] / rays[:, 2:]
        visible = np.flatnonzero((rays[:, 2] > 0) & (np.abs(target) < half_size).all(axis=1))[
            :count
        ]
        if len(visible) == count:
            break
    source, target, outlier_count = source[visible], target[visible], round(count * outliers)
    target[:outlier_count] = random.uniform(-half_size, half_size, (outlier_count, 2))
    noise = random.normal(0, 0.25, (2, count, 2))
    return source + noise[0], target + noise[1], R, focal


def regression_samples(
    random: np.random.Generator, size: int = 3, count: int = 500, outliers: float = 0.9
) -> tuple[Array, Array, Array]:
    """The N x `size` inputs, the outputs and the true coefficients. The outliers come first."""
    truth, a = random.normal(0, np.sqrt(3), size), random.normal(size=(count, size))
    y, outlier_count = a @ truth + random.normal(0, 0.005, count), round(count * outliers)
    y[:outlier_count] = random.normal(0, np.sqrt(2), outlier_count)
    return a, y, truth


def _points_in_shell(random: np.random.Generator, count: int) -> Array:
    """Points in all directions, at ranges of 4 to 8 m."""
    vectors = random.normal(size=(count, 3))
    return (
        vectors / np.linalg.norm(vectors, axis=1, keepdims=True) * random.uniform(4, 8, (count, 1))
    )
