"""Depth images as metres, with zero for a hole."""

import struct

import numpy as np

from gtm_core.errors import MAX_PIXELS, InputError, check_size
from gtm_core.geometry import Array
from gtm_core.io.formats.images import decode_file
from gtm_core.io.messages import Message
from gtm_core.io.sensors.images import raw_pixels
from gtm_core.runtime.jit import jit

_TYPES = {"16uc1": "u2", "mono16": "u2", "32fc1": "f4"}
_HEADER = struct.Struct("<4x2f")  # compressedDepth: how inverse depths were quantised
_RVL_SIZE = struct.Struct("<2I")
_SATURATED = 65535
_FARTHEST = 200.0  # metres


def depth_encoding(message: Message) -> str:
    text = message.format if hasattr(message, "format") else message.encoding
    return str(text.partition(";")[0].strip().lower())


def holds_depth(message: Message) -> bool:
    return depth_encoding(message) in _TYPES or "compressedDepth" in getattr(message, "format", "")


def decode_depth(message: Message) -> Array:
    if hasattr(message, "format"):
        return in_metres(_decompressed(message))
    if not holds_depth(message):
        raise InputError(f"depth must be 16UC1 or 32FC1, not {message.encoding!r}; check the topic")
    return in_metres(raw_pixels(message, _TYPES[depth_encoding(message)]))


def in_metres(values: Array) -> Array:
    """Whole numbers are millimetres and floats are metres, as REP 118 has it."""
    if values.dtype.kind != "f" and values.dtype.str[1:] != "u2":
        raise InputError(f"depth must be uint16 millimetres or float metres, not {values.dtype}")
    if values.dtype.kind == "u":
        return np.multiply(values * (values < _SATURATED), 1e-3, dtype=np.float32)
    metres = np.where(np.isfinite(values) & (values > 0), values, 0).astype(np.float32)
    if 2 * np.count_nonzero(metres > _FARTHEST) > np.count_nonzero(metres):
        raise InputError(f"most depths exceed {_FARTHEST:g} m; 32FC1 depth must be in metres")
    return metres


def _decompressed(message: Message) -> Array:
    data = bytes(message.data)
    headed = "compressedDepth" in message.format and not data.startswith(b"\x89PNG")
    body = data[_HEADER.size :] if headed else data
    values = _from_rvl(body) if "rvl" in message.format else decode_file(body)
    if values.dtype != np.uint16 or values.ndim != 2:
        raise InputError(f"{message.format!r} holds no 16-bit depth; use the compressedDepth topic")
    if not headed or depth_encoding(message) != "32fc1":
        return values
    gain, offset = _HEADER.unpack_from(data)
    with np.errstate(all="ignore"):
        return np.where(values, gain / (values.astype(np.float32) - offset), 0)


def _from_rvl(data: bytes) -> Array:
    """Wilson's run-length and variable-length coding, after the width and the height."""
    if len(data) > _RVL_SIZE.size:
        width, height = _RVL_SIZE.unpack_from(data)
        check_size("pixels", width * height, MAX_PIXELS)
        words = np.frombuffer(data, "<u4", (len(data) - _RVL_SIZE.size) // 4, _RVL_SIZE.size)
        values = np.zeros(width * height, np.uint16)
        if values.size and _expand_rvl(words, values):
            return values.reshape(height, width)
    raise InputError("the RVL depth image is cut off or damaged")


@jit
def _expand_rvl(words: Array, values: Array) -> bool:
    """Numbers come three bits to a nibble: a count of holes, a count of depths, their changes."""
    place = number = shift = depth = 0
    pending = -2  # -2: the count of holes is next; -1: the count of depths; else depths to come
    for index in range(8 * len(words)):
        nibble = int(words[index >> 3]) >> (28 - 4 * (index & 7))
        number, shift = number | (nibble & 7) << shift, shift + 3
        if shift > 33:
            return False
        if nibble & 8:
            continue
        if pending == -2:
            place, pending = place + number, -1
        elif pending == -1:
            pending = number or -2
        else:
            depth += -(number + 1) // 2 if number & 1 else number // 2
            values[place] = depth
            place, pending = place + 1, (pending - 1) or -2
        number = shift = 0
        if place >= len(values):
            return place == len(values)
    return False
