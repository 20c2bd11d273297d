"""Seeded fuzzing: a corrupt message or file gives a result or an InputError, in bounded memory."""

import tracemalloc
from contextlib import suppress
from dataclasses import replace

import cv2
import numpy as np
import pytest

from gtm_core.errors import InputError
from gtm_core.geometry import transform
from gtm_core.io import messages
from gtm_core.io.formats.calibration import Calibration
from gtm_core.io.formats.calibration_files import read_calibration
from gtm_core.io.formats.clouds import read_points, write_points
from gtm_core.io.formats.images import read_image
from gtm_core.io.formats.parameters import default_file, read_parameters
from gtm_core.io.formats.points import points_and_times
from gtm_core.io.formats.trajectories import kitti_row, read_trajectory, tum_row
from gtm_core.io.recordings.frame_times import read_times
from gtm_core.io.sensors.camera_info import calibration_message
from gtm_core.io.sensors.camera_input import CameraInput
from gtm_core.io.sensors.clouds import cloud_message, cloud_records
from gtm_core.io.sensors.images import ImageDecoder, image_message
from gtm_core.settings.groups import CameraParameters

pytestmark = pytest.mark.filterwarnings("error")
HEADER, PIXELS = messages.header(0, "camera"), np.arange(48 * 48).astype(np.uint8).reshape(48, 48)
POINTS = np.random.default_rng(0).normal(size=(20, 3))
SIZES = [0, 1, 2, 3, 7, 47, 48, 49, 96, 255, 2**16, 2**31 - 1, 2**32 - 1]
TOKENS = [
    b"-1",
    b"0",
    b"99999999999",
    b"1e999",
    b"nan",
    b",",
    b";",
    b'"',
    b"\n",
    b"\0",
    b"\xff\xfe",
    b"[",
    b": ",
    b"x",
]
IMAGE = image_message(HEADER, PIXELS)
INFO = calibration_message(HEADER, Calibration.of((48, 48), [40, 0, 24, 0, 40, 24, 0, 0, 1], [0.1]))
CLOUD = cloud_message(
    HEADER, np.rec.fromarrays([*POINTS.T, np.linspace(0, 0.1, 20)], names="x,y,z,time")
)
TF = messages.tf_message(0, {("base_link", "mast"): transform(), ("mast", "camera"): transform()})


def assert_reads_or_rejects(read, inputs):
    outcomes = set()
    tracemalloc.start()
    try:
        for each in inputs:
            try:
                read(each)
                outcomes.add("read")
            except InputError as error:
                outcomes.add("refused" if "\n" not in str(error) else "several lines")
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert outcomes == {"read", "refused"}


def mutations(data, count=400):
    random = np.random.default_rng(0)
    yield data
    for _ in range(count):
        copy = bytearray(data)
        for _ in range(random.integers(1, 4)):
            offset = random.integers(min(len(copy), random.choice([200, 10**6])) + 1)
            token = random.choice(
                [TOKENS[random.integers(len(TOKENS))], random.bytes(1)], p=[0.6, 0.4]
            ).item()
            copy[offset : offset + random.choice([0, len(token), len(token), 10**6])] = token
        yield bytes(copy)


def with_random_sizes(message, names, count=600, **choices):
    random = np.random.default_rng(0)
    for _ in range(count):
        changes = {name: int(random.choice(SIZES)) for name in names if random.random() < 0.4}
        yield replace(message, **changes, **{name: pick(random) for name, pick in choices.items()})


def test_image_headers():
    encodings = ["mono8", "mono16", "rgb8", "bgra16", "bayer_rggb8", "yuyv", "nv21", "32FC1", ""]
    names = ["height", "width", "step", "is_bigendian"]
    assert_reads_or_rejects(
        ImageDecoder().grey,
        with_random_sizes(IMAGE, names, encoding=lambda random: random.choice(encodings)),
    )


def test_cloud_headers():
    def fields(random):
        return [
            replace(field, offset=int(random.choice(SIZES)), datatype=int(random.integers(12)))
            if random.random() < 0.2
            else field
            for field in CLOUD.fields
        ]

    names = ["height", "width", "point_step", "row_step", "is_bigendian"]
    assert_reads_or_rejects(
        lambda each: points_and_times(cloud_records(each)),
        with_random_sizes(CLOUD, names, fields=fields),
    )


@pytest.mark.parametrize("role", ["image", "camera_info", "/tf_static"])
def test_serialised_camera_messages(role):
    intact = {"/tf_static": TF, "camera_info": INFO, "image": IMAGE}

    def read(data):
        sensor = CameraInput(CameraParameters(), "/image")
        for name, message in (
            intact | {role: messages.deserialise(data, intact[role].__msgtype__)}
        ).items():
            for capture in sensor.accept(name, message):
                sensor.frame(capture)

    assert_reads_or_rejects(read, mutations(messages.serialise(intact[role])))


def test_serialised_clouds_of_both_ros_versions():
    def read(data):
        points_and_times(cloud_records(messages.deserialise(data, messages.CLOUD)))

    assert_reads_or_rejects(read, mutations(messages.serialise(CLOUD)))
    ros1 = bytes(messages.typestore().cdr_to_ros1(messages.serialise(CLOUD), messages.CLOUD))
    assert_reads_or_rejects(
        lambda data: read(messages.from_ros1(data, messages.CLOUD)), mutations(ros1)
    )


LZF = (
    b"FIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nWIDTH 4\nHEIGHT 1\nDATA binary_compressed\n"
    b"\x08\0\0\0\x30\0\0\0\x03\0\0\x80\x3f\xe0\x23\x03"
)
ASCII_PLY = "ply\nformat ascii 1.0\nelement vertex 2\n" + "".join(
    f"property float {a}\n" for a in "xyz"
)
FILES = {
    **{f"cloud{suffix}": (read_points, None) for suffix in (".ply", ".pcd", ".xyz", ".csv")},
    "packed.pcd": (read_points, LZF),
    "text.ply": (read_points, f"{ASCII_PLY}end_header\n1 2 3\n4 5 6\n".encode()),
    "times.txt": (read_times, b"0.0\n0.1\n2.0e-01\n"),
    "calib.txt": (read_calibration, b"P0: 7 0 6 0 0 7 1 0 0 0 1 0\nP1: 7 0 6 -3 0 7 1 0 0 0 1 0\n"),
    "camera.yaml": (
        read_calibration,
        b"resolution: [6, 4]\nintrinsics: [4, 4, 3, 2]\ndistortion_coeffs: [0.1]\n",
    ),
    "node.yaml": (
        lambda path: read_parameters(path, "panorama"),
        default_file("panorama").encode()[-300:].partition(b"\n")[2],
    ),
    "kitti.txt": (read_trajectory, (kitti_row(transform()) + "\n").encode() * 2),
    "tum.txt": (read_trajectory, (tum_row(1, transform()) + "\n").encode() * 2),
    "image.png": (read_image, cv2.imencode(".png", PIXELS)[1].tobytes()),
    "image.jpg": (read_image, cv2.imencode(".jpg", PIXELS)[1].tobytes()),
}


@pytest.mark.parametrize("name", FILES)
def test_files(tmp_path, name):
    (reader, content), path = FILES[name], tmp_path / name
    if content is None:
        write_points(path, POINTS)
    path.write_bytes(content := content or path.read_bytes())
    with suppress(InputError):
        reader(path)  # imports and compiles, which is not what is measured

    def read(data):
        path.write_bytes(data)
        reader(path)

    assert_reads_or_rejects(read, mutations(content))
