"""The file in which AMCL keeps the robot's pose from one run to the next."""

import json
from pathlib import Path

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array, planar_pose, planar_transform, transform
from gtm_core.io.files import atomic_write
from gtm_core.io.formats.text import read_yaml
from gtm_core.io.formats.trajectories import format_seconds


def read_saved_pose(path: Path, frame: str) -> Array:
    content = read_yaml(path)
    try:
        x, y, z, yaw = (float(({"z": 0} | content)[key]) for key in ("x", "y", "z", "yaw"))
    except (KeyError, TypeError, ValueError):
        x = y = z = yaw = np.nan
    if not np.isfinite([x, y, z, yaw]).all():
        raise InputError(f"{path}: x, y and yaw must be numbers")
    if str(content.get("frame_id", frame)) != frame:
        raise InputError(f"{path}: the pose is in the frame {content['frame_id']}, not {frame}")
    return transform(None, (0, 0, z)) @ planar_transform(x, y, yaw)


def write_saved_pose(path: Path, stamp: int, frame: str, pose: Array) -> None:
    (x, y, yaw), name = planar_pose(pose), frame if frame.isidentifier() else json.dumps(frame)
    numbers = {"x": x, "y": y, "z": pose[2, 3], "yaw": yaw}
    lines = [f"timestamp: {format_seconds(stamp)}", f"frame_id: {name}"]
    lines += [f"{key}: {value:.6f}" for key, value in numbers.items()]
    with atomic_write(path) as partial:
        partial.write_text("\n".join(lines) + "\n", encoding="utf-8")
