"""Converts Livox's CustomMsg to PointCloud2, reading its points as one array for speed."""

import struct

import numpy as np

from gtm_core.errors import InputError
from gtm_core.io import messages
from gtm_core.io.sensors.clouds import cloud_message
from gtm_core.pipelines.frames import SECOND

_POINT = np.dtype([("offset_time", "<u4"), ("x", "<f4"), ("y", "<f4"), ("z", "<f4")])


def is_livox(msgtype: str) -> bool:
    return msgtype.startswith("livox") and msgtype.endswith("/CustomMsg")


def as_cloud(data: bytes, ros1: bool) -> bytes:
    """The serialised PointCloud2 for a serialised CustomMsg of ROS 1 or ROS 2."""
    # Four bytes precede the stamp: ROS 1's seq, or the CDR header. CDR also aligns each field.
    try:
        seconds, nanoseconds, length = struct.unpack_from("<III", data, 4)
        frame, offset = data[16 : 16 + length].rstrip(b"\0").decode(), 16 + length
        offset += 0 if ros1 else -(offset - 4) % 8
        (count,), point_step = struct.unpack_from("<16xI", data, offset), 19 if ros1 else 20
        points = np.ndarray(count, _POINT, data, offset + 20, (point_step,))
    except (struct.error, TypeError, ValueError):
        raise InputError(
            "a message is not a valid Livox CustomMsg; the recording is damaged"
        ) from None
    header = messages.header(seconds % 2**31 * SECOND + nanoseconds % SECOND, frame)
    return messages.serialise(cloud_message(header, points))
