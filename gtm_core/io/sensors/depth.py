"""Decodes depth images to metres, with zero where the depth is unknown."""

import struct

import numpy as np

from gtm_core.errors import MAX_PIXELS, InputError, check_size
from gtm_core.geometry import Array
from gtm_core.io.formats.images import decode_image_file
from gtm_core.io.messages import Message
from gtm_core.io.sensors.images import raw_pixels
from gtm_core.runtime.jit import jit

_DTYPES = {"16uc1": "u2", "mono16": "u2", "32fc1": "f4"}
_COMPRESSED_HEADER = struct.Struct("<4x2f")  # compressedDepth: how inverse depths were quantised
_RVL_SIZE = struct.Struct("<2I")
_SATURATED_MM = 65535
_MAX_DEPTH_M = 200.0  # an image that is mostly beyond it has another unit


def _encoding(message: Message) -> str:
    text = message.format if hasattr(message, "format") else message.encoding
    return str(text.partition(";")[0].strip().lower())


def is_depth_image(message: Message) -> bool:
    return _encoding(message) in _DTYPES or "compressedDepth" in getattr(message, "format", "")


def decode_depth(message: Message) -> Array:
    if hasattr(message, "format"):
        return depth_in_metres(_decompress(message))
    if not is_depth_image(message):
        raise InputError(f"depth must be 16UC1 or 32FC1, not {message.encoding!r}; check the topic")
    return depth_in_metres(raw_pixels(message, _DTYPES[_encoding(message)]))


def depth_in_metres(values: Array) -> Array:
    """Integers are millimetres and floats are metres, as in REP 118."""
    if values.dtype.kind != "f" and values.dtype.str[1:] != "u2":
        raise InputError(f"depth must be uint16 millimetres or float metres, not {values.dtype}")
    if values.dtype.kind == "u":
        return np.multiply(values * (values < _SATURATED_MM), 1e-3, dtype=np.float32)
    metres = np.where(np.isfinite(values) & (values > 0), values, 0).astype(np.float32)
    if 2 * np.count_nonzero(metres > _MAX_DEPTH_M) > np.count_nonzero(metres):
        raise InputError(f"most depths exceed {_MAX_DEPTH_M:g} m; 32FC1 depth must be in metres")
    return metres


def _decompress(message: Message) -> Array:
    data = bytes(message.data)
    has_header = "compressedDepth" in message.format and not data.startswith(b"\x89PNG")
    body = data[_COMPRESSED_HEADER.size :] if has_header else data
    values = _decode_rvl(body) if "rvl" in message.format else decode_image_file(body)
    if values.dtype != np.uint16 or values.ndim != 2:
        raise InputError(f"{message.format!r} holds no 16-bit depth; use the compressedDepth topic")
    if not has_header or _encoding(message) != "32fc1":
        return values
    gain, offset = _COMPRESSED_HEADER.unpack_from(data)
    with np.errstate(all="ignore"):
        return np.where(values, gain / (values.astype(np.float32) - offset), 0)


def _decode_rvl(data: bytes) -> Array:
    """Decodes Wilson's run-length and variable-length coding, which follows the image's size."""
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
    """Fills `values`, and returns whether the data fitted them exactly.

    Each run is a count of zeros, a count of depths, and the depths' zigzag-coded differences.
    A nibble holds three bits of a number, and a continuation bit.
    """
    pixel = number = shift = depth = 0
    pending = -2  # -2: the count of zeros is next; -1: the count of depths; else depths to come
    for index in range(8 * len(words)):
        nibble = int(words[index >> 3]) >> (28 - 4 * (index & 7))
        number, shift = number | (nibble & 7) << shift, shift + 3
        if shift > 33:
            return False
        if nibble & 8:
            continue
        if pending == -2:
            pixel, pending = pixel + number, -1
        elif pending == -1:
            pending = number or -2
        else:
            depth += -(number + 1) // 2 if number & 1 else number // 2
            values[pixel] = depth
            pixel, pending = pixel + 1, (pending - 1) or -2
        number = shift = 0
        if pixel >= len(values):
            return pixel == len(values)
    return False
