"""Image messages in each encoding that drivers publish."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from gtm_core.errors import InputError
from gtm_core.io import messages
from gtm_core.io.sensors.images import ImageDecoder, image_message

HEADER = messages.header(0, "camera")
BGR = cv2.resize(np.random.default_rng(0).integers(30, 230, (3, 4, 3), np.uint8), (96, 64))
GREY = cv2.cvtColor(BGR, cv2.COLOR_BGR2GRAY)
RGB, ALPHA = BGR[..., ::-1], np.full_like(GREY, 255)


def bayer(pattern):
    mosaic = np.empty_like(GREY)
    for cell, colour in enumerate(pattern):
        pixels = np.s_[cell // 2 :: 2, cell % 2 :: 2]
        mosaic[pixels] = BGR[pixels][..., "bgr".index(colour)]
    return mosaic


def yuv(layout):
    y, u, v = np.split(
        cv2.cvtColor(BGR, cv2.COLOR_BGR2YUV_I420).ravel(), [GREY.size, GREY.size * 5 // 4]
    )
    y, u, v = y.reshape(64, 96), u.reshape(32, 48), v.reshape(32, 48)
    if layout.startswith("nv"):
        return np.vstack([y, np.dstack([v, u] if layout == "nv21" else [u, v]).reshape(32, 96)])
    chroma = np.dstack([u, v]).reshape(32, 96).repeat(2, axis=0)
    return np.dstack([chroma, y] if layout == "uyvy" else [y, chroma])


def as_uint16(pixels, bits=16):
    return pixels.astype(np.uint16) << bits - 8


COLOUR = {
    "bgr8": BGR,
    "8UC3": BGR,
    "rgb8": RGB,
    "rgb16": as_uint16(RGB),
    "rgba8": np.dstack([RGB, ALPHA]),
    "bgra8": np.dstack([BGR, ALPHA]),
    "yuv422": yuv("uyvy"),
    "yuv422_yuy2": yuv("yuyv"),
    **{layout: yuv(layout) for layout in ("uyvy", "yuyv", "nv21", "nv12")},
    **{f"bayer_{p}8": bayer(p) for p in ("rggb", "bggr", "gbrg", "grbg")},
    **{f"bayer_{p}16": as_uint16(bayer(p), 12) for p in ("rggb", "bggr", "gbrg", "grbg")},
}


def message(encoding, pixels, padding=0, big_endian=False):
    rows = (
        pixels.astype(pixels.dtype.newbyteorder(">" if big_endian else "<"), order="C")
        .reshape(len(pixels), -1)
        .view(np.uint8)
    )
    rows = np.pad(rows, ((0, 0), (0, padding)), constant_values=255)
    return replace(
        image_message(HEADER, GREY),
        encoding=encoding,
        is_bigendian=big_endian,
        step=rows.shape[1],
        data=rows.ravel(),
    )


@pytest.mark.parametrize("encoding", COLOUR)
@pytest.mark.parametrize(("padding", "big_endian"), [(0, False), (7, True)])
def test_colour_encodings(encoding, padding, big_endian):
    decoded = ImageDecoder().decode(message(encoding, COLOUR[encoding], padding, big_endian))
    assert np.abs(decoded.astype(int) - BGR)[2:-2, 2:-2].mean() < 3


@pytest.mark.parametrize(
    ("encoding", "bits"), [("mono8", 8), ("8UC1", 8), ("mono16", 16), ("mono16", 12), ("16UC1", 10)]
)
@pytest.mark.parametrize(("padding", "big_endian"), [(0, False), (7, True)])
def test_grey_encodings_of_any_bit_depth(encoding, bits, padding, big_endian):
    pixels = GREY if bits == 8 else as_uint16(GREY, bits)
    assert np.array_equal(ImageDecoder().grey(message(encoding, pixels, padding, big_endian)), GREY)


@pytest.mark.parametrize(("low", "gain"), [(29_000, 2), (7_000, 1), (29_000, 12)])
def test_the_narrow_range_of_a_thermal_camera_is_stretched(low, gain):
    decoded = ImageDecoder().grey(message("mono16", GREY.astype(np.uint16) * gain + low))
    assert np.corrcoef(decoded.ravel(), GREY.ravel())[0, 1] > 0.999
    assert decoded.std() > 0.8 * GREY.std()


def test_a_darker_frame_does_not_flicker():
    decoder = ImageDecoder()
    decoder.grey(message("mono16", as_uint16(GREY, 12)))
    assert np.array_equal(decoder.grey(message("mono16", as_uint16(GREY // 4, 12))), GREY // 4)


@pytest.mark.parametrize(
    ("format_text", "pixels"),
    [
        ("jpeg", BGR),
        ("png", BGR),
        ("rgb8; jpeg compressed bgr8", BGR),
        ("bayer_rggb8; png compressed ", bayer("rggb")),
    ],
)
def test_compressed(format_text, pixels):
    data = cv2.imencode(".jpg" if "jpeg" in format_text else ".png", pixels)[1].ravel()
    decoded = ImageDecoder().decode(
        messages.make(messages.COMPRESSED_IMAGE, header=HEADER, format=format_text, data=data)
    )
    assert np.abs(decoded.astype(int) - BGR).mean() < 3


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"height": 65}, "too few"),
        ({"step": 95}, "too few"),
        ({"width": 0}, "empty"),
        ({"encoding": "runes"}, "runes"),
        ({"width": 10**5, "height": 10**5}, "limit"),
    ],
)
def test_bad_headers(changes, cause):
    with pytest.raises(InputError, match=cause):
        ImageDecoder().decode(replace(image_message(HEADER, GREY), **changes))
