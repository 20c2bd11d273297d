"""Poses in KITTI's and TUM's text formats."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gtm_core.errors import InputError
from gtm_core.frames import SECOND
from gtm_core.geometry import Array, quaternion_from_rotation, rotation_from_quaternion, transform
from gtm_core.io.formats.text import read_table


@dataclass(frozen=True)
class Trajectory:
    poses: Array  # N x 4 x 4
    seconds: Array | None = None


def kitti_row(pose: Array) -> str:
    return " ".join(f"{value:.9e}" for value in pose[:3].ravel() + 0.0)


def seconds_text(stamp: int) -> str:
    return f"{'-' if stamp < 0 else ''}{abs(stamp) // SECOND}.{abs(stamp) % SECOND:09d}"


def tum_row(stamp: int, pose: Array) -> str:
    values = [*pose[:3, 3], *quaternion_from_rotation(pose[:3, :3])]
    return " ".join([seconds_text(stamp), *(f"{value + 0.0:.9f}" for value in values)])


def read_trajectory(path: Path) -> Trajectory:
    """A pose file, or the output folder of a run."""
    if path.is_dir():
        path = path / "poses_tum.txt"
    table = read_table(path, 8)
    if table.shape[1] not in (8, 12):
        raise InputError(
            f"{path}: rows of {table.shape[1]} numbers; expected KITTI's 12 or TUM's 8"
        )
    if table.shape[1] == 8:
        sound = np.abs(np.linalg.norm(np.clip(table[:, 4:], -2, 2), axis=1) - 1) < 0.05
    else:
        rotations = np.clip(table.reshape(-1, 3, 4)[:, :, :3], -2, 2)
        sound = np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2)) < 0.05
    sound &= (np.abs(table) < 1e20).all(axis=1)
    if not sound.all():
        raise InputError(f"{path}: row {np.argmin(sound) + 1} is not a pose; mend or remove it")
    if table.shape[1] == 8:
        poses = np.array([transform(rotation_from_quaternion(row[4:]), row[1:4]) for row in table])
        return Trajectory(poses, table[:, 0])
    poses = np.tile(np.eye(4), (len(table), 1, 1))
    poses[:, :3] = table.reshape(-1, 3, 4)
    return Trajectory(poses)
