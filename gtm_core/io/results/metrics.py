"""Drift as KITTI measures it: the error of the motion over segments, with no alignment."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gtm_core.errors import NoResultError
from gtm_core.estimators.alignment import least_squares_pose
from gtm_core.geometry import Array, rotation_angle, rotation_vector

KITTI_LENGTHS = tuple(range(100, 801, 100))
_SHORT_LENGTHS = (25, 10, 5, 2, 1)
_KITTI_STRIDE = 10


@dataclass(frozen=True)
class Drift:
    translation: float  # percent
    rotation: float  # degrees per 100 m
    lengths: tuple[float, ...]
    segments: int


def path_lengths(poses: Array) -> Array:
    steps = np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1)
    return np.concatenate([[0.0], np.cumsum(steps)])


def align_trajectory(estimate: Array, truth: Array) -> tuple[Array, float]:
    """The estimate moved as a whole to where it fits best, and its size relative to the truth."""
    ours, true = estimate[:, :3, 3], truth[:, :3, 3]
    moved = least_squares_pose(ours, true, np.ones(len(ours))) @ estimate
    ours, true = (each - each.mean(axis=0) for each in (moved[:, :3, 3], true))
    return moved, float(np.sum(ours * ours) / (np.sum(ours * true) or 1))


def rotation_between_frames(estimate: Array, truth: Array) -> Array:
    """The transform that best turns the estimate's own axes into the truth's."""
    stride, moves = max(len(truth) // 40, 1), []
    for poses in estimate[::stride], truth[::stride]:
        steps = np.linalg.solve(poses[:-1], poses[1:])
        turns = np.array([rotation_vector(step[:3, :3]) for step in steps])
        shifts = steps[:, :3, 3] / (np.linalg.norm(steps[:, :3, 3], axis=1).mean() or 1)
        vectors = np.vstack([shifts, 3 * turns, 0.02 * np.eye(3)])  # a straight way leaves the roll
        moves.append(np.vstack([vectors, -vectors]))
    return least_squares_pose(moves[0], moves[1], np.ones(len(moves[0])))


def drift(estimate: Array, truth: Array, lengths: Sequence[float] = ()) -> Drift:
    """The mean error over all segments of these lengths.

    By default these are KITTI's, starting at every tenth frame; a run too short for them gets the
    longest of 25, 10, 5, 2 and 1 m that fits.
    """
    distance, stride = path_lengths(truth), 1
    if not lengths and distance[-1] > KITTI_LENGTHS[0]:
        lengths, stride = KITTI_LENGTHS, _KITTI_STRIDE
    lengths = lengths or [length for length in _SHORT_LENGTHS if length < distance[-1]][:1]
    lengths = [length for length in lengths if length < distance[-1]]
    errors = []
    for length in lengths:
        ends = np.searchsorted(distance, distance + length, side="right")
        for start in np.flatnonzero(ends < len(truth))[::stride]:
            ours, true = (np.linalg.solve(p[start], p[ends[start]]) for p in (estimate, truth))
            error = np.linalg.solve(ours, true)
            errors.append((np.linalg.norm(error[:3, 3]), rotation_angle(error[:3, :3]), length))
    if not errors:
        raise NoResultError(
            f"the ground truth covers only {distance[-1]:.2f} m, too little for drift"
        )
    shift, turn, length = np.array(errors).T
    rotation = float(np.degrees(100 * np.mean(turn / length)))
    return Drift(float(100 * np.mean(shift / length)), rotation, tuple(lengths), len(errors))
