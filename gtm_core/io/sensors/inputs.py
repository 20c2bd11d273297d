"""From messages to frames, in the same way for a node and for the command.

`accept` only sorts messages, and is cheap enough for a subscription's callback. `frame` does the
decoding, and touches nothing that `accept` changes, so it may run in another thread.
"""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar, cast

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.io.formats.points import points_and_times
from gtm_core.io.messages import Message, frame_name, stamp_of
from gtm_core.io.sensors.clouds import cloud_records
from gtm_core.io.sensors.laser import laser_points
from gtm_core.io.sensors.links import Link, links_of
from gtm_core.io.sensors.mounts import WORLD_FRAMES, TransformTree, parse_mount
from gtm_core.io.sensors.silence import Silence
from gtm_core.io.sensors.wheels_and_gyro import GyroHistory, WheelHistory
from gtm_core.pipelines.frames import SECOND, Frame, Reading, Scan
from gtm_core.runtime.log import warn_throttled
from gtm_core.settings.groups import MountParameters

FrameType = TypeVar("FrameType", bound=Frame)
TF_ROLES = ("/tf", "/tf_static")
_SWEEP = SECOND // 10


@dataclass(frozen=True)
class Capture:
    """All that belongs to one frame, still encoded."""

    stamp: int
    sensor_frame: str
    T_base_sensor: Array | None
    parts: dict[str, Message] = field(default_factory=dict)  # none if the sensor is silent
    problem: str = ""  # why it cannot be used
    wheels: Reading | None = None
    gyro: Reading | None = None
    base: str = ""  # the frame that the mount and the readings are of
    around: tuple[Frame, Frame] | None = None

    @property
    def readings(self) -> Frame:
        return Frame(stamp=self.stamp, wheels=self.wheels, gyro=self.gyro)


class SensorInput(ABC, Generic[FrameType]):
    primary: str  # the role whose every message gives one capture

    def __init__(self, parameters: MountParameters) -> None:
        worlds = {parameters.odom_frame, parameters.wheel_frame} - {""}
        self.tree = TransformTree(WORLD_FRAMES - {parameters.base_frame} | worlds)
        self.received: Counter[str] = Counter()
        self.base_frame, self._wheel_frame = parameters.base_frame, parameters.wheel_frame
        self.given_mount = parse_mount(parameters.mount)
        self._imu_mount = parse_mount(parameters.imu_mount, "imu_mount")
        self._wheels, self._wheels_on_tf, self._gyro = WheelHistory(), WheelHistory(), GyroHistory()
        self._silence, self._latest = Silence(), Capture(0, "", None)

    def accept(self, role: str, message: Message) -> list[Capture]:
        if role in TF_ROLES:
            self.accept_links(links_of(message), static=role == "/tf_static")
            return []
        self.received[role] += 1
        if role == "wheel_odom":
            self._wheels.add(message)
        elif role == "imu":
            self._gyro.add(message)
        else:
            return self._accept(role, message)
        return []

    def accept_links(self, links: list[Link], static: bool) -> None:
        self.tree.add(links, static)
        for link in links:
            if link.parent == self._wheel_frame and link.child == self.tree.root(self.base_frame):
                self._wheels_on_tf.add_pose(link.stamp, link.child, link.T_parent_child)

    def stand_in(self) -> list[Capture]:
        """A capture with only the wheels and the gyro, whenever the sensor is overdue."""
        wheels, latest = self._wheel_stamp(), self._latest
        stamp = None if wheels is None else self._silence.missing_stamp(wheels)
        if stamp is None:
            return []
        now = self._readings(stamp, latest.base)
        return [replace(latest, stamp=stamp, wheels=now.wheels, gyro=now.gyro)] * bool(now.wheels)

    def mount_of(self, sensor: str) -> Array | None:
        """In `base_frame`."""
        return self._mount_from_tf(sensor) if self.given_mount is None else self.given_mount

    def flush(self) -> list[Capture]:
        """At the end of the input: the captures still waiting for a part."""
        return []

    @abstractmethod
    def frame(self, capture: Capture) -> FrameType: ...

    def _accept(self, role: str, message: Message) -> list[Capture]:
        return [self._capture(message, {role: message})]

    def _capture(self, message: Message, parts: dict[str, Message], problem: str = "") -> Capture:
        sensor, stamp = frame_name(message.header.frame_id), stamp_of(message)
        base = self.tree.footing(self.base_frame)
        try:
            mount = self.mount_of(sensor)
        except InputError as error:
            mount, problem = None, str(error)
        now = self._readings(stamp, base)
        self._silence.heard(stamp, self._wheel_stamp())
        self._latest = Capture(stamp, sensor, self._on(base, mount), base=base)
        return replace(self._latest, parts=parts, problem=problem, wheels=now.wheels, gyro=now.gyro)

    def _on(self, base: str, mount: Array | None) -> Array | None:
        """A pose in `base_frame`, as one in the frame that the odometry hangs on."""
        if mount is None or base == self.base_frame:
            return mount
        return cast(Array, self.tree.lookup(base, self.base_frame)) @ mount

    def _wheel_stamp(self) -> int | None:
        stamps = (each.latest for each in (self._wheels, self._wheels_on_tf))
        return max((stamp for stamp in stamps if stamp is not None), default=None)

    def _readings(self, stamp: int, base: str) -> Frame:
        wheels = self._rolled(self._wheels_on_tf, stamp, base) or self._rolled(
            self._wheels, stamp, base
        )
        return Frame(stamp=stamp, wheels=wheels, gyro=self._turned(stamp, base))

    def _rolled(self, wheels: WheelHistory, stamp: int, base: str) -> Reading | None:
        # Many drivers name a frame that is on no tree, and mean the base.
        mount = self.tree.lookup(base, wheels.frame)
        return wheels.at(stamp, np.eye(4) if mount is None else mount)

    def _turned(self, stamp: int, base: str) -> Reading | None:
        mount = self._on(base, self._imu_mount)
        if mount is None:
            mount = self.tree.lookup(base, self._gyro.frame)
        if mount is None and self._gyro.latest is not None:
            warn_throttled(
                "no transform from %s to the IMU's frame '%s', so the gyro is not used; "
                "publish one, or set imu_mount",
                self.base_frame,
                self._gyro.frame,
            )
        return None if mount is None else self._gyro.at(stamp, mount)

    def _mount_from_tf(self, sensor: str) -> Array | None:
        return self.tree.lookup(self.base_frame, sensor)


class ScanInput(SensorInput[Scan]):
    def __init__(self, parameters: MountParameters, laser: bool = False) -> None:
        super().__init__(parameters)
        self.primary = "scan" if laser else "points"

    def _accept(self, role: str, message: Message) -> list[Capture]:
        if role != self.primary:
            return []
        capture = self._capture(message, {role: message})
        before, after = (
            self._readings(capture.stamp + by, capture.base) for by in (-_SWEEP, _SWEEP)
        )
        return [replace(capture, around=(before, after))]

    def frame(self, capture: Capture) -> Scan:
        if capture.problem:
            raise InputError(capture.problem)
        if "scan" in capture.parts:
            points, times = laser_points(capture.parts["scan"])
        else:
            points, times = points_and_times(cloud_records(capture.parts["points"]), capture.stamp)
        return Scan(
            stamp=capture.stamp,
            T_base_sensor=capture.T_base_sensor,
            wheels=capture.wheels,
            gyro=capture.gyro,
            points=points,
            times=times,
            around=capture.around,
        )
