"""Associates an estimate with its ground truth, and detects a mismatch of their conventions."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gtm_core.errors import InputError, NoResultError
from gtm_core.geometry import (
    Array,
    quaternion_from_rotation,
    rotation_angle,
    rotation_from_quaternion,
    transform,
)
from gtm_core.io.formats.relations import Relations
from gtm_core.io.formats.trajectories import Trajectory, interpolate, read_trajectory
from gtm_core.io.results.metrics import drift, hand_eye_rotation
from gtm_core.runtime.log import logger

_MAX_COINCIDENT_M = 0.5
_MIN_COINCIDENT_FRACTION = 0.1  # low, so that a localizer that is mostly lost still counts
_MAX_DRIFT_RATIO = 0.5  # another convention is suggested only if it cuts the drift to this
_MIN_ROTATION_RAD = math.radians(3)  # a smaller rotation counts as none


def associate(as_given: Trajectory, truth: Trajectory, path: Path) -> tuple[Array, Array]:
    """The estimated and the true poses, paired by stamp if possible and otherwise by row.

    For a run's poses_kitti.txt, which has no stamps, the poses_tum.txt beside it is used.
    """
    estimate, stamped = as_given, path.parent / "poses_tum.txt"
    if path.name == "poses_kitti.txt" and truth.seconds is not None and stamped.exists():
        estimate = read_trajectory(stamped)
    count = len(truth.poses) if truth.rows is None else truth.rows[-1] + 1
    if estimate.seconds is not None and truth.seconds is not None and len(truth.seconds) > 1:
        matched = interpolate(truth.seconds, truth.poses, estimate.seconds)
        if len(matched) > 1:
            if len(matched) < 0.9 * len(estimate.poses):
                logger.warning(
                    "the truth covers only %d of the %d poses", len(matched), len(estimate.poses)
                )
            return estimate.poses[list(matched)], np.array(list(matched.values()))
        if estimate is as_given or len(as_given.poses) != count:
            raise InputError(
                f"{path}: its stamps ({_span(estimate.seconds)}) match none of the truth's "
                f"({_span(truth.seconds)}); check the clocks"
            )
        logger.warning("the stamps are of different clocks, so the poses are paired by row")
    return _associate_by_row(as_given, truth, path)


def _associate_by_row(estimate: Trajectory, truth: Trajectory, path: Path) -> tuple[Array, Array]:
    rows, true_rows = (
        np.arange(len(each.poses)) if each.rows is None else each.rows for each in (estimate, truth)
    )
    counts = rows[-1] + 1, true_rows[-1] + 1
    if counts[0] > counts[1] and truth.rows is None:
        raise InputError(
            f"{path}: {counts[0]} poses, but only {counts[1]} true ones; "
            "give the ground truth of the same frames"
        )
    if counts[0] < counts[1]:
        if truth.seconds is not None:
            raise InputError(
                f"{path}: {counts[0]} poses with no stamps cannot be paired with {counts[1]} "
                "stamped true ones; give the estimate's stamps, as in poses_tum.txt"
            )
        logger.warning("comparing with the first %d of %d true poses", *counts)
    _, first, second = np.intersect1d(rows, true_rows, return_indices=True)
    if len(first) < 2:
        raise InputError(f"{path}: fewer than two of its rows have a true pose; check both files")
    return estimate.poses[first], truth.poses[second]


def associate_at_sparser(estimate: Trajectory, truth: Trajectory) -> tuple[Array, Array] | None:
    """The estimated and the true poses at the stamps of the side with the longer period.

    Interpolating the sparser side would cut its corners. None if stamps do not pair the two.
    """
    if estimate.seconds is None or truth.seconds is None:
        return None
    if _period(truth.seconds) > _period(estimate.seconds):
        found = interpolate(estimate.seconds, estimate.poses, truth.seconds)
        pairs = np.array(list(found.values())), truth.poses[list(found)]
    else:
        found = interpolate(truth.seconds, truth.poses, estimate.seconds)
        pairs = estimate.poses[list(found)], np.array(list(found.values()))
    return pairs if found else None


def _period(seconds: Array) -> float:
    steps = np.diff(np.unique(seconds))
    return float(np.median(steps)) if len(steps) else 0.0


def associate_relations(
    estimate: Trajectory, relations: Relations, path: Path
) -> tuple[Array, Relations]:
    """The estimated `T_first_second` of the relations that the estimate covers, and those."""
    if estimate.seconds is None:
        raise InputError(f"{path}: relations need poses with stamps, as in poses_tum.txt")
    if not estimate.has_attitude:
        raise InputError(f"{path}: relations need poses with an attitude, not only positions")
    first, second = (
        interpolate(estimate.seconds, estimate.poses, each) for each in relations.seconds.T
    )
    covered, count = sorted(first.keys() & second.keys()), len(relations.seconds)
    if not covered:
        raise InputError(
            f"{path}: its stamps ({_span(estimate.seconds)}) cover none of the relations "
            f"({_span(relations.seconds)}); check the clocks"
        )
    if len(covered) < count:
        logger.warning("the estimate covers only %d of the %d relations", len(covered), count)
    motions = np.array([np.linalg.solve(first[index], second[index]) for index in covered])
    return motions, Relations(relations.seconds[covered], relations.T_first_second[covered])


def _span(seconds: Array) -> str:
    return f"{seconds.min():.2f} to {seconds.max():.2f} s"


def share_frame(estimate: Trajectory, truth: Trajectory, distances: Array) -> bool:
    """Whether both are in one frame, by its name or else by the distances of the paired poses."""
    if estimate.frame and truth.frame:
        return estimate.frame == truth.frame
    if np.allclose(estimate.poses[0], np.eye(4)):  # odometry, in a frame of its own
        return False
    return bool(np.mean(distances < _MAX_COINCIDENT_M) >= _MIN_COINCIDENT_FRACTION)


def lacks_attitude(poses: Array, others: Array) -> bool:
    """Whether `poses` never rotate while `others` do, as with GNSS and a constant quaternion."""
    max_angles = [
        max(map(rotation_angle, each[0, :3, :3].T @ each[:, :3, :3])) for each in (poses, others)
    ]
    return max_angles[0] < 1e-6 and max_angles[1] > _MIN_ROTATION_RAD


def diagnose_convention(estimate: Array, truth: Array, lengths: Sequence[float]) -> str:
    """Names a convention of the ground truth that would explain most of the drift, if any."""
    stride = len(truth) // 500 + 1
    estimate, truth = estimate[::stride], truth[::stride]
    T_offset = hand_eye_rotation(estimate, truth)
    quaternions = map(quaternion_from_rotation, truth[:, :3, :3])
    reordered = truth.copy()
    reordered[:, :3, :3] = [rotation_from_quaternion(np.roll(each, -1)) for each in quaternions]
    candidates = {
        "its quaternions seem to have w first; name the columns in a header": reordered,
        "its poses seem to map the world into the sensor; invert them": np.linalg.inv(truth),
    }
    if (angle := rotation_angle(T_offset[:3, :3])) > _MIN_ROTATION_RAD:
        cause = (
            f"it seems to be of another frame, turned by {math.degrees(angle):.0f} degrees, as a "
            "base is from a camera; for truth of the base, run with --pose-frame base"
        )
        candidates = {cause: truth @ transform(T_offset[:3, :3]), **candidates}
    errors = {cause: _drift_percent(estimate, each, lengths) for cause, each in candidates.items()}
    best = min(errors, key=errors.__getitem__)
    limit = _MAX_DRIFT_RATIO * _drift_percent(estimate, truth, lengths) - 1
    return best if errors[best] < limit else ""


def _drift_percent(estimate: Array, truth: Array, lengths: Sequence[float]) -> float:
    try:
        return drift(estimate, truth, lengths).translation
    except NoResultError:
        return math.inf
