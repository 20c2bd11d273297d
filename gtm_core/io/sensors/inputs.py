"""From messages to frames, in the same way for a node and for the command.

`accept` only sorts messages, and is cheap enough for a subscription's callback. `frame` does the
decoding, and touches nothing that `accept` changes, so it may run in another thread.
"""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from gtm_core.frames import Frame, Reading, Scan
from gtm_core.geometry import Array
from gtm_core.io.formats.points import points_and_times
from gtm_core.io.messages import Message, frame_name, stamp_of
from gtm_core.io.sensors.clouds import cloud_records
from gtm_core.io.sensors.mounts import WORLD_FRAMES, TransformTree, parse_mount
from gtm_core.io.sensors.wheels_and_gyro import GyroHistory, WheelHistory
from gtm_core.log import warn_throttled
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
    wheels: Reading | None = None
    gyro: Reading | None = None


class SensorInput(ABC, Generic[FrameType]):
    primary: str  # the role whose every message gives one capture

    def __init__(self, parameters: MountParameters) -> None:
        self.tree = TransformTree(WORLD_FRAMES - {parameters.base_frame} | {parameters.odom_frame})
        self.received: Counter[str] = Counter()
        self._base_frame, self._mount = parameters.base_frame, parse_mount(parameters.mount)
        self._imu_mount = parse_mount(parameters.imu_mount, "imu_mount")
        self._wheels, self._gyro = WheelHistory(), GyroHistory()

    def accept(self, role: str, message: Message) -> list[Capture]:
        self.received[role] += 1
        if role in ("/tf", "/tf_static"):
            self.tree.add(message)
        elif role == "wheel_odom":
            self._wheels.add(message)
        elif role == "imu":
            self._gyro.add(message)
        else:
            return self._accept(role, message)
        return []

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
        stamp = stamp_of(message)
        return Capture(
            stamp, sensor, mount, parts, problem, self._rolled(stamp), self._turned(stamp)
        )

    def _rolled(self, stamp: int) -> Reading | None:
        # Many drivers name a frame that is on no tree, and mean the base.
        mount = self.tree.lookup(self._base_frame, self._wheels.frame)
        return self._wheels.at(stamp, np.eye(4) if mount is None else mount)

    def _turned(self, stamp: int) -> Reading | None:
        mount = self._imu_mount
        if mount is None:
            mount = self.tree.lookup(self._base_frame, self._gyro.frame)
        if mount is None and self._gyro.latest is not None:
            warn_throttled(
                "no transform from %s to the IMU's frame '%s', so the gyro is not used; "
                "publish one, or set imu_mount",
                self._base_frame,
                self._gyro.frame,
            )
        return None if mount is None else self._gyro.at(stamp, mount)

    def _mount_from_tf(self, sensor: str) -> Array | None:
        return self.tree.lookup(self._base_frame, sensor)


class ScanInput(SensorInput[Scan]):
    primary = "points"

    def frame(self, capture: Capture) -> Scan:
        points, times = points_and_times(cloud_records(capture.parts["points"]), capture.stamp)
        return Scan(
            stamp=capture.stamp, T_base_sensor=capture.T_base_sensor, points=points, times=times
        )
