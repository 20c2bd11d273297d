"""Assembles messages into frames, in the same way for a node and for the command.

`accept` only buffers messages, and is cheap enough for a subscription's callback. `frame` does the
decoding, and touches nothing that `accept` changes, so it may run in another thread.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Generic, cast

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.io.messages import Message, frame_name, stamp_of
from gtm_core.io.sensors.clock_offset import ClockOffset
from gtm_core.io.sensors.mounts import WORLD_FRAMES, TransformTree, parse_mount
from gtm_core.io.sensors.tf_messages import StampedTransform, decode_transforms
from gtm_core.io.sensors.watchdog import InputTimeouts, Watchdog
from gtm_core.io.sensors.wheels_and_gyro import GyroBuffer, WheelBuffer
from gtm_core.pipelines.frames import Frame, FrameType, Reading
from gtm_core.runtime.log import warn_throttled
from gtm_core.settings.groups import MountParameters

TF_ROLES = ("/tf", "/tf_static")
_OPTIONAL_ROLES = "wheel_odom", "wheel_frame", "imu", "depth", "right/image"


@dataclass(frozen=True)
class Capture:
    """The synchronised messages of one frame, not yet decoded."""

    stamp: int
    sensor_frame: str
    T_base_sensor: Array | None
    parts: dict[str, Message] = field(default_factory=dict)  # by role; empty after a timeout
    problem: str = ""  # why it cannot be used
    wheels: Reading | None = None
    gyro: Reading | None = None
    base: str = ""  # the frame that the mount and the readings refer to
    around: tuple[Frame, Frame] | None = None  # the readings one sweep earlier and later
    faults: dict[str, str] = field(default_factory=dict)  # why an input is not used, by its role

    @property
    def readings(self) -> Frame:
        return Frame(stamp=self.stamp, wheels=self.wheels, gyro=self.gyro)


class SensorInput(ABC, Generic[FrameType]):
    """A sensor with its tf, wheel odometry and IMU. A role is an input's default topic name."""

    primary: str  # the role that gives one capture per message

    def __init__(self, parameters: MountParameters, finds_base: bool = False) -> None:
        """With `finds_base`, another frame is taken for the base if tf lacks the one named."""
        self._named_base, self._base_found_by = parameters.base_frame * finds_base, (0, "")
        odom_frames = {parameters.odom_frame, parameters.wheel_frame} - {""}
        self.tree = TransformTree(WORLD_FRAMES - {parameters.base_frame} | odom_frames)
        self.received: Counter[str] = Counter()
        self.base_frame, self._wheel_frame = parameters.base_frame, parameters.wheel_frame
        self.configured_mount = parse_mount(parameters.mount)
        self._imu_mount = parse_mount(parameters.imu_mount, "imu_mount")
        self._wheels, self._wheels_on_tf, self._gyro = WheelBuffer(), WheelBuffer(), GyroBuffer()
        self._watchdog, self._last_capture = Watchdog(), Capture(0, "", None)
        buffers = {"wheel_odom": self._wheels, "wheel_frame": self._wheels_on_tf, "imu": self._gyro}
        self._clocks = {role: (ClockOffset(role), buffer) for role, buffer in buffers.items()}
        self._timeouts = InputTimeouts()
        self.expect(["wheel_frame"] if parameters.wheel_frame else [])

    def expect(self, roles: Iterable[str]) -> None:
        """Names the inputs that the user asked for, whose silence is a fault."""
        self._timeouts.expect(role for role in roles if role in _OPTIONAL_ROLES)

    def accept(self, role: str, message: Message) -> list[Capture]:
        if role in TF_ROLES:
            self.accept_transforms(decode_transforms(message), static=role == "/tf_static")
            return []
        self.received[role] += 1
        if role == "wheel_odom":
            self._wheels.add(message)
        elif role == "imu":
            self._gyro.add(message)
        else:
            return self._accept(role, message)
        return []

    def accept_transforms(self, transforms: list[StampedTransform], static: bool) -> None:
        self.tree.add(transforms, static)
        self._find_base(self._last_capture.sensor_frame)
        for each in transforms:
            if each.parent == self._wheel_frame and each.child == self.tree.root(self.base_frame):
                self._wheels_on_tf.add_pose(each.stamp, each.child, each.T_parent_child)
                self.received["wheel_frame"] += 1

    def timeout_captures(self) -> list[Capture]:
        """A capture for dead reckoning, with only wheels and gyro, if the sensor has timed out."""
        wheel_stamp, last = self.latest_wheel_stamp(), self._last_capture
        stamp = None if wheel_stamp is None else self._watchdog.poll(wheel_stamp)
        if stamp is None:
            return []
        now = self._readings_at(stamp, last.base)
        return [replace(last, stamp=stamp, wheels=now.wheels, gyro=now.gyro)] if now.wheels else []

    def lookup_mount(self, sensor: str) -> Array | None:
        """The sensor's pose in `base_frame`, from the parameter or else from tf."""
        return (
            self._mount_from_tf(sensor) if self.configured_mount is None else self.configured_mount
        )

    def flush(self) -> list[Capture]:
        """The captures that still wait for a message, for use at the end of the input."""
        return []

    @abstractmethod
    def frame(self, capture: Capture) -> FrameType: ...

    @abstractmethod
    def _accept(self, role: str, message: Message) -> list[Capture]: ...

    def _capture(
        self, message: Message, parts: dict[str, Message], problem: str = "", sensor: str = ""
    ) -> Capture:
        sensor, stamp = sensor or frame_name(message.header.frame_id), stamp_of(message)
        self._find_base(sensor)
        base = self.tree.footprint_frame(self.base_frame)
        try:
            mount = self.lookup_mount(sensor)
        except InputError as error:
            mount, problem = None, str(error)
        now = self._readings_at(stamp, base)
        self._watchdog.feed(stamp, self.latest_wheel_stamp())
        capture = Capture(stamp, sensor, self._relative_to(base, mount), base=base)
        self._last_capture = capture = replace(capture, faults=self._faults(stamp))
        return replace(capture, parts=parts, problem=problem, wheels=now.wheels, gyro=now.gyro)

    def _find_base(self, sensor: str) -> None:
        """Some robots give the odometry's frame two children, of which one leads to the sensor."""
        tree, inputs = self.tree, (len(self.tree), sensor)
        if self._named_base and inputs != self._base_found_by:
            frames = self._named_base, *sorted(tree.children(self._wheel_frame)), "base_link"
            self._base_found_by, self.base_frame = (
                inputs,
                max(frames, key=lambda each: (tree.lookup(each, sensor) is not None, each in tree)),
            )

    def _faults(self, stamp: int) -> dict[str, str]:
        faults = self._timeouts.update(stamp, self.received)
        for role, (clock, buffer) in self._clocks.items():
            if fault := clock.update(self.primary, stamp, buffer.latest_stamp):
                faults[role] = fault
        return faults | ({"imu": self._gyro.fault} if self._gyro.fault else {})

    def _relative_to(self, base: str, mount: Array | None) -> Array | None:
        """Re-expresses a pose in `base_frame` in `base`, the odometry's child frame."""
        if mount is None or base == self.base_frame:
            return mount
        return cast(Array, self.tree.lookup(base, self.base_frame)) @ mount

    def latest_wheel_stamp(self) -> int | None:
        stamps = (each.latest_stamp for each in (self._wheels, self._wheels_on_tf))
        return max((stamp for stamp in stamps if stamp is not None), default=None)

    def _readings_at(self, stamp: int, base: str) -> Frame:
        on_tf = self._wheel_reading(self._wheels_on_tf, stamp, base)
        wheels = on_tf or self._wheel_reading(self._wheels, stamp, base)
        return Frame(stamp=stamp, wheels=wheels, gyro=self._gyro_reading(stamp, base))

    def _wheel_reading(self, wheels: WheelBuffer, stamp: int, base: str) -> Reading | None:
        # Many drivers name a child frame that is not on tf, and mean the base.
        mount = self.tree.lookup(base, wheels.frame)
        return wheels.at(stamp, np.eye(4) if mount is None else mount)

    def _gyro_reading(self, stamp: int, base: str) -> Reading | None:
        mount = self._relative_to(base, self._imu_mount)
        if mount is None:
            mount = self.tree.lookup(base, self._gyro.frame)
        if mount is None and self._gyro.latest_stamp is not None:
            warn_throttled(
                "no transform from %s to the IMU's frame '%s', so the gyro is not used; "
                "publish one, or set imu_mount",
                self.base_frame,
                self._gyro.frame,
            )
        return None if mount is None else self._gyro.at(stamp, mount)

    def _mount_from_tf(self, sensor: str) -> Array | None:
        return self.tree.lookup(self.base_frame, sensor)
