"""The rigid motion between matched points, most of which are right."""

import numpy as np

from gtm_core.geometry import Array, apply, transform


def least_squares_pose(source: Array, target: Array, weights: Array) -> Array:
    weights = weights / weights.sum()
    start, end = weights @ source, weights @ target
    left, _, right = np.linalg.svd((target - end).T * weights @ (source - start))
    left[:, 2] *= np.sign(np.linalg.det(left @ right))
    return transform(left @ right, end - left @ right @ start)


def squared_errors(pose: Array, source: Array, target: Array) -> Array:
    offsets = apply(pose, source) - target
    return np.einsum("ij,ij->i", offsets, offsets)


def graduated_pose(source: Array, target: Array, threshold: float) -> Array:
    """Graduated non-convexity on the Geman-McClure loss, as in Fast Global Registration."""
    pose = least_squares_pose(source, target, np.ones(len(source)))
    squares = squared_errors(pose, source, target)
    scale = float(squares.max())
    for _ in range(60):
        if scale <= threshold**2:
            break
        scale /= 2
        pose = least_squares_pose(source, target, (scale / (scale + squares)) ** 2)
        squares = squared_errors(pose, source, target)
    return pose


def grown_pose(pose: Array, source: Array, target: Array, threshold: float) -> Array:
    """The pose refitted to all matches near it, with a weight that narrows to their noise."""
    near = squared_errors(pose, source, target) < (4 * threshold) ** 2
    source, target, scale = source[near], target[near], threshold**2
    for _ in range(6):
        squares = squared_errors(pose, source, target)
        close = squares < 4 * threshold**2
        if np.count_nonzero(close) < 3:
            break
        weights = close * (scale / (scale + squares)) ** 2
        pose = least_squares_pose(source, target, weights)
        scale = np.clip(4 * (weights @ squares) / weights.sum(), 1e-6 * threshold**2, threshold**2)
    return pose
