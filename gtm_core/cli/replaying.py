"""Runs a pipeline on every frame of a source, as its node would."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from gtm_core.errors import InputError, WrongSensorError
from gtm_core.io.recordings import replay
from gtm_core.io.recordings.opening import open_source
from gtm_core.io.recordings.source import Source
from gtm_core.io.recordings.topics import Roles, scan_roles, unused_topics
from gtm_core.io.sensors.inputs import Capture, SensorInput
from gtm_core.io.sensors.scan_input import ScanInput
from gtm_core.io.sensors.tf_messages import decode_transforms
from gtm_core.pipelines.pipeline import Estimate, Pipeline, State
from gtm_core.runtime.log import logger, progress, warn_throttled
from gtm_core.settings.groups import MountParameters
from gtm_core.settings.nav2 import FrameParameters
from gtm_core.settings.nodes import topic_option

_TF_LOOKAHEAD_MESSAGES = 200


class Replay:
    _needs_mount = False

    def __init__(self, source: Source, roles: Roles, sensor: SensorInput[Any]) -> None:
        self.source, self.roles, self.sensor = source, roles, sensor
        replay.prime(source, roles, sensor)

    @classmethod
    def in_map(
        cls, path: Path, topics: Roles, frames: FrameParameters, values: dict[str, Any], laser: bool
    ) -> "Replay":
        """Unless their topic is named, the wheels come from tf, as for the nodes."""
        source = open_source(path)
        roles = scan_roles(source, topics, laser_first=laser)
        mounts = frames.mounts(values)
        if "wheel_odom" in roles or not _is_parent_on_tf(source, mounts.wheel_frame):
            mounts = MountParameters.pick(vars(mounts) | {"wheel_frame": ""})
        run = cls(source, roles, ScanInput(mounts, "scan" in roles, finds_base=True))
        run._needs_mount = True
        if not mounts.wheel_frame:
            run.suggest_topics("locate")
        return run

    def suggest_topics(self, node: str) -> None:
        if unused := unused_topics(self.source, self.roles, node):
            options = (f"{topic_option(role)} {topic}" for role, topic in unused.items())
            logger.info("this recording also allows %s", ", ".join(options))

    def estimates(self, pipeline: Pipeline[Any]) -> Iterator[tuple[Capture, Any, Estimate]]:
        """Each capture, its frame or None, and the estimate. It is an error if none was usable."""
        source, topic = self.source, self.roles[self.sensor.primary]
        captures, count = (
            replay.captures(source, self.roles, self.sensor),
            source.topics[topic].count,
        )
        problem, any_usable = f"{source.path}: no message on {topic} could be read", False
        pipeline.warm_up()
        for capture in progress(captures, count, "frame"):
            try:
                estimate = pipeline.process(frame := self.sensor.frame(capture))
            except WrongSensorError:
                raise
            except InputError as error:
                names_source = str(error).startswith((topic, str(source.path)))
                problem = str(error) if names_source else f"{topic}: {error}"
                if count > 1:
                    warn_throttled("skipped a frame: %s", problem)
                frame, estimate = None, pipeline.skip(capture.readings)
            if self._needs_mount and frame and capture.T_base_sensor is None:
                warn_throttled("no mount is known, so the base is put at the scanner; set --mount")
            any_usable |= frame is not None and estimate.report.state != State.SKIPPED
            yield capture, frame, estimate
        if not any_usable:
            raise InputError(problem)


def _is_parent_on_tf(source: Source, frame: str) -> bool:
    messages = source.first_messages("/tf", _TF_LOOKAHEAD_MESSAGES)
    return any(each.parent == frame for message in messages for each in decode_transforms(message))
