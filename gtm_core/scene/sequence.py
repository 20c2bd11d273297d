"""Writes the generated street as folders that the command and the player read."""

from pathlib import Path

import numpy as np

from gtm_core.geometry import Array, inverse, rotation_from_vector, transform
from gtm_core.io.formats.images import write_image
from gtm_core.io.formats.trajectories import kitti_row
from gtm_core.io.results.metrics import path_lengths
from gtm_core.io.sensors.images import as_grey
from gtm_core.pipelines.frames import Pinhole
from gtm_core.runtime.log import progress
from gtm_core.scene.street import (
    BASELINE,
    CAMERA,
    RATE,
    T_BASE_CAMERA,
    T_BASE_LIDAR,
    Street,
    drive,
)

TURNING_CAMERA = Pinhole(520.0, 520.0, 319.5, 239.5)
TURNING_SIZE = 640, 480


def write_drive(
    folder: Path, frames: int, cameras: int = 2, scans: bool = False, seed: int = 0
) -> None:
    """A KITTI odometry sequence, with its ground truth as poses.txt."""
    poses = drive(frames)
    street = Street(path_lengths(poses)[-1], seed)
    (folder / "velodyne" if scans else folder).mkdir(parents=True, exist_ok=True)
    for index, pose in enumerate(progress(poses, frames, "frame")):
        for camera in range(cameras):
            image = street.image(pose @ T_BASE_CAMERA @ transform(None, (camera * BASELINE, 0, 0)))
            write_image(folder / f"image_{camera}" / f"{index:06d}.png", as_grey(image))
        if scans:
            points, _ = street.scan(pose @ T_BASE_LIDAR)
            np.pad(points, ((0, 0), (0, 1))).astype("<f4").tofile(
                folder / f"velodyne/{index:06d}.bin"
            )
    rows = {
        "P0": CAMERA.matrix @ np.eye(4)[:3],
        "P1": CAMERA.matrix @ transform(None, (-BASELINE, 0, 0))[:3],
        "Tr": inverse(T_BASE_CAMERA) @ T_BASE_LIDAR,
    }
    truth = inverse(poses[0] @ T_BASE_CAMERA) @ poses @ T_BASE_CAMERA
    (folder / "calib.txt").write_text("".join(f"{k}: {kitti_row(v)}\n" for k, v in rows.items()))
    (folder / "poses.txt").write_text("".join(f"{kitti_row(pose)}\n" for pose in truth))
    np.savetxt(folder / "times.txt", np.arange(frames) / RATE, "%.1f")


def turning_pose(degrees: float) -> Array:
    """`T_world_camera` of a camera that looks a little up, and nods as it pans."""
    yaw = np.radians(degrees)
    tilt = rotation_from_vector((0, -np.radians(10 + 2 * np.sin(3 * yaw)), 0))
    return transform(
        rotation_from_vector((0, 0, -yaw)) @ tilt @ T_BASE_CAMERA[:3, :3], (20, 0, 1.65)
    )


def write_turn(folder: Path, frames: int, degrees: float = 370.0) -> None:
    """A folder of images from `turning_pose`."""
    street = Street()
    angles = np.linspace(0, degrees, frames)
    for index, angle in enumerate(progress(angles, frames, "frame")):
        image = street.image(turning_pose(angle), TURNING_CAMERA, TURNING_SIZE)
        write_image(folder / f"{index:06d}.png", image)
    np.savetxt(folder / "times.txt", np.arange(frames) / RATE, "%.1f")
