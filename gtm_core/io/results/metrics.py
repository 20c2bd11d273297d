"""The errors of a trajectory: those of single poses or relations, and KITTI's drift."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gtm_core.errors import NoResultError
from gtm_core.estimators.alignment import least_squares_pose
from gtm_core.geometry import Array, rotation_angle, rotation_vector

_KITTI_LENGTHS_M = tuple(range(100, 801, 100))
_SHORT_LENGTHS_M = (25, 10, 5, 2, 1)
_KITTI_STRIDE_FRAMES = 10


@dataclass(frozen=True)
class Drift:
    translation: float  # percent
    rotation: float  # degrees per 100 m
    lengths: tuple[float, ...]
    segments: int


@dataclass(frozen=True)
class PoseErrors:
    metres: Array
    degrees: Array


def pose_errors(estimate: Array, truth: Array) -> PoseErrors:
    """The size of each `inverse(truth) @ estimate`. For relations, this is Kuemmerle's error."""
    errors = np.linalg.solve(truth, estimate)
    angles = [rotation_angle(rotation) for rotation in errors[:, :3, :3]]
    return PoseErrors(np.linalg.norm(errors[:, :3, 3], axis=1), np.degrees(angles))


def path_lengths(poses: Array) -> Array:
    steps = np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1)
    return np.concatenate([[0.0], np.cumsum(steps)])


def align_trajectory(estimate: Array, truth: Array) -> tuple[Array, float]:
    """The estimate after a least-squares rigid alignment, and its scale relative to the truth."""
    estimated, true = estimate[:, :3, 3], truth[:, :3, 3]
    aligned = least_squares_pose(estimated, true, np.ones(len(estimated))) @ estimate
    estimated, true = (each - each.mean(axis=0) for each in (aligned[:, :3, 3], true))
    return aligned, float(np.sum(estimated * estimated) / (np.sum(estimated * true) or 1))


def hand_eye_rotation(estimate: Array, truth: Array) -> Array:
    """The rotation from the estimate's body frame to the truth's, fitted to relative motions."""
    stride, vector_sets = max(len(truth) // 40, 1), []
    for poses in estimate[::stride], truth[::stride]:
        steps = np.linalg.solve(poses[:-1], poses[1:])
        rotations = np.array([rotation_vector(step[:3, :3]) for step in steps])
        translations = steps[:, :3, 3] / (np.linalg.norm(steps[:, :3, 3], axis=1).mean() or 1)
        prior = 0.02 * np.eye(3)  # on a straight path the roll is unobservable
        vectors = np.vstack([translations, 3 * rotations, prior])
        vector_sets.append(np.vstack([vectors, -vectors]))
    return least_squares_pose(vector_sets[0], vector_sets[1], np.ones(len(vector_sets[0])))


def drift(estimate: Array, truth: Array, lengths: Sequence[float] = ()) -> Drift:
    """The mean error over all segments of these lengths.

    By default these are KITTI's, starting at every tenth frame; a run too short for them gets the
    longest of 25, 10, 5, 2 and 1 m that fits.
    """
    distance, stride = path_lengths(truth), 1
    if not lengths and distance[-1] > _KITTI_LENGTHS_M[0]:
        lengths, stride = _KITTI_LENGTHS_M, _KITTI_STRIDE_FRAMES
    lengths = lengths or [length for length in _SHORT_LENGTHS_M if length < distance[-1]][:1]
    lengths = [length for length in lengths if length < distance[-1]]
    errors = []
    for length in lengths:
        ends = np.searchsorted(distance, distance + length, side="right")
        for start in np.flatnonzero(ends < len(truth))[::stride]:
            estimated, true = (np.linalg.solve(p[start], p[ends[start]]) for p in (estimate, truth))
            error = np.linalg.solve(estimated, true)
            errors.append((np.linalg.norm(error[:3, 3]), rotation_angle(error[:3, :3]), length))
    if not errors:
        raise NoResultError(
            f"the ground truth covers only {distance[-1]:.2f} m, too little for drift"
        )
    translations, angles, length = np.array(errors).T
    percent = float(100 * np.mean(translations / length))
    degrees_per_100m = float(np.degrees(100 * np.mean(angles / length)))
    return Drift(percent, degrees_per_100m, tuple(lengths), len(errors))
