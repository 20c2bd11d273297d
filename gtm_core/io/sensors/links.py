"""The links of a tf message."""

import struct
from typing import NamedTuple

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.io.messages import Message, checked_transform, frame_name, stamp_of
from gtm_core.pipelines.frames import SECOND

_PREAMBLE = 4  # bytes of CDR that name the encoding


class Link(NamedTuple):
    stamp: int
    parent: str
    child: str
    values: tuple[float, ...]  # x, y, z, and the quaternion

    @property
    def T_parent_child(self) -> Array:
        return checked_transform(self.values[:3], self.values[3:])


def links_of(message: Message | bytes) -> list[Link]:
    """Takes the serialised message too: rclpy needs a third of a millisecond to build each link."""
    if isinstance(message, bytes):
        try:
            return _unpacked(message)
        except (struct.error, IndexError, UnicodeError):
            raise InputError("not a valid tf message") from None
    links = []
    for each in message.transforms:
        t, q = each.transform.translation, each.transform.rotation
        frames = frame_name(each.header.frame_id), frame_name(each.child_frame_id)
        links.append(Link(stamp_of(each), *frames, (t.x, t.y, t.z, q.x, q.y, q.z, q.w)))
    return links


def _unpacked(data: bytes) -> list[Link]:
    order, body, at = "<" if data[1] & 1 else ">", data[_PREAMBLE:], 0

    def take(form: str, alignment: int) -> tuple[float, ...]:
        nonlocal at
        start = at + -at % alignment
        at = start + struct.calcsize(order + form)
        return struct.unpack_from(order + form, body, start)

    def name() -> str:
        nonlocal at
        length = int(take("I", 4)[0])
        at += length
        return frame_name(body[at - length : at].rstrip(b"\0").decode())

    links = []
    for _ in range(int(take("I", 4)[0])):
        seconds, nanoseconds = take("iI", 4)
        links.append(Link(int(seconds * SECOND + nanoseconds), name(), name(), take("7d", 8)))
    return links
