"""Converts arrays and reports to ROS messages."""

import array
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Pose, PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import OccupancyGrid
from sensor_msgs.msg import Image, PointCloud2, PointField
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from gtm_core.geometry import Array, quaternion_from_rotation
from gtm_core.io.sensors.images import image_fields
from gtm_core.pipelines.frames import SECOND
from gtm_core.pipelines.pipeline import Report
from gtm_ros.msg import Status


def to_time(stamp: int) -> Time:
    return Time(sec=stamp // SECOND, nanosec=stamp % SECOND)


def to_header(stamp: int, frame: str) -> Header:
    return Header(stamp=to_time(stamp), frame_id=frame)


def set_components(target: Any, values: Array) -> None:
    """Sets the x, y, z and perhaps w of a point, vector or quaternion."""
    for name, value in zip("xyzw", values.tolist(), strict=False):
        setattr(target, name, value)


def to_pose(matrix: Array) -> Pose:
    pose = Pose()
    set_components(pose.position, matrix[:3, 3])
    set_components(pose.orientation, quaternion_from_rotation(matrix[:3, :3]))
    return pose


def to_pose_with_covariance(
    header: Header, pose: Array, covariance: Array
) -> PoseWithCovarianceStamped:
    message = PoseWithCovarianceStamped(header=header)
    message.pose.pose, message.pose.covariance = to_pose(pose), covariance.ravel()
    return message


def to_grid(header: Header, percent: Array, resolution: float, origin: Array) -> OccupancyGrid:
    grid = OccupancyGrid(header=header, data=array.array("b", percent.astype(np.int8).tobytes()))
    grid.info.map_load_time, grid.info.origin = header.stamp, to_pose(origin)
    grid.info.resolution, (grid.info.height, grid.info.width) = resolution, percent.shape
    return grid


def to_tf(stamp: int, parent: str, child: str, matrix: Array) -> TFMessage:
    stamped = TransformStamped(header=to_header(stamp, parent), child_frame_id=child)
    set_components(stamped.transform.translation, matrix[:3, 3])
    set_components(stamped.transform.rotation, quaternion_from_rotation(matrix[:3, :3]))
    return TFMessage(transforms=[stamped])


def to_image(header: Header, image: Array) -> Image:
    # Any other container would have rclpy check each byte in Python.
    return Image(header=header, data=array.array("B", image.tobytes()), **image_fields(image))


def to_cloud(header: Header, points: Array) -> PointCloud2:
    points = points.astype(np.float32)
    try:
        from sensor_msgs_py.point_cloud2 import create_cloud_xyz32
    except ImportError:
        fields = [
            PointField(name=name, offset=4 * axis, datatype=PointField.FLOAT32, count=1)
            for axis, name in enumerate("xyz")
        ]
        return PointCloud2(
            header=header,
            height=1,
            width=len(points),
            fields=fields,
            point_step=12,
            row_step=points.nbytes,
            data=array.array("B", points.tobytes()),
        )
    return create_cloud_xyz32(header, points)


def to_status(header: Header, report: Report, seconds: float) -> Status:
    status = Status(
        header=header,
        state=int(report.state),
        degraded=bool(report.degraded),
        matches=int(report.matches),
        inliers=int(report.inliers),
        frame_ms=1e3 * seconds,
    )
    if certificate := report.certificate:
        status.cost, status.lower_bound = certificate.cost, certificate.lower_bound
        status.certified, status.nodes = certificate.certified, certificate.nodes
        status.search_ms = 1e3 * certificate.seconds
    return status
