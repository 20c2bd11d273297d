"""Runs odometry on a recording, as the command does, and keeps every estimate."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gtm_core.geometry import Array, inverse
from gtm_core.io.files import files_in
from gtm_core.io.formats.trajectories import read_trajectory
from gtm_core.io.recordings import replay
from gtm_core.io.recordings.opening import open_source
from gtm_core.io.recordings.topics import camera_roles, scan_roles
from gtm_core.io.sensors.camera_input import CameraInput
from gtm_core.io.sensors.scan_input import ScanInput
from gtm_core.pipelines.pipeline import Estimate, State
from gtm_core.pipelines.scan.odometry import ScanOdometry
from gtm_core.pipelines.visual.odometry import VisualOdometry
from gtm_core.settings.groups import CameraParameters, LidarParameters, VisualParameters


@dataclass(frozen=True)
class Outcome:
    estimates: list[Estimate]

    @property
    def poses(self) -> Array:
        """The poses of the sensor."""
        return np.array([each.pose for each in self.estimates])

    @property
    def lost(self) -> int:
        return sum(each.report.state == State.LOST for each in self.estimates)

    @property
    def degraded(self) -> float:
        """In percent."""
        return 100 * float(np.mean([each.report.degraded for each in self.estimates]))

    @property
    def ms(self) -> float:
        return 1e3 * float(np.mean([each.seconds for each in self.estimates]))


@dataclass(frozen=True)
class Recording:
    path: Path
    topics: dict[str, str] = field(default_factory=dict)
    parameters: dict[str, Any] = field(default_factory=dict)
    scans: bool = False

    def frames(self) -> Iterator[Any]:
        source, parameters = open_source(self.path), CameraParameters.pick(self.parameters)
        if self.scans:
            roles = scan_roles(source, self.topics)
            sensor = ScanInput(parameters, "scan" in roles)
        else:
            roles = camera_roles(source, self.topics, parameters.mode)
            sensor = CameraInput(parameters, roles["image"], "depth" in roles)
        if "right/image" in roles:
            sensor.expect_right_camera()
        replay.prime(source, roles, sensor)
        return map(sensor.frame, replay.captures(source, roles, sensor))

    def track(self, frames: Iterable[Any] | None = None) -> Outcome:
        """Runs the odometry on the recording's frames, or on the given ones."""
        if self.scans:
            laser = "scan" in scan_roles(open_source(self.path), self.topics)
            odometry = ScanOdometry(LidarParameters.pick(self.parameters), laser)
        else:
            odometry = VisualOdometry(VisualParameters.pick(self.parameters))
        odometry.warm_up()
        return Outcome([odometry.process(frame) for frame in frames or self.frames()])


def kitti_drives(kitti: Path) -> Iterator[tuple[str, Recording, Array]]:
    """Each sensor of each sequence that has ground truth, with that sensor's true poses."""
    for file in files_in(kitti / "poses", {".txt"}):
        folder, truth = kitti / "sequences" / file.stem, read_trajectory(file).poses
        for mode in ("mono", "stereo") if (folder / "image_1").is_dir() else ("mono",):
            yield f"{folder.name}, {mode}", Recording(folder, parameters={"mode": mode}), truth
        if (folder / "velodyne").is_dir():
            scans = Recording(folder, scans=True)
            camera, lidar = (
                next(each.frames()).T_base_sensor for each in (Recording(folder), scans)
            )
            yield f"{folder.name}, LiDAR", scans, truth @ inverse(camera) @ lidar
