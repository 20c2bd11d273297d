"""Reads and interpolates trajectories, and formats poses as KITTI and TUM rows."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import (
    Array,
    exp,
    log,
    quaternion_from_rotation,
    rotation_from_quaternion,
    rotation_from_vector,
)
from gtm_core.io.files import reading
from gtm_core.io.formats.pose_columns import PoseFields, pose_fields
from gtm_core.io.formats.tables import read_table
from gtm_core.pipelines.frames import SECOND

_MAX_ROTATION_ERROR = 0.05  # of a quaternion's norm from 1, or of R R^T from the identity
_MAX_TIME_OFFSET_S = 0.02  # to the nearest pose, where none can be interpolated
_MAX_GAP_PERIODS = 2.5  # the longest gap that is interpolated by default


@dataclass(frozen=True)
class Trajectory:
    poses: Array  # N x 4 x 4
    seconds: Array | None = None
    has_attitude: bool = True
    rows: Array | None = None  # the poses' row indices in the file, if any rows were dropped
    frame: str = ""  # the poses are T_frame_child; only a bag names the two
    child_frame: str = ""


def kitti_row(pose: Array) -> str:
    return " ".join(f"{value:.9e}" for value in pose[:3].ravel() + 0.0)


def format_seconds(stamp: int) -> str:
    return f"{'-' if stamp < 0 else ''}{abs(stamp) // SECOND}.{abs(stamp) % SECOND:09d}"


def tum_row(stamp: int, pose: Array) -> str:
    values = [*pose[:3, 3], *quaternion_from_rotation(pose[:3, :3])]
    return " ".join([format_seconds(stamp), *(f"{value + 0.0:.9f}" for value in values)])


def read_trajectory(path: Path) -> Trajectory:
    """Reads a pose file, or the output folder of a run. Rows with a NaN are dropped."""
    if path.is_dir():
        path = path / "poses_tum.txt"
    table = read_table(path, 3)
    with reading(path):
        finite = np.isfinite(table.numbers).all(axis=1)
        if not finite.any() or np.abs(table.numbers[finite]).max() > 1e20:
            raise InputError("no row is a pose of finite numbers; check the file")
        fields = pose_fields(replace(table, numbers=table.numbers[finite]))
        poses = poses_from_fields(fields, np.flatnonzero(finite))
    rows = None if finite.all() else np.flatnonzero(finite)
    return Trajectory(poses, fields.seconds, fields.orientations is not None, rows)


def interpolate(
    times: Array, poses: Array, query_times: Array, max_gap: float | None = None
) -> dict[int, Array]:
    """The poses at the query times that they cover, by the query's index and in order of time."""
    times, first = np.unique(times, return_index=True)
    poses, matched = poses[first], {}
    if len(times) < 2:
        return {}
    max_gap = max_gap or _MAX_GAP_PERIODS * float(np.median(np.diff(times)))
    for index in np.argsort(query_times, kind="stable").tolist():
        time = query_times[index]
        after = int(np.clip(np.searchsorted(times, time), 1, len(times) - 1))
        start, end = times[after - 1 : after + 1]
        nearest = after - (time - start < end - time)
        if start < time < end <= start + max_gap and abs(times[nearest] - time) > 1e-5:
            step = log(np.linalg.solve(poses[after - 1], poses[after]))
            matched[index] = poses[after - 1] @ exp(step * (time - start) / (end - start))
        elif abs(times[nearest] - time) <= _MAX_TIME_OFFSET_S:
            matched[index] = poses[nearest]
    return matched


def poses_from_fields(fields: PoseFields, rows: Array) -> Array:
    """`rows` are the poses' indices in the file, for error messages."""
    poses = np.tile(np.eye(4), (len(fields.positions), 1, 1))
    poses[:, :3, 3] = fields.positions
    if fields.orientations is not None:
        poses[:, :3, :3] = _rotation_matrices(fields.orientations, rows)
    return poses


def _rotation_matrices(orientations: Array, rows: Array) -> Array:
    """Converts rows of quaternions, of flattened matrices, or of roll, pitch and yaw."""
    if orientations.shape[1] == 3:
        factors = ([rotation_from_vector(row) for row in np.diag(each)] for each in orientations)
        return np.array([yaw @ pitch @ roll for roll, pitch, yaw in factors])
    if orientations.shape[1] == 4:
        errors = np.abs(np.linalg.norm(orientations, axis=1) - 1)
    else:
        orientations = orientations.reshape(-1, 3, 3)
        errors = np.abs(orientations @ orientations.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    if (invalid := errors > _MAX_ROTATION_ERROR).any():
        raise InputError(f"row {rows[invalid.argmax()] + 1} is not a pose; mend or remove it")
    return (
        orientations
        if orientations.ndim == 3
        else np.array(list(map(rotation_from_quaternion, orientations)))
    )
