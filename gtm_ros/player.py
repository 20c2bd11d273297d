"""Publishes a folder or bag with /clock, in real time or in lockstep with a node."""

import argparse
import importlib
import itertools
import math
import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rosgraph_msgs.msg import Clock

from gtm_core.errors import InputError
from gtm_core.io import messages
from gtm_core.io.recordings.opening import open_source
from gtm_core.io.recordings.republishing import (
    known_topics,
    load_records,
    without_map_poses,
    without_robot_poses,
)
from gtm_core.io.recordings.source import Record, Source
from gtm_core.io.recordings.topics import Roles, node_roles
from gtm_core.pipelines.frames import SECOND
from gtm_core.runtime.interrupts import raising_interrupts
from gtm_core.runtime.log import logger, progress, warn_throttled
from gtm_core.settings.nodes import ROLES, STAND_INS, ros_name
from gtm_ros.conversions import to_time
from gtm_ros.middleware import init_ros
from gtm_ros.msg import Status

_DISCOVERY_TIMEOUT_S = 3.0  # a node that is running is discovered within this
_CONNECT_DELAY_S = 0.7  # for a node's other subscriptions to connect, after the first
_STATUS_TIMEOUT_S = 10.0
_LOOP_PAUSE_S = 0.1
_TF_LEAD_S = 0.1
_FLUSH_S = 0.5  # for the last messages to be delivered
_MAX_CATCH_UP_S = 0.02  # after a stall, playing resumes at its usual rate and does not rush


def play(arguments: argparse.Namespace, chosen_topics: Roles) -> None:
    if not arguments.rate > 0 or not 0 <= arguments.start < math.inf:
        raise InputError("--rate must be above zero, and --start zero or more seconds")
    source = open_source(arguments.source)
    node = arguments.node
    roles = (
        node_roles(source, node, chosen_topics, arguments.mode) if node else known_topics(source)
    )
    init_ros(["play", *arguments.ros_arguments])
    try:
        with suppress(KeyboardInterrupt), raising_interrupts():  # the usual way to end a launch
            Player(source, roles, arguments).run()
    finally:
        rclpy.shutdown()


class Player(Node):
    def __init__(self, source: Source, roles: Roles, options: argparse.Namespace) -> None:
        super().__init__("play")
        self._source, self._options = source, options
        self._player_executor = SingleThreadedExecutor()
        self._player_executor.add_node(self)
        self._clock_publisher = self.create_publisher(Clock, "/clock", 10)
        self._outputs = {topic: self._create_output(role, topic) for role, topic in roles.items()}
        self._static_transforms: dict[str, messages.Message] = {}
        self._lockstep_topic = ""  # each of its frames waits for the status of the one before
        self._has_status = True

    def _create_output(self, role: str, topic: str) -> Any:
        package, _, name = self._source.topics[topic].type.split("/")
        qos = QoSProfile(depth=100 if name in ("TFMessage", "Imu", "Odometry") else 10)
        if topic == "/tf_static":
            qos = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        message_type = getattr(importlib.import_module(f"{package}.msg"), name)
        # A folder's topics have no names of their own, so they follow the namespace.
        relative = not self._source.has_own_topic_names and package != "tf2_msgs"
        return self.create_publisher(message_type, role.lstrip("/") if relative else role, qos)

    def run(self) -> None:
        for message in self._source.first_messages("/tf_static", 100):
            self._publish_static(message)
        self._wait_for_subscribers()
        if "/tf" in self._outputs:  # a bag may hold the first mounts after the first frame
            for record, data in load_records(itertools.islice(self._source.records({"/tf"}), 1)):
                self._publish(record, data)
            self._spin(_TF_LEAD_S)
        self._play_once()
        while self._options.loop:
            self._spin(_LOOP_PAUSE_S)
            self._play_once()
        self._wait_for_status()
        self._spin(_FLUSH_S)
        logger.info("played %s to its end", self._source.path)

    def _wait_for_subscribers(self) -> None:
        frame_types = (messages.IMAGE, messages.COMPRESSED_IMAGE, messages.CLOUD, messages.LASER)
        sensors = [
            topic for topic in self._outputs if self._source.topics[topic].type in frame_types
        ]

        def subscribed_topics() -> list[str]:
            return [topic for topic in sensors if self._outputs[topic].get_subscription_count()]

        needs_subscriber = self._options.wait or self._options.node
        if not self._spin(_DISCOVERY_TIMEOUT_S, subscribed_topics) and needs_subscriber:
            names = ", ".join(
                self.resolve_topic_name(self._outputs[topic].topic) for topic in sensors
            )
            logger.info("waiting for a node to subscribe to %s", names)
            self._spin(math.inf, subscribed_topics)
        if self._options.wait:
            for name in self._wait_for_status_topics():
                self.create_subscription(
                    Status, name, lambda _: setattr(self, "_has_status", True), 10
                )
        self._spin(_CONNECT_DELAY_S)
        if self._options.wait:
            self._lockstep_topic = min(subscribed_topics(), key=self._is_secondary, default="")

    def _is_secondary(self, topic: str) -> bool:
        """Whether it carries right or depth images, which get no status of their own."""
        return bool(re.search("right|depth", self._outputs[topic].topic, re.IGNORECASE))

    def _wait_for_status_topics(self) -> list[str]:
        """The target node's topic, even if another robot's is discovered first, or else all."""
        target = f"{self.get_namespace().rstrip('/')}/{ros_name(self._options.node)}/status"
        if self._options.node in ROLES and self._spin(
            _DISCOVERY_TIMEOUT_S, lambda: self.count_publishers(target)
        ):
            return [target]
        self._spin(math.inf, self._status_topics)
        return self._status_topics()

    def _status_topics(self) -> list[str]:
        known = self.get_topic_names_and_types()
        names = [name for name, types in known if "gtm_ros/msg/Status" in types]
        return [name for name in names if self.count_publishers(name)]

    def _play_once(self) -> None:
        records = iter(self._source.records(self._outputs))
        total = sum(self._source.topics[topic].count for topic in self._outputs)
        first, due, previous = None, 0.0, None

        def is_played(record: Record) -> bool:
            nonlocal first
            first = record.time if first is None else first
            after_start = record.time - first >= self._options.start * SECOND
            return (
                after_start or record.type == messages.CAMERA_INFO or record.topic == "/tf_static"
            )

        for record, data in load_records(filter(is_played, progress(records, total, "message"))):
            if record.time - (first or 0) >= self._options.start * SECOND:
                if record.topic == self._lockstep_topic:
                    self._wait_for_status()
                    self._has_status = False
                step_s = 0 if previous is None else max(record.time - previous, 0) / SECOND
                due = max(due + step_s / self._options.rate, time.monotonic() - _MAX_CATCH_UP_S)
                self._spin(due - time.monotonic())
                if record.time != previous:
                    self._clock_publisher.publish(Clock(clock=to_time(record.time)))
                previous = record.time
            self._publish(record, data)
        if previous is None:
            raise InputError(
                f"{self._source.path}: nothing to play after {self._options.start:g} s"
            )

    def _publish(self, record: Record, data: bytes) -> None:
        try:
            if record.topic == "/tf_static":
                self._publish_static(messages.deserialise(data, record.type))
            elif record.topic == "/tf" and not self._options.keep_tf:
                message = messages.deserialise(data, record.type)
                if self._options.node in STAND_INS:  # it reads the wheels there
                    kept = without_map_poses(message)
                else:
                    kept = without_robot_poses(message, self._options.base_frame)
                if kept.transforms:
                    self._outputs["/tf"].publish(messages.serialise(kept))
            else:
                self._outputs[record.topic].publish(data)
        except InputError as error:
            warn_throttled("skipped a message on %s: %s", record.topic, error)

    def _publish_static(self, message: messages.Message) -> None:
        """Publishes all static transforms at once, since a late subscriber gets only the last."""
        known = self._static_transforms
        changed = {
            each.child_frame_id: each
            for each in message.transforms
            if each.child_frame_id not in known
            or each.transform != known[each.child_frame_id].transform
        }
        if changed:
            known |= changed
            merged = replace(message, transforms=list(known.values()))
            self._outputs["/tf_static"].publish(messages.serialise(merged))

    def _wait_for_status(self) -> None:
        if not self._spin(_STATUS_TIMEOUT_S, lambda: self._has_status):
            warn_throttled(
                "no status from the node for a frame of %s; playing on", self._lockstep_topic
            )

    def _spin(self, seconds: float, done: Callable[[], object] = bool) -> bool:
        """Spins until `done` or the timeout, and returns whether `done` came true."""
        end = time.monotonic() + seconds
        while not done():
            if (remaining := end - time.monotonic()) <= 0:
                return False
            self._player_executor.spin_once(timeout_sec=min(remaining, 0.05))
        return True
