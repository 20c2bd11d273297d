"""How often the true step lies within the 95 % region of the reported covariance."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.report import Run
from benchmarks.visual import sequences
from gtm_core.geometry import Array, inverse, log
from gtm_core.io.formats.trajectories import read_trajectory
from gtm_core.io.recordings import replay
from gtm_core.io.recordings.opening import open_source
from gtm_core.io.recordings.topics import camera_roles, scan_roles
from gtm_core.io.sensors.camera_input import CameraInput
from gtm_core.io.sensors.inputs import ScanInput
from gtm_core.pipelines.lidar.odometry import ScanOdometry
from gtm_core.pipelines.pipeline import State
from gtm_core.pipelines.visual.odometry import VisualOdometry
from gtm_core.scene.sequence import write_drive
from gtm_core.settings import CameraParameters, LidarParameters, MountParameters, VisualParameters

_CHI_SQUARED_95 = 12.59  # six degrees of freedom
_NEEDS = {"mono": "image_0", "stereo": "image_1", "lidar": "velodyne"}


def step_distances(folder: Path, truth: Array, mode: str) -> list[float]:
    """The squared Mahalanobis distance of every moving step's error."""
    source = open_source(folder)
    sensor: Any = (
        ScanInput(MountParameters())
        if mode == "lidar"
        else CameraInput(CameraParameters(mode=mode), "")
    )
    pipeline = (
        ScanOdometry(LidarParameters()) if mode == "lidar" else VisualOdometry(VisualParameters())
    )
    roles = scan_roles(source, {}) if mode == "lidar" else camera_roles(source, {}, mode)
    replay.prime(source, roles, sensor)
    if mode == "lidar":
        truth = truth @ sensor.tree.lookup(source.pose_frame, "velodyne")
    estimates = [
        pipeline.process(sensor.frame(capture))
        for capture in replay.captures(source, roles, sensor)
    ]
    distances = []
    for index, (before, now) in enumerate(zip(estimates, estimates[1:], strict=False)):
        if now.report.state == State.TRACKING:
            error = log(inverse(now.pose) @ before.pose @ inverse(truth[index]) @ truth[index + 1])
            distances.append(error @ np.linalg.solve(now.motion.step_covariance, error))
    return distances


def _shares(drives: Iterable[tuple[Path, Array]], mode: str, scales: list[float]) -> list[float]:
    distances = [
        d
        for folder, truth in drives
        if (folder / _NEEDS[mode]).is_dir()
        for d in step_distances(folder, truth, mode)
    ]
    return [
        100 * np.mean(np.array(distances) < scale * _CHI_SQUARED_95) if distances else np.nan
        for scale in scales
    ]


def measure(run: Run) -> None:
    generated, kitti = [], sequences(run)
    for seed in (2,) if run.quick else (2, 3):
        write_drive(
            folder := run.out / f"drive{seed}", 60 if run.quick else 180, scans=True, seed=seed
        )
        generated.append((folder, read_trajectory(folder / "poses.txt").poses))
    rows = (
        [mode, *_shares(generated, mode, [1]), *_shares(kitti, mode, [1, 100, 1000])]
        for mode in _NEEDS
    )
    header = ["Mode", "Generated", "KITTI", "KITTI, covariance_scale 100", "KITTI, 1000"]
    run.table("Steps within the 95 % region, %", header, rows)
