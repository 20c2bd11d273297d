"""Poses in text files."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import (
    Array,
    quaternion_from_rotation,
    rotation_from_quaternion,
    rotation_from_vector,
)
from gtm_core.io.files import reading
from gtm_core.io.formats.pose_columns import pose_fields
from gtm_core.io.formats.tables import read_table
from gtm_core.pipelines.frames import SECOND


@dataclass(frozen=True)
class Trajectory:
    poses: Array  # N x 4 x 4
    seconds: Array | None = None
    has_attitude: bool = True
    rows: Array | None = None  # that the poses are from, if some were left out


def kitti_row(pose: Array) -> str:
    return " ".join(f"{value:.9e}" for value in pose[:3].ravel() + 0.0)


def seconds_text(stamp: int) -> str:
    return f"{'-' if stamp < 0 else ''}{abs(stamp) // SECOND}.{abs(stamp) % SECOND:09d}"


def tum_row(stamp: int, pose: Array) -> str:
    values = [*pose[:3, 3], *quaternion_from_rotation(pose[:3, :3])]
    return " ".join([seconds_text(stamp), *(f"{value + 0.0:.9f}" for value in values)])


def read_trajectory(path: Path) -> Trajectory:
    """A pose file, or the output folder of a run. Rows with a NaN are left out."""
    if path.is_dir():
        path = path / "poses_tum.txt"
    table = read_table(path, 3)
    with reading(path):
        whole = np.isfinite(table.numbers).all(axis=1)
        if not whole.any() or np.abs(table.numbers[whole]).max() > 1e20:
            raise InputError("no row is a pose of finite numbers; check the file")
        fields = pose_fields(replace(table, numbers=table.numbers[whole]))
        poses = np.tile(np.eye(4), (len(fields.places), 1, 1))
        poses[:, :3, 3] = fields.places
        if fields.turns is not None:
            poses[:, :3, :3] = _rotations(fields.turns, np.flatnonzero(whole))
    rows = None if whole.all() else np.flatnonzero(whole)
    return Trajectory(poses, fields.seconds, fields.turns is not None, rows)


def _rotations(turns: Array, rows: Array) -> Array:
    """From quaternions, matrices, or roll, pitch and yaw."""
    if turns.shape[1] == 3:
        parts = ([rotation_from_vector(row) for row in np.diag(each)] for each in turns)
        return np.array([yaw @ pitch @ roll for roll, pitch, yaw in parts])
    if turns.shape[1] == 4:
        errors = np.abs(np.linalg.norm(turns, axis=1) - 1)
    else:
        turns = turns.reshape(-1, 3, 3)
        errors = np.abs(turns @ turns.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    if errors.max() > 0.05:
        raise InputError(
            f"row {rows[(errors > 0.05).argmax()] + 1} is not a pose; mend or remove it"
        )
    return turns if turns.ndim == 3 else np.array(list(map(rotation_from_quaternion, turns)))
