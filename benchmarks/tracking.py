"""Runs visual odometry on a recording, as the command does, and keeps every estimate."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gtm_core.frames import CameraFrame
from gtm_core.geometry import Array
from gtm_core.io.recordings import replay
from gtm_core.io.recordings.opening import open_source
from gtm_core.io.recordings.topics import camera_roles
from gtm_core.io.sensors.camera_input import CameraInput
from gtm_core.pipelines.pipeline import Estimate, State
from gtm_core.pipelines.visual.odometry import VisualOdometry
from gtm_core.settings import CameraParameters, VisualParameters


@dataclass(frozen=True)
class Outcome:
    estimates: list[Estimate]

    @property
    def poses(self) -> Array:
        """The camera's."""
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

    def frames(self) -> Iterator[CameraFrame]:
        source, parameters = open_source(self.path), CameraParameters.pick(self.parameters)
        roles = camera_roles(source, self.topics, parameters.mode)
        sensor = CameraInput(parameters, roles["image"], "depth" in roles)
        if "right/image" in roles:
            sensor.expect_right_camera()
        replay.prime(source, roles, sensor)
        return map(sensor.frame, replay.captures(source, roles, sensor))

    def track(self, search: bool = True, frames: Iterable[CameraFrame] | None = None) -> Outcome:
        """On its own frames, or on changed ones."""
        odometry = VisualOdometry(VisualParameters.pick(self.parameters), search)
        odometry.warm_up()
        return Outcome([odometry.process(frame) for frame in frames or self.frames()])
