"""Reads and writes image files."""

import io
import warnings
from pathlib import Path

import cv2
import numpy as np

from gtm_core.errors import MAX_PIXELS, InputError, optional
from gtm_core.geometry import Array
from gtm_core.io.files import atomic_write, reading

_HEIF_BRANDS = b"heic", b"heix", b"hevc", b"heim", b"heis", b"mif1", b"msf1"
_TOO_LARGE_MESSAGE = f"the image exceeds the limit of {MAX_PIXELS:,} pixels; scale it down"


def decode_image_file(data: bytes) -> Array:
    """Decodes an image file to grey or BGR of 8 or 16 bits, with its EXIF orientation applied."""
    from PIL import Image

    heif = data[4:8] == b"ftyp" and data[8:12] in _HEIF_BRANDS
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pixels = _decode_heif(data) if heif else _decode_common(data)
    except Image.DecompressionBombError:
        raise InputError(_TOO_LARGE_MESSAGE) from None
    except (InputError, MemoryError):
        raise
    except Exception:  # each decoder has errors of its own
        pixels = None
    if pixels is None or pixels.dtype not in (np.uint8, np.uint16):
        kind = "HEIC" if heif else "8- or 16-bit"
        raise InputError(f"not a whole {kind} image; save it again as PNG or JPEG")
    return pixels


def _decode_common(data: bytes) -> Array | None:
    from PIL import Image, ImageOps

    with Image.open(io.BytesIO(data)) as header:  # reads the size, and allocates nothing
        if header.width * header.height > MAX_PIXELS:
            raise InputError(_TOO_LARGE_MESSAGE)
        if header.format == "AVIF":  # not every build of OpenCV decodes it
            return np.array(ImageOps.exif_transpose(header).convert("RGB"))[..., ::-1].copy()
        header.verify()
    return cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_ANYCOLOR | cv2.IMREAD_ANYDEPTH)


def _decode_heif(data: bytes) -> Array:
    library = optional("pillow_heif", "HEIC photos", "pillow-heif")
    file = library.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False, bgr_mode=True)
    if file.size[0] * file.size[1] > MAX_PIXELS:
        raise InputError(_TOO_LARGE_MESSAGE)
    pixels = np.asarray(file)
    if pixels.ndim == 3:  # drop the alpha channel
        pixels = pixels[..., :3] if pixels.shape[2] > 2 else pixels[..., 0]
    return pixels.copy()


def read_image(path: Path) -> Array:
    with reading(path):
        return decode_image_file(path.read_bytes())


def write_image(path: Path, image: Array) -> None:
    if not cv2.haveImageWriter(path.name):
        raise InputError(f"{path}: unknown image format; end the name in .png or .jpg")

    success, data = cv2.imencode(path.suffix, image)
    if not success:
        raise InputError(f"{path}: the image does not fit this format; end the name in .png")
    with atomic_write(path) as temporary:
        temporary.write_bytes(data.tobytes())
