"""Least-squares and robust rigid alignment of matched points."""

import numpy as np

from gtm_core.geometry import Array, apply, transform

_MAX_GNC_ITERATIONS = 60
_REFIT_ITERATIONS = 6


def least_squares_pose(source: Array, target: Array, weights: Array) -> Array:
    """The weighted Kabsch solution."""
    weights = weights / weights.sum()
    source_mean, target_mean = weights @ source, weights @ target
    left, _, right = np.linalg.svd((target - target_mean).T * weights @ (source - source_mean))
    left[:, 2] *= np.sign(np.linalg.det(left @ right))
    return transform(left @ right, target_mean - left @ right @ source_mean)


def squared_errors(pose: Array, source: Array, target: Array) -> Array:
    offsets = apply(pose, source) - target
    return np.einsum("ij,ij->i", offsets, offsets)


def gnc_pose(source: Array, target: Array, threshold: float) -> Array:
    """Graduated non-convexity on the Geman-McClure loss, as in Fast Global Registration."""
    pose = least_squares_pose(source, target, np.ones(len(source)))
    squares = squared_errors(pose, source, target)
    scale = float(squares.max())
    for _ in range(_MAX_GNC_ITERATIONS):
        if scale <= threshold**2:
            break
        scale /= 2
        pose = least_squares_pose(source, target, (scale / (scale + squares)) ** 2)
        squares = squared_errors(pose, source, target)
    return pose


def refit_pose(pose: Array, source: Array, target: Array, threshold: float) -> Array:
    """IRLS on the matches near the pose, with a kernel scaled to their noise."""
    near = squared_errors(pose, source, target) < (4 * threshold) ** 2
    source, target, scale = source[near], target[near], threshold**2
    for _ in range(_REFIT_ITERATIONS):
        squares = squared_errors(pose, source, target)
        close = squares < 4 * threshold**2
        if np.count_nonzero(close) < 3:
            break
        weights = close * (scale / (scale + squares)) ** 2
        pose = least_squares_pose(source, target, weights)
        scale = np.clip(4 * (weights @ squares) / weights.sum(), 1e-6 * threshold**2, threshold**2)
    return pose
