"""Image files."""

import io
import warnings
from pathlib import Path

import cv2
import numpy as np

from gtm_core.errors import MAX_PIXELS, InputError
from gtm_core.geometry import Array
from gtm_core.io.files import reading, replacing


def decode_file(data: bytes) -> Array:
    """The content of an image file: upright, grey or BGR, 8 or 16 bits."""
    from PIL import Image

    pixels = None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with Image.open(io.BytesIO(data)) as head:  # reads the size, and allocates nothing
                size = head.width * head.height
                head.verify()
        if size <= MAX_PIXELS:
            flags = cv2.IMREAD_ANYCOLOR | cv2.IMREAD_ANYDEPTH
            pixels = cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    except Image.DecompressionBombError:
        size = MAX_PIXELS + 1
    except Exception:  # each of Pillow's decoders has errors of its own
        size = 0
    if size > MAX_PIXELS:
        raise InputError(f"the image exceeds the limit of {MAX_PIXELS:,} pixels; scale it down")
    if pixels is None or pixels.dtype not in (np.uint8, np.uint16):
        raise InputError("not a whole 8- or 16-bit image; save it again as PNG or JPEG")
    return pixels


def read_image(path: Path) -> Array:
    with reading(path):
        return decode_file(path.read_bytes())


def write_image(path: Path, image: Array) -> None:
    if not cv2.haveImageWriter(path.name):
        raise InputError(f"{path}: unknown image format; end the name in .png or .jpg")

    done, data = cv2.imencode(path.suffix, image)
    if not done:
        raise InputError(f"{path}: the image does not fit this format; end the name in .png")
    with replacing(path) as partial:
        partial.write_bytes(data.tobytes())
