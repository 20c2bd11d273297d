"""Pairs an estimate with its ground truth, and notices when they cannot mean the same."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gtm_core.errors import InputError, NoResultError
from gtm_core.geometry import (
    Array,
    exp,
    log,
    quaternion_from_rotation,
    rotation_angle,
    rotation_from_quaternion,
    transform,
)
from gtm_core.io.formats.trajectories import Trajectory, read_trajectory
from gtm_core.io.results.metrics import drift, rotation_between_frames
from gtm_core.runtime.log import logger

_NEAR, _LONGEST_HOLE = 0.02, 2.5  # seconds; and periods of the truth
_BETTER, _ODD_TURN = 0.5, math.radians(3)  # of the drift; and of frames that count as different


def paired(path: Path, truth: Trajectory) -> tuple[Array, Array]:
    """The poses of the same moments. A run's folder has them with and without their stamps."""
    by_row, stamped = read_trajectory(path), path.with_name("poses_tum.txt")
    estimate = by_row
    if path.name == "poses_kitti.txt" and truth.seconds is not None and stamped.exists():
        estimate = read_trajectory(stamped)
    count = len(truth.poses) if truth.rows is None else truth.rows[-1] + 1
    if estimate.seconds is not None and truth.seconds is not None and len(truth.seconds) > 1:
        found = _at(truth.seconds, truth.poses, estimate.seconds)
        if len(found) > 1:
            if len(found) < 0.9 * len(estimate.poses):
                logger.warning(
                    "the truth covers only %d of the %d poses", len(found), len(estimate.poses)
                )
            return estimate.poses[list(found)], np.array(list(found.values()))
        if estimate is by_row or len(by_row.poses) != count:
            ours, true = (
                f"{each.min():.2f} to {each.max():.2f} s"
                for each in (estimate.seconds, truth.seconds)
            )
            raise InputError(
                f"{path}: its stamps ({ours}) match none of the truth's ({true}); check the clocks"
            )
        logger.warning("the stamps are of different clocks, so the poses are paired by row")
    return _by_row(by_row, truth, path)


def _by_row(estimate: Trajectory, truth: Trajectory, path: Path) -> tuple[Array, Array]:
    ours, true = (
        np.arange(len(each.poses)) if each.rows is None else each.rows for each in (estimate, truth)
    )
    counts = ours[-1] + 1, true[-1] + 1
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
    _, first, second = np.intersect1d(ours, true, return_indices=True)
    if len(first) < 2:
        raise InputError(f"{path}: fewer than two of its rows have a true pose; check both files")
    return estimate.poses[first], truth.poses[second]


def _at(times: Array, poses: Array, wanted: Array) -> dict[int, Array]:
    """The true poses at those of the moments that they cover, by index and in order of time."""
    times, first = np.unique(times, return_index=True)
    poses, found = poses[first], {}
    longest = _LONGEST_HOLE * np.median(np.diff(times)) if len(times) > 1 else 0
    for index in np.argsort(wanted, kind="stable").tolist() if longest else ():
        time = wanted[index]
        after = int(np.clip(np.searchsorted(times, time), 1, len(times) - 1))
        start, end = times[after - 1 : after + 1]
        nearest = after - (time - start < end - time)
        if start < time < end <= start + longest and abs(times[nearest] - time) > 1e-5:
            step = log(np.linalg.solve(poses[after - 1], poses[after]))
            found[index] = poses[after - 1] @ exp(step * (time - start) / (end - start))
        elif abs(times[nearest] - time) <= _NEAR:
            found[index] = poses[nearest]
    return found


def lacks_attitude(poses: Array, others: Array) -> bool:
    """Whether these never turn while the others do, as a receiver's with a fixed quaternion."""
    turns = [
        max(map(rotation_angle, each[0, :3, :3].T @ each[:, :3, :3])) for each in (poses, others)
    ]
    return turns[0] < 1e-6 and turns[1] > _ODD_TURN


def misreading(estimate: Array, truth: Array, lengths: Sequence[float]) -> str:
    """Another reading of the truth, if that explains most of the drift."""
    stride = len(truth) // 500 + 1
    estimate, truth = estimate[::stride], truth[::stride]
    turn, quaternions = (
        rotation_between_frames(estimate, truth),
        map(quaternion_from_rotation, truth[:, :3, :3]),
    )
    reordered = truth.copy()
    reordered[:, :3, :3] = [rotation_from_quaternion(np.roll(each, -1)) for each in quaternions]
    readings = {
        "its quaternions seem to have w first; name the columns in a header": reordered,
        "its poses seem to map the world into the sensor; invert them": np.linalg.inv(truth),
    }
    if (angle := rotation_angle(turn[:3, :3])) > _ODD_TURN:
        cause = (
            f"it seems to be of another frame, turned by {math.degrees(angle):.0f} degrees, as a "
            "base is from a camera; for truth of the base, run with --pose-frame base"
        )
        readings = {cause: truth @ transform(turn[:3, :3]), **readings}
    errors = {cause: _error(estimate, poses, lengths) for cause, poses in readings.items()}
    best = min(errors, key=errors.__getitem__)
    return best if errors[best] < _BETTER * _error(estimate, truth, lengths) - 1 else ""


def _error(estimate: Array, truth: Array, lengths: Sequence[float]) -> float:
    try:
        return drift(estimate, truth, lengths).translation
    except NoResultError:
        return math.inf
