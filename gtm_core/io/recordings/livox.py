"""Livox's own message, as a PointCloud2. Its points are read in one piece, as there are many."""

import struct

import numpy as np

from gtm_core.errors import InputError
from gtm_core.io import messages
from gtm_core.io.sensors.clouds import cloud_message
from gtm_core.pipelines.frames import SECOND

_POINT = np.dtype([("offset_time", "<u4"), ("x", "<f4"), ("y", "<f4"), ("z", "<f4")])


def is_livox(kind: str) -> bool:
    return kind.startswith("livox") and kind.endswith("/CustomMsg")


def as_cloud(data: bytes, ros1: bool) -> bytes:
    """Both begin with four bytes before the stamp. ROS 2 pads each field to its size."""
    try:
        seconds, nanoseconds, length = struct.unpack_from("<III", data, 4)
        frame, at = data[16 : 16 + length].rstrip(b"\0").decode(), 16 + length
        at += 0 if ros1 else -(at - 4) % 8
        (count,), step = struct.unpack_from("<16xI", data, at), 19 if ros1 else 20
        points = np.ndarray(count, _POINT, data, at + 20, (step,))
    except (struct.error, TypeError, ValueError):
        raise InputError(
            "a message is not a valid Livox CustomMsg; the recording is damaged"
        ) from None
    header = messages.header(seconds % 2**31 * SECOND + nanoseconds % SECOND, frame)
    return messages.serialise(cloud_message(header, points))
