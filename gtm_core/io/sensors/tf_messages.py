"""Decodes a TFMessage into stamped transforms."""

import struct
from typing import NamedTuple

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.io.messages import Message, checked_transform, frame_name, stamp_of
from gtm_core.pipelines.frames import SECOND

_CDR_HEADER_BYTES = 4


class StampedTransform(NamedTuple):
    stamp: int
    parent: str
    child: str
    values: tuple[float, ...]  # x, y, z, qx, qy, qz, qw

    @property
    def T_parent_child(self) -> Array:
        return checked_transform(self.values[:3], self.values[3:])


def decode_transforms(message: Message | bytes) -> list[StampedTransform]:
    """Also takes the serialised message, since rclpy needs 0.3 ms to build each transform."""
    if isinstance(message, bytes):
        try:
            return _deserialise(message)
        except (struct.error, IndexError, UnicodeError):
            raise InputError("not a valid tf message") from None
    transforms = []
    for each in message.transforms:
        t, q = each.transform.translation, each.transform.rotation
        frames = frame_name(each.header.frame_id), frame_name(each.child_frame_id)
        transforms.append(
            StampedTransform(stamp_of(each), *frames, (t.x, t.y, t.z, q.x, q.y, q.z, q.w))
        )
    return transforms


def _deserialise(data: bytes) -> list[StampedTransform]:
    byte_order, body, offset = "<" if data[1] & 1 else ">", data[_CDR_HEADER_BYTES:], 0

    def read(layout: str, alignment: int) -> tuple[float, ...]:
        nonlocal offset
        start = offset + -offset % alignment
        offset = start + struct.calcsize(byte_order + layout)
        return struct.unpack_from(byte_order + layout, body, start)

    def read_frame_id() -> str:
        nonlocal offset
        length = int(read("I", 4)[0])
        offset += length
        return frame_name(body[offset - length : offset].rstrip(b"\0").decode())

    transforms = []
    for _ in range(int(read("I", 4)[0])):
        seconds, nanoseconds = read("iI", 4)
        stamp, parent, child = int(seconds * SECOND + nanoseconds), read_frame_id(), read_frame_id()
        transforms.append(StampedTransform(stamp, parent, child, read("7d", 8)))
    return transforms
