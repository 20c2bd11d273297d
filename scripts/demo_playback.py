"""Starts a real node, plays a recording through it, and records what it publishes."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
from ament_index_python.packages import get_package_prefix
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped
from gtm_ros.msg import Status
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from sensor_msgs.msg import Image

from gtm_core.errors import InputError, NoResultError
from gtm_core.geometry import Array
from gtm_core.io.messages import stamp_of, to_transform
from gtm_core.io.recordings.opening import open_source
from gtm_core.io.recordings.topics import node_roles
from gtm_core.pipelines.pipeline import State
from gtm_core.settings.nodes import ROLES, ros_name, topic_option
from gtm_ros.middleware import init_ros


class Recorder(Node):
    def __init__(self, node: str) -> None:
        super().__init__("demo")
        self.spinner = SingleThreadedExecutor()
        self.spinner.add_node(self)
        self.statuses: list[Status] = []
        self.poses: dict[int, Array] = {}
        self.debug_image: Image | None = None
        self.create_subscription(Status, f"{node}/status", self.statuses.append, 1000)
        self.is_connected = False
        self.create_subscription(
            DiagnosticArray, "/diagnostics", lambda _: setattr(self, "is_connected", True), 1
        )
        self.create_subscription(Odometry, "odom", self._on_pose, 1000)
        for topic in "amcl_pose", "pose":
            self.create_subscription(PoseWithCovarianceStamped, topic, self._on_pose, 1000)
        self.initial_poses: list[PoseWithCovarianceStamped] = []
        self.create_subscription(
            PoseWithCovarianceStamped, "initialpose", self.initial_poses.append, 1
        )
        self.create_subscription(Image, f"{node}/debug_image", self._on_debug_image, 1)

    def _on_pose(self, message: Odometry | PoseWithCovarianceStamped) -> None:
        pose = message.pose.pose
        self.poses[stamp_of(message)] = to_transform(pose.position, pose.orientation)

    def _on_debug_image(self, image: Image) -> None:
        if self.debug_image is None or (
            self.statuses and self.statuses[-1].state == State.TRACKING
        ):
            self.debug_image = image


@contextmanager
def run_program(program: str, *arguments: str) -> Iterator[Any]:
    path = Path(get_package_prefix("gtm_ros"), "lib", "gtm_ros", program)
    process = subprocess.Popen([sys.executable, path, *arguments])
    try:
        yield process
    finally:
        process.send_signal(signal.SIGINT)
        process.wait()


@contextmanager
def played(node: str, path: Path, settings: dict[str, str]) -> Iterator[Recorder]:
    """`settings` are parameters and topics. The node still runs inside the context."""
    settings = dict(settings)
    chosen_topics = {
        role: settings.pop(name)
        for role in ROLES[node]
        if (name := role.replace("/", "_")) in settings
    }
    chosen_topics = {role: topic for role, topic in chosen_topics.items() if topic}
    mode = settings.get("mode", "auto")
    node_roles(open_source(path), node, chosen_topics, mode)  # fails before anything is started
    parameters = [word for name, value in settings.items() for word in ("-p", f"{name}:={value}")]
    parameters += [word for role in chosen_topics for word in ("-r", f"{role}:={role}")]
    topics = [
        f"--mode={mode}",
        *(f"{topic_option(role)}={name}" for role, name in chosen_topics.items()),
    ]

    # A domain of its own keeps the demo apart from a robot's software on this machine.
    os.environ.setdefault("ROS_DOMAIN_ID", str(20 + os.getpid() % 80))
    if not rclpy.ok():
        init_ros([])
    recorder = Recorder(ros_name(node))
    with ExitStack() as stack:
        node_process = stack.enter_context(
            run_program(node, "--ros-args", "-p", "use_sim_time:=true", *parameters)
        )
        # Until the node has discovered the recorder, its outputs would go unrecorded.
        while node_process.poll() is None and not recorder.is_connected:
            recorder.spinner.spin_once(timeout_sec=0.1)
        player = stack.enter_context(
            run_program("play", str(path), "--for", node, "--wait", "--rate", "inf", *topics)
        )
        while player.poll() is None and node_process.poll() is None:
            recorder.spinner.spin_once(timeout_sec=0.1)
        if node_process.poll() is not None or player.returncode:
            raise InputError("the node or the player stopped; its message above says why")
        end = time.monotonic() + 0.5
        while time.monotonic() < end:
            recorder.spinner.spin_once(timeout_sec=0.1)
        statuses = recorder.statuses
        lost = sum(status.state == State.LOST for status in statuses)
        milliseconds = np.median([status.frame_ms for status in statuses] or [0])
        degraded = sum(status.degraded for status in statuses)
        print(
            f"\n{len(statuses)} frames, {lost} lost, {degraded} degraded, "
            f"{milliseconds:.0f} ms per frame"
        )
        yield recorder
    recorder.destroy_node()


def call_save(recorder: Recorder, service_type: Any, name: str, **request: str) -> str:
    client = recorder.create_client(service_type, name)
    client.wait_for_service()
    future = client.call_async(service_type.Request(**request))
    recorder.spinner.spin_until_future_complete(future)
    if not future.result().success:
        raise NoResultError(future.result().message)
    return str(future.result().message)
