"""Our decoding against the ROS libraries that do the same, wherever those are installed."""

import numpy as np
import pytest
from ros_harness import to_rclpy

from gtm_core.geometry import exp, quaternion_from_rotation
from gtm_core.io import messages
from gtm_core.io.formats.points import points_and_times
from gtm_core.io.sensors.clouds import cloud_message, cloud_records
from gtm_core.io.sensors.images import ImageDecoder
from gtm_core.io.sensors.mounts import TransformTree, parse_mount
from gtm_core.io.sensors.tf_messages import decode_transforms
from gtm_ros.conversions import to_cloud, to_header

RANDOM = np.random.default_rng(0)
POINTS = RANDOM.normal(size=(50, 3)).astype(np.float32)


@pytest.mark.parametrize(
    ("encoding", "channels"), [("mono8", 1), ("rgb8", 3), ("bgra8", 4), ("bayer_grbg8", 1)]
)
def test_images_as_cv_bridge_decodes_them(encoding, channels):
    pytest.importorskip("cv_bridge.boost.cv_bridge_boost")
    bridge = pytest.importorskip("cv_bridge").CvBridge()
    message = bridge.cv2_to_imgmsg(RANDOM.integers(0, 255, (8, 12, channels), np.uint8).squeeze())
    # cv_bridge's own check of the encoding fails if cv2 is OpenCV 5, whose type codes differ.
    message.encoding = encoding
    output_encoding = "mono8" if encoding == "mono8" else "bgr8"
    assert np.array_equal(
        ImageDecoder().decode(message), bridge.imgmsg_to_cv2(message, output_encoding)
    )


def test_float_images_come_through_cv_bridge():
    pytest.importorskip("cv_bridge.boost.cv_bridge_boost")
    message = pytest.importorskip("cv_bridge").CvBridge().cv2_to_imgmsg(np.eye(4, dtype=np.float32))
    assert np.array_equal(ImageDecoder().decode(message), 255 * np.eye(4))


def test_clouds_as_sensor_msgs_py_reads_them():
    library = pytest.importorskip("sensor_msgs_py.point_cloud2")
    records = np.rec.fromarrays([np.arange(50, dtype="u2"), *POINTS.T], names="ring,z,y,x")
    message = to_rclpy(cloud_message(messages.header(0, "lidar"), records))
    expected = library.read_points(message, ["x", "y", "z"])
    assert np.array_equal(
        points_and_times(cloud_records(message))[0].T, [expected[name] for name in "xyz"]
    )


def test_debug_clouds_read_back():
    assert np.array_equal(
        points_and_times(cloud_records(to_cloud(to_header(0, "odom"), POINTS)))[0], POINTS
    )


def test_angles_as_tf_transformations_takes_them():
    library = pytest.importorskip("tf_transformations")
    expected = library.euler_matrix(0.1, -0.7, 2.0)
    assert np.allclose(parse_mount("0 0 0 0.1 -0.7 2.0"), expected)
    assert np.allclose(
        quaternion_from_rotation(expected[:3, :3]), library.quaternion_from_euler(0.1, -0.7, 2.0)
    )


def test_mounts_as_tf2_resolves_them():
    buffer, tree = pytest.importorskip("tf2_ros").Buffer(), TransformTree()
    edges = ("base_link", "mast"), ("mast", "camera"), ("base_link", "lidar")
    message = to_rclpy(messages.tf_message(0, {edge: exp(RANDOM.normal(size=6)) for edge in edges}))
    tree.add(decode_transforms(message))
    for link in message.transforms:
        buffer.set_transform_static(link, "test")
    expected = buffer.lookup_transform(
        "lidar", "camera", pytest.importorskip("rclpy.time").Time()
    ).transform
    assert np.allclose(
        tree.lookup("lidar", "camera"),
        messages.to_transform(expected.translation, expected.rotation),
    )
