"""Writes the generated drive as ROS bags and in KITTI's other layouts."""

import shutil
from dataclasses import replace

import cv2
import numpy as np
from helpers import true_poses
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from scipy.spatial.transform import Rotation

from gtm_core.geometry import inverse, transform
from gtm_core.io import messages
from gtm_core.io.recordings.opening import open_source
from gtm_core.scene.street import BASELINE, T_BASE_CAMERA, T_BASE_LIDAR

FRAMES = 6
START = 1_317_000_000 * 10**9


def shortened(drive, folder):
    """A copy of the drive's first frames."""
    return shutil.copytree(
        drive,
        folder,
        ignore=lambda _, names: [n for n in names if n[:6].isdigit() and int(n[:6]) >= FRAMES],
    )


def entries_of(source):
    """Every message of a source, as (topic, time, message)."""
    return [
        (record.topic, record.time, record.message())
        for record in open_source(source).records(open_source(source).topics)
    ]


def write_ros2(path, entries, plugin="MCAP", compression=None):
    writer = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[plugin])
    if compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    return _write(writer, entries, messages.typestore(), path, ros1=False)


def write_ros1(path, entries, compression=None):
    store, writer = get_typestore(Stores.ROS1_NOETIC), rosbag1.Writer(path)
    store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", messages.TF))
    if compression:
        writer.set_compression(rosbag1.Writer.CompressionFormat[compression])
    return _write(writer, entries, store, path, ros1=True)


def _write(writer, entries, store, path, ros1):
    connections = {}
    with writer:
        for topic, time, message in entries:
            msgtype, data = message.__msgtype__, messages.serialise(message)
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, msgtype, typestore=store)
            if ros1:
                data = messages.typestore().cdr_to_ros1(data, msgtype)
            writer.write(connections[topic], time, data)
    return path


def _with_unrectified_intrinsics(info, distorted):
    """K and D of the larger, unrectified sensor image, as KITTI's raw calibration has them."""
    k = np.array([655.0, 0, 463, 0, 655, 166, 0, 0, 1])
    return replace(info, k=k, d=np.array([-0.37, 0.2, 0.002, 0.001, -0.07] if distorted else []))


def converted(drive, layout):
    """The messages that kitti2bag or kitti_to_rosbag would write: one topic after another."""
    ethz, raw = layout == "kitti_to_rosbag", layout == "kitti2bag raw"
    left, right, lidar = (
        ("cam00", "cam01", "velodyne")
        if ethz
        else ("camera_gray_left", "camera_gray_right", "velo_link")
    )
    prefix, image = "" if ethz else "/kitti/", "image_raw" if ethz or raw else "image_rect"
    names = {
        "/image": (f"{prefix}{left}/{image}", left),
        "/camera_info": (f"{prefix}{left}/camera_info", left),
        "/right/image": (f"{prefix}{right}/{image}", right),
        "/right/camera_info": (f"{prefix}{right}/camera_info", right),
    }
    if ethz or raw:
        names["/points"] = "velodyne_points" if ethz else "/kitti/velo/pointcloud", lidar
    body, T_base_imu = "imu" if ethz else "imu_link", transform(None, (-1.4, 0.32, 0.93))
    T_base_right = T_BASE_CAMERA @ transform(None, (BASELINE, 0, 0))
    mounts = {
        (body, name): inverse(T_base_imu) @ pose
        for name, pose in ((left, T_BASE_CAMERA), (right, T_base_right), (lidar, T_BASE_LIDAR))
    }
    entries = []
    for topic, time, message in entries_of(drive):
        if topic in names:
            message = replace(message, header=messages.header(START + time, names[topic][1]))
            if topic.endswith("camera_info"):
                only_p = replace(
                    message, k=np.zeros(9), r=np.zeros(9), d=np.zeros(0), distortion_model=""
                )
                message = _with_unrectified_intrinsics(message, raw) if ethz or raw else only_p
            entries.append((names[topic][0], START + time, message))
    for index, pose in enumerate(true_poses(drive)[:FRAMES]):
        time = START + index * 10**8
        truth = {("world", body if ethz else "base_link" if raw else "camera_left"): pose}
        entries.append(("/tf", time, messages.tf_message(time, truth | mounts if ethz else truth)))
        if raw:
            static = mounts | {("base_link", body): T_base_imu}
            entries.append(("/tf_static", time, messages.tf_message(time, static)))
    return sorted(entries, key=lambda entry: entry[0][::-1], reverse=True)


def _as_text(matrix):
    return " ".join(map(repr, np.ravel(matrix).tolist()))


def write_raw_drive(drive, day):
    """A KITTI raw download, whose camera and OXTS unit are each slightly rotated."""
    folder = day / "2011_09_26_drive_0001_sync"
    times = "".join(f"2011-09-26 13:02:25.{index}00000001\n" for index in range(FRAMES))
    for name, origin in (
        ("image_00", "image_0"),
        ("image_01", "image_1"),
        ("velodyne_points", "velodyne"),
        ("oxts", ""),
    ):
        (folder / name / "data").mkdir(parents=True)
        (folder / name / "timestamps.txt").write_text(times)
        for file in sorted((drive / origin).glob("0*"))[:FRAMES]:
            shutil.copy(file, folder / name / "data" / f"0000{file.name}")
    rectification = transform(cv2.Rodrigues(np.array([0.01, -0.02, 0.005]))[0])
    T_lidar_imu = transform(cv2.Rodrigues(np.array([0.01, 0.0, 0.02]))[0], (-0.8, 0.3, -0.8))
    projections = (drive / "calib.txt").read_text().replace("P", "P_rect_0")
    (day / "calib_cam_to_cam.txt").write_text(
        f"calib_time: 09-Jan-2012 13:57:47\n"
        f"R_rect_00: {_as_text(rectification[:3, :3])}\n{projections}"
    )
    for name, pose in (
        ("velo_to_cam", inverse(T_BASE_CAMERA @ rectification) @ T_BASE_LIDAR),
        ("imu_to_velo", T_lidar_imu),
    ):
        (day / f"calib_{name}.txt").write_text(
            f"R: {_as_text(pose[:3, :3])}\nT: {_as_text(pose[:3, 3])}\n"
        )
    heading = transform(Rotation.from_euler("z", 1.0).as_matrix())
    for index, pose in enumerate(true_poses(drive)[:FRAMES]):
        imu = heading @ T_BASE_CAMERA @ pose @ inverse(T_BASE_CAMERA) @ T_BASE_LIDAR @ T_lidar_imu
        east, north = np.degrees(imu[:2, 3] / 6378137)
        geodetic = [49 + north, 8.4 + east / np.cos(np.radians(49)), 110 + imu[2, 3]]
        (folder / f"oxts/data/{index:010d}.txt").write_text(
            _as_text([*geodetic, *Rotation.from_matrix(imu[:3, :3]).as_euler("xyz"), *[0] * 24])
        )
    return folder
