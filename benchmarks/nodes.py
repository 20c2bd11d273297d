"""Time per frame and memory of the real nodes."""

import functools
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
from ros_harness import LATCHED, Harness, command, pose_of, recorded, remap

from benchmarks.report import Run
from benchmarks.robots import room
from benchmarks.visual import gtm, sequences
from gtm_core.geometry import inverse
from gtm_core.scene import indoor
from gtm_core.scene.sequence import write_drive, write_turn
from gtm_core.scene.street import T_BASE_CAMERA
from gtm_ros.middleware import init_ros

_COMMANDS = {"planar_odom": "odom", "scan_registration": "lidar"}


def measure(run: Run) -> None:
    os.environ["ROS_DOMAIN_ID"] = str(20 + os.getpid() % 80)
    init_ros([])
    write_turn(turn := run.out / "turn", 72, degrees=355)
    jobs = [("panorama", "ten turns at 640 x 480", turn, 720)]
    for folder, _ in sequences(run)[:2]:
        jobs.append(
            ("planar_odom", f"KITTI {folder.name}", folder, len(list(folder.glob("image_0/*"))))
        )
        if scans := len(list(folder.glob("velodyne/*"))):
            jobs.append(("scan_registration", f"KITTI {folder.name}", folder, scans))
    with tempfile.TemporaryDirectory() as scratch:
        rows = [
            [node, name, *_measure_node(run, Path(scratch), node, *rest)]
            for node, name, *rest in jobs
        ]
    header = [
        "Node",
        "Input",
        "Frames",
        "Dropped",
        "ms per frame",
        "MB",
        "Largest difference from the command, m",
    ]
    run.table("The nodes at 10 Hz", header, rows)
    with tempfile.TemporaryDirectory() as scratch:
        _measure_depth_camera(run, Path(scratch))
        _measure_tf_race(run, Path(scratch))
    rclpy.shutdown()


def _measure_node(run: Run, scratch: Path, node: str, source: Path, frames: int) -> list[object]:
    ros = Harness(scratch)
    try:
        process = ros.start(node)
        statuses = ros.listen(f"{node}/status", "gtm_ros/msg/Status", 1000)
        odom = ros.listen("odom", "nav_msgs/msg/Odometry") if node in _COMMANDS else []
        ros.run(command("play", source, "--for", node, *["--loop"] * (node == "panorama")))
        ros.wait(lambda: _has_received(statuses, frames), 60 + frames / 5)
        ros.idle(0.05)
        row = [
            len(statuses),
            statuses[-1].dropped_frames,
            np.median([each.frame_ms for each in statuses]),
            process.memory_mb(),
        ]
    finally:
        ros.close()
    if len(odom) != frames:
        return [*row, ""]
    expected = (
        T_BASE_CAMERA @ gtm(run.out / "run", _COMMANDS[node], source)[0] @ inverse(T_BASE_CAMERA)
    )
    return [*row, np.abs(expected - [pose_of(each) for each in odom]).max()]


def _measure_depth_camera(run: Run, scratch: Path) -> None:
    """The player does not wait, and shares the two cores."""
    (bag, truth), loops = room(run, 0), 2
    motion_topics = f"--wheel-odom-topic={indoor.WHEELS}", f"--imu-topic={indoor.IMU}"
    rows = []
    for name, topics in ("depth", ()), ("depth, wheels and gyro", motion_topics):
        ros, megabytes = Harness(scratch), []
        try:
            node = ros.start("planar_odom", *remap("imu:=imu"), mode="depth")
            statuses = ros.listen("planar_odom/status", "gtm_ros/msg/Status", 1000)
            ros.run(command("play", bag, "--for=planar_odom", "--mode=depth", "--loop", *topics))
            while len(megabytes) < loops:
                frames = len(truth) * (len(megabytes) + 1)
                ros.wait(functools.partial(_has_received, statuses, frames), 90)
                megabytes.append(node.memory_mb())
        finally:
            ros.close()
        ms = np.percentile([each.frame_ms for each in statuses], (50, 99))
        rows.append(
            [name, len(statuses), statuses[-1].dropped_frames, *ms, megabytes[0], megabytes[-1]]
        )
    header = ["Inputs", "Frames", "Dropped", "Median ms", "99th percentile"]
    run.table(
        "planar_odom at 640 x 480 and 30 Hz", [*header, "MB after 25 s", "MB at the end"], rows
    )


def _has_received(statuses: list[Any], frames: int) -> bool:
    return bool(statuses) and len(statuses) + statuses[-1].dropped_frames >= frames


def _measure_tf_race(run: Run, scratch: Path) -> None:
    """The static broadcaster starts from 0.1 s before the first image to 0.4 s after it."""
    write_drive(drive := scratch / "drive", 3)
    images, info, mount = (
        recorded(drive, topic) for topic in ("/image", "/camera_info", "/tf_static")
    )
    random, starts, conflicts = np.random.default_rng(0), 10 if run.quick else 200, 0
    for _ in range(starts):
        ros = Harness(scratch)
        try:
            ros.start("planar_odom")
            tf, delay = ros.listen("/tf", "tf2_msgs/msg/TFMessage"), random.uniform(-0.1, 0.4)
            events = (
                (-0.1, "camera_info", info[0]),
                (0, "image", images[0]),
                (0.5, "image", images[1]),
            )
            now = -0.1
            for time_s, topic, message in sorted([*events, (delay, "/tf_static", mount[0])]):
                ros.idle(time_s - now)
                ros.create_publisher(type(message), topic, LATCHED).publish(message)
                now = time_s
            ros.wait(tf.__len__)
            conflicts += any(each.transforms[0].child_frame_id != "base_link" for each in tf)
        finally:
            ros.close()
    header = ["Starts", "With a transform for a frame that has a parent"]
    run.table("/tf_static racing the first frame", header, [[starts, conflicts]])
