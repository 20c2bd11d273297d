"""Converts between Image or CompressedImage messages and grey or BGR arrays."""

import re

import cv2
import numpy as np

from gtm_core.errors import MAX_PIXELS, InputError, check_size
from gtm_core.geometry import Array
from gtm_core.io import messages
from gtm_core.io.formats.images import decode_image_file
from gtm_core.io.messages import Message
from gtm_core.io.sensors.contrast import ContrastNormaliser

# The number of channels, and the conversion to BGR. OpenCV names a Bayer pattern by its second row.
_LAYOUTS = {
    "mono": (1, None),
    "bgr": (3, None),
    "rgb": (3, cv2.COLOR_RGB2BGR),
    "bgra": (4, cv2.COLOR_BGRA2BGR),
    "rgba": (4, cv2.COLOR_RGBA2BGR),
    "bayer_rggb": (1, cv2.COLOR_BayerBG2BGR),
    "bayer_bggr": (1, cv2.COLOR_BayerRG2BGR),
    "bayer_gbrg": (1, cv2.COLOR_BayerGR2BGR),
    "bayer_grbg": (1, cv2.COLOR_BayerGB2BGR),
    "uyvy": (2, cv2.COLOR_YUV2BGR_UYVY),
    "yuyv": (2, cv2.COLOR_YUV2BGR_YUY2),
    "nv21": (1, cv2.COLOR_YUV2BGR_NV21),
    "nv12": (1, cv2.COLOR_YUV2BGR_NV12),
}
_ALIASES = {"yuv422": "uyvy8", "yuv422_yuy2": "yuyv8"}
_ALIASES |= {name: f"{name}8" for name in ("uyvy", "yuyv", "nv21", "nv12")}
_ALIASES |= {
    f"{bits}uc{channels}": f"{name}{bits}"
    for bits in (8, 16)
    for channels, name in ((1, "mono"), (3, "bgr"), (4, "bgra"))
}


class ImageDecoder:
    """Decodes one camera's messages, or those of a stereo pair."""

    def __init__(self, keep_bit_depth: bool = False) -> None:
        self._normalise = _native_byte_order if keep_bit_depth else ContrastNormaliser()

    def grey(self, message: Message) -> Array:
        return as_grey(self.decode(message))

    def decode(self, message: Message) -> Array:
        """The image in grey or BGR, whichever the message holds."""
        if hasattr(message, "format"):
            encoding = message.format.split(";")[0].strip().lower()
            pixels = decode_image_file(bytes(message.data))
            bayer = _LAYOUTS.get(encoding.rstrip("0123456789")) if "bayer" in encoding else None
            conversion = bayer[1] if bayer and pixels.ndim == 2 else None
        else:
            pixels, conversion = _unpack(message)
        pixels = self._normalise(pixels)
        try:
            return pixels if conversion is None else cv2.cvtColor(pixels, conversion)
        except cv2.error:
            raise InputError("the image's size does not suit its encoding; check both") from None


def _native_byte_order(pixels: Array) -> Array:
    return pixels.astype(pixels.dtype.name, "C")


def as_grey(image: Array) -> Array:
    return image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)


def raw_pixels(message: Message, type_code: str, channels: int = 1, planes: float = 1) -> Array:
    """A view of an Image message's data. `type_code` is numpy's, without the byte order."""
    height, width = message.height, message.width
    if not height or not width:
        raise InputError("the image is empty; check the camera driver")
    check_size("pixels", height * width, MAX_PIXELS)
    dtype = np.dtype(f"{'>' if message.is_bigendian else '<'}{type_code}")
    rows = int(height * planes)
    data, pixel_bytes = np.frombuffer(message.data, np.uint8), channels * dtype.itemsize
    step = message.step or width * pixel_bytes
    if step < width * pixel_bytes or len(data) < step * (rows - 1) + width * pixel_bytes:
        raise InputError(
            f"{len(data)} bytes with step {step} are too few for a {width} x {height} "
            f"{message.encoding} image; check the camera driver"
        )
    strides = step, pixel_bytes, dtype.itemsize
    pixels = np.ndarray((rows, width, channels), dtype, data, 0, strides)
    return pixels[..., 0] if channels == 1 else pixels


def _unpack(message: Message) -> tuple[Array, int | None]:
    encoding = message.encoding.lower()
    match = re.fullmatch(r"(.+?)(8|16)", _ALIASES.get(encoding, encoding))
    if not match or match[1] not in _LAYOUTS:
        raw_pixels(message, "u1")  # a wrong size is the likelier cause, and must be named first
        return _decode_with_cv_bridge(message), None
    (channels, conversion), planes = _LAYOUTS[match[1]], 1.5 if match[1].startswith("nv") else 1
    return raw_pixels(message, f"u{int(match[2]) // 8}", channels, planes), conversion


def _decode_with_cv_bridge(message: Message) -> Array:
    try:
        from cv_bridge import CvBridge

        pixels = np.nan_to_num(CvBridge().imgmsg_to_cv2(message).astype(np.float32), posinf=0)
        grey = pixels.mean(axis=2) if pixels.ndim == 3 else pixels
        return ((grey - grey.min()) * (255 / max(np.ptp(grey), 1e-30))).astype(np.uint8)
    except Exception:  # not installed, built for another numpy, or it lacks the encoding too
        raise InputError(
            f"unknown image encoding {message.encoding!r}; publish a common one such as mono8"
        ) from None


def image_fields(image: Array) -> dict[str, object]:
    """The fields of an Image message for a grey or BGR image, except its header and data."""
    return {
        "height": image.shape[0],
        "width": image.shape[1],
        "encoding": f"{'mono' if image.ndim == 2 else 'bgr'}{8 * image.itemsize}",
        "is_bigendian": 0,
        "step": image[0].nbytes,
    }


def image_message(header: Message, image: Array) -> Message:
    data = np.ascontiguousarray(image).view(np.uint8).ravel()
    return messages.make(messages.IMAGE, header=header, data=data, **image_fields(image))
