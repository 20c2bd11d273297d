"""The time from a node's launch until it listens, with numba's cache empty and then full."""

import os
import tempfile
from pathlib import Path

import numpy as np
import rclpy
from ros_harness import Harness, remap

from benchmarks.report import Run, timed
from gtm_ros.middleware import init_ros

_NODES = (
    ("planar_odom", "camera", ()),
    ("panorama", "camera", ()),
    ("scan_registration", "3-D LiDAR", ()),
    ("scan_registration", "2-D laser", remap("scan:=laser")),
    ("localization", "2-D laser", ()),
    ("mapping", "2-D laser", ()),
)


def measure(run: Run) -> None:
    os.environ["ROS_DOMAIN_ID"] = str(20 + os.getpid() % 80)
    init_ros([])
    trials = [
        [_first_and_later_start(node, arguments) for node, _, arguments in _NODES]
        for _ in range(1 if run.quick else 3)
    ]
    rclpy.shutdown()
    medians = np.median(trials, axis=0)
    run.table(
        "Starting a node; medians",
        ["Node", "Sensor", "First start, s", "Later start, s"],
        [[*each[:2], *seconds] for each, seconds in zip(_NODES, medians, strict=True)],
    )


def _first_and_later_start(node: str, arguments: tuple[str, ...]) -> list[float]:
    seconds = []
    with tempfile.TemporaryDirectory() as scratch:
        for _ in range(2):
            ros = Harness(Path(scratch))
            try:
                _, ms = timed(ros.start, node, *arguments, environment={"NUMBA_CACHE_DIR": scratch})
            finally:
                ros.close()
            seconds.append(ms / 1e3)
    return seconds
