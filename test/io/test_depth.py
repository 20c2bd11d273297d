"""Depth images in each encoding that drivers publish."""

import struct
from dataclasses import replace

import cv2
import numpy as np
import pytest

from gtm_core.errors import InputError
from gtm_core.geometry import transform
from gtm_core.io import messages
from gtm_core.io.formats.calibration import Calibration
from gtm_core.io.sensors.camera_info import calibration_message
from gtm_core.io.sensors.camera_input import CameraInput
from gtm_core.io.sensors.depth import decode_depth
from gtm_core.io.sensors.images import image_message
from gtm_core.settings.groups import CameraParameters

RANDOM = np.random.default_rng(0)
MILLIMETRES = (RANDOM.integers(300, 6000, (48, 64)) * (RANDOM.random((48, 64)) > 0.3)).astype("u2")
METRES = MILLIMETRES / 1000
K = np.array([[50.0, 0, 31.5], [0, 50, 23.5], [0, 0, 1]])
MILLISECOND = 10**6


def raw(values, encoding, stamp=0, frame="camera", padding=0):
    rows = np.ascontiguousarray(values).view(np.uint8)
    rows = np.pad(rows, ((0, 0), (0, padding)))
    return messages.make(
        messages.IMAGE,
        header=messages.header(stamp, frame),
        height=values.shape[0],
        width=values.shape[1],
        encoding=encoding,
        is_bigendian=values.dtype.byteorder == ">",
        step=rows.shape[1],
        data=rows.ravel(),
    )


def compressed(encoding, data):
    header, data = messages.header(0, "camera"), np.frombuffer(data, np.uint8)
    return messages.make(messages.COMPRESSED_IMAGE, header=header, format=encoding, data=data)


def png(values):
    return cv2.imencode(".png", values)[1].tobytes()


def rvl(values):
    """An independent RVL encoder."""
    numbers, previous, pixels = [], 0, values.ravel().tolist()
    while pixels:
        holes = next((i for i, value in enumerate(pixels) if value), len(pixels))
        pixels = pixels[holes:]
        count = next((i for i, value in enumerate(pixels) if not value), len(pixels))
        numbers += [holes, count]
        for value in pixels[:count]:
            delta, previous = value - previous, value
            numbers.append(2 * delta if delta >= 0 else -2 * delta - 1)
        pixels = pixels[count:]
    text = ""
    for number in numbers:
        *leading, last = (int(digit) for digit in reversed(f"{number:o}"))
        text += "".join(f"{digit + 8:x}" for digit in leading) + str(last)
    words = [int(text[at : at + 8].ljust(8, "0"), 16) for at in range(0, len(text), 8)]
    return np.array([*values.shape[::-1], *words], "<u4").tobytes()


def quantised(encode):
    """As compressed_depth_image_transport packs floats."""
    gain = 100.0 * 101
    offset = 1 - gain / 10
    values = np.where(METRES, gain / np.maximum(METRES, 0.1) + offset, 0)
    return struct.pack("<i2f", 0, gain, offset) + encode(values.round().astype("u2"))


ENCODINGS = {
    "millimetres": raw(MILLIMETRES, "16UC1"),
    "mono16": raw(MILLIMETRES, "mono16"),
    "big-endian and padded": raw(MILLIMETRES.astype(">u2"), "16UC1", padding=6),
    "saturated holes": raw(np.where(METRES, MILLIMETRES, 65535).astype("u2"), "16UC1"),
    "NaN holes": raw(np.where(METRES, METRES, np.nan).astype("f4"), "32FC1"),
    "infinite holes": raw(np.where(METRES, METRES, np.inf).astype("f4"), "32FC1"),
    "png": compressed("16UC1; compressedDepth png", bytes(12) + png(MILLIMETRES)),
    "png, unnamed": compressed("16UC1; compressedDepth", bytes(12) + png(MILLIMETRES)),
    "png with no header": compressed("16UC1; png compressed", png(MILLIMETRES)),
    "png of floats": compressed("32FC1; compressedDepth png", quantised(png)),
    "rvl": compressed("16UC1; compressedDepth rvl", bytes(12) + rvl(MILLIMETRES)),
    "rvl of floats": compressed("32FC1; compressedDepth rvl", quantised(rvl)),
}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_encoding_gives_metres_with_zero_for_holes(encoding):
    assert np.allclose(decode_depth(ENCODINGS[encoding]), METRES, rtol=4e-4, atol=0)


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (raw(MILLIMETRES.astype("u1"), "mono8"), "16UC1 or 32FC1"),
        (raw(MILLIMETRES.astype("f4"), "32FC1"), "must be in metres"),
        (compressed("16UC1; png compressed", png(MILLIMETRES.astype("u1"))), "no 16-bit depth"),
        (compressed("16UC1; compressedDepth rvl", bytes(12) + rvl(MILLIMETRES)[:-40]), "cut off"),
    ],
)
def test_invalid_depth_is_refused(message, cause):
    with pytest.raises(InputError, match=cause):
        decode_depth(message)


def image(stamp=0):
    return image_message(messages.header(stamp, "camera"), np.zeros(METRES.shape, np.uint8))


def frames(*sent, **info_fields):
    info = calibration_message(messages.header(0, "camera"), Calibration.of((64, 48), K))
    sensor = CameraInput(CameraParameters(), "/image_raw", depth=True)
    sent = ("camera_info", replace(info, **info_fields)), *sent
    captures = [capture for role, message in sent for capture in sensor.accept(role, message)]
    return [sensor.frame(capture) for capture in captures + sensor.flush()]


def test_each_image_gets_its_own_depth_or_none():
    first, third = (raw(MILLIMETRES + n, "16UC1", n * 33 * MILLISECOND + 5000) for n in (0, 2))
    images = [("image", image(n * 33 * MILLISECOND)) for n in range(3)]
    results = frames(("depth", first), *images, ("depth", third))
    assert np.allclose([each.depth for each in results], [METRES, 0 * METRES, METRES + 0.002])


def test_a_smaller_depth_image_is_scaled_up():
    (frame,) = frames(("depth", raw(MILLIMETRES[::2, ::2], "16UC1")), ("image", image()))
    assert np.allclose(frame.depth[::2, ::2], METRES[::2, ::2])


def test_undistorting_invents_no_depths_at_edges():
    distortion = np.array([-0.2, 0, 0, 0, 0])
    (frame,) = frames(("depth", ENCODINGS["millimetres"]), ("image", image()), d=distortion)
    assert not np.allclose(frame.depth, METRES)
    assert np.isin(np.round(1000 * frame.depth), MILLIMETRES).all()


def with_depth_frame_at(offset):
    tf = messages.tf_message(0, {("camera", "depth"): transform(None, (offset, 0, 0))})
    depth = raw(MILLIMETRES, "16UC1", frame="depth")
    return ("/tf_static", tf), ("depth", depth), ("image", image())


def test_a_depth_frame_that_coincides_with_the_image_frame_is_aligned():
    assert np.allclose(frames(*with_depth_frame_at(0.0))[0].depth, METRES)


@pytest.mark.parametrize(
    "sent",
    [
        with_depth_frame_at(0.015),
        with_depth_frame_at(0.0)[1:],
        (("depth", raw(MILLIMETRES[:36], "16UC1")), ("image", image())),
    ],
)
def test_depth_that_is_not_aligned_is_refused(sent):
    with pytest.raises(InputError, match=r"not aligned.*registered"):
        frames(*sent)
