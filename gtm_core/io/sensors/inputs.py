"""From messages to frames, in the same way for a node and for the command.

`accept` only sorts messages, and is cheap enough for a subscription's callback. `frame` does the
decoding, and touches nothing that `accept` changes, so it may run in another thread.
"""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from gtm_core.frames import Frame, Scan
from gtm_core.geometry import Array
from gtm_core.io.formats.points import points_and_times
from gtm_core.io.messages import Message, frame_name, stamp_of
from gtm_core.io.sensors.clouds import cloud_records
from gtm_core.io.sensors.mounts import WORLD_FRAMES, TransformTree, parse_mount
from gtm_core.settings import MountParameters

FrameType = TypeVar("FrameType", bound=Frame)


@dataclass(frozen=True)
class Capture:
    """All that belongs to one frame, still encoded."""

    stamp: int
    sensor_frame: str
    T_base_sensor: Array | None
    parts: dict[str, Message] = field(default_factory=dict)
    problem: str = ""  # why it cannot be used


class SensorInput(ABC, Generic[FrameType]):
    primary: str  # the role whose every message gives one capture

    def __init__(self, parameters: MountParameters) -> None:
        self.tree = TransformTree(WORLD_FRAMES - {parameters.base_frame} | {parameters.odom_frame})
        self.received: Counter[str] = Counter()
        self._base_frame, self._mount = parameters.base_frame, parse_mount(parameters.mount)

    def accept(self, role: str, message: Message) -> list[Capture]:
        self.received[role] += 1
        if role in ("/tf", "/tf_static"):
            self.tree.add(message)
            return []
        return self._accept(role, message)

    def flush(self) -> list[Capture]:
        """At the end of the input: the captures still waiting for a part."""
        return []

    @abstractmethod
    def frame(self, capture: Capture) -> FrameType: ...

    def _accept(self, role: str, message: Message) -> list[Capture]:
        return [self._capture(message, {role: message})]

    def _capture(self, message: Message, parts: dict[str, Message], problem: str = "") -> Capture:
        sensor, mount = frame_name(message.header.frame_id), self._mount
        if mount is None:
            mount = self._mount_from_tf(sensor)
        return Capture(stamp_of(message), sensor, mount, parts, problem)

    def _mount_from_tf(self, sensor: str) -> Array | None:
        return self.tree.lookup(self._base_frame, sensor)


class ScanInput(SensorInput[Scan]):
    primary = "points"

    def frame(self, capture: Capture) -> Scan:
        points, times = points_and_times(cloud_records(capture.parts["points"]), capture.stamp)
        return Scan(
            stamp=capture.stamp, T_base_sensor=capture.T_base_sensor, points=points, times=times
        )
