"""Builds and serialises ROS messages without ROS.

The decoders go by field names, so they accept both these messages and rclpy's.
"""

import functools
from typing import Any

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array, quaternion_from_rotation, rotation_from_quaternion, transform
from gtm_core.pipelines.frames import SECOND

Message = Any

IMAGE = "sensor_msgs/msg/Image"
COMPRESSED_IMAGE = "sensor_msgs/msg/CompressedImage"
CAMERA_INFO = "sensor_msgs/msg/CameraInfo"
CLOUD = "sensor_msgs/msg/PointCloud2"
ODOMETRY = "nav_msgs/msg/Odometry"
TF = "tf2_msgs/msg/TFMessage"
IMU = "sensor_msgs/msg/Imu"
LASER = "sensor_msgs/msg/LaserScan"
KNOWN_TYPES = (IMAGE, COMPRESSED_IMAGE, CAMERA_INFO, CLOUD, LASER, ODOMETRY, TF, IMU)


@functools.cache
def typestore() -> Any:
    from rosbags.typesys import Stores, get_typestore

    return get_typestore(Stores.ROS2_HUMBLE)


def make(msgtype: str, /, **fields: Any) -> Message:
    return typestore().types[msgtype](**fields)


def serialise(message: Message) -> bytes:
    return bytes(typestore().serialize_cdr(message, message.__msgtype__))


def deserialise(data: bytes, msgtype: str) -> Message:
    return _convert(typestore().deserialize_cdr, data, msgtype)


def from_ros1(data: bytes, msgtype: str) -> bytes:
    return bytes(_convert(typestore().ros1_to_cdr, data, msgtype))


def _convert(convert: Any, data: bytes, msgtype: str) -> Any:
    try:
        return convert(data, msgtype)
    except Exception:  # the generated code can raise anything on corrupt bytes
        raise InputError(f"a message is not a valid {msgtype}; the recording is damaged") from None


def stamp_of(message: Message) -> int:
    return int(message.header.stamp.sec * SECOND + message.header.stamp.nanosec)


def frame_name(name: str) -> str:
    return name.lstrip("/")


def header(stamp: int, frame: str) -> Message:
    time = make("builtin_interfaces/msg/Time", sec=stamp // SECOND, nanosec=stamp % SECOND)
    return make("std_msgs/msg/Header", stamp=time, frame_id=frame)


def to_transform(position: Message, orientation: Message) -> Array:
    xyzw = orientation.x, orientation.y, orientation.z, orientation.w
    return checked_transform((position.x, position.y, position.z), xyzw)


def checked_transform(xyz: tuple[float, ...], xyzw: tuple[float, ...]) -> Array:
    if not (all(abs(value) < 1e12 for value in xyz + xyzw) and np.linalg.norm(xyzw) > 1e-6):
        raise InputError("a pose is not finite or its quaternion is zero; send a valid one")
    return transform(rotation_from_quaternion(xyzw), xyz)


def _vector(msgtype: str, values: Array) -> Message:
    return make(f"geometry_msgs/msg/{msgtype}", **dict(zip("xyzw", values, strict=False)))


def _quaternion(matrix: Array) -> Message:
    return _vector("Quaternion", quaternion_from_rotation(matrix[:3, :3]))


def tf_message(stamp: int, mounts: dict[tuple[str, str], Array]) -> Message:
    """A TFMessage from a mapping of (parent, child) to `T_parent_child`."""

    def stamped(parent: str, child: str, matrix: Array) -> Message:
        return make(
            "geometry_msgs/msg/TransformStamped",
            header=header(stamp, parent),
            child_frame_id=child,
            transform=make(
                "geometry_msgs/msg/Transform",
                translation=_vector("Vector3", matrix[:3, 3]),
                rotation=_quaternion(matrix),
            ),
        )

    return make(TF, transforms=[stamped(*frames, matrix) for frames, matrix in mounts.items()])


def odometry_message(header: Message, child_frame: str, matrix: Array) -> Message:
    """An Odometry message that has only a pose."""
    position, zero = _vector("Point", matrix[:3, 3]), _vector("Vector3", np.zeros(3))
    pose = make("geometry_msgs/msg/Pose", position=position, orientation=_quaternion(matrix))
    twist = make("geometry_msgs/msg/Twist", linear=zero, angular=zero)
    return make(
        ODOMETRY,
        header=header,
        child_frame_id=child_frame,
        pose=make("geometry_msgs/msg/PoseWithCovariance", pose=pose, covariance=np.zeros(36)),
        twist=make("geometry_msgs/msg/TwistWithCovariance", twist=twist, covariance=np.zeros(36)),
    )


def gyro_message(header: Message, rate: Array) -> Message:
    """An Imu message that has only an angular velocity."""
    not_provided = -np.eye(9)[0]
    return make(
        IMU,
        header=header,
        orientation=_quaternion(np.eye(3)),
        orientation_covariance=not_provided,
        angular_velocity=_vector("Vector3", rate),
        angular_velocity_covariance=np.zeros(9),
        linear_acceleration=_vector("Vector3", np.zeros(3)),
        linear_acceleration_covariance=not_provided,
    )


def laser_message(header: Message, ranges: Array, angles: Array, seconds: float = 0.0) -> Message:
    """A LaserScan with evenly spaced `angles`, whose sweep takes `seconds`."""
    return make(
        LASER,
        header=header,
        angle_min=angles[0],
        angle_max=angles[-1],
        angle_increment=angles[1] - angles[0],
        time_increment=seconds / len(ranges),
        scan_time=seconds,
        range_min=0.1,
        range_max=12.0,
        ranges=np.asarray(ranges, np.float32),
        intensities=np.zeros(0, np.float32),
    )
