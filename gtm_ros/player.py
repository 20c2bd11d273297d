"""Publishes a folder or bag with /clock, in real time or in step with a node."""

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
from gtm_core.io.recordings.republishing import known_topics, loaded, mounts_only
from gtm_core.io.recordings.source import Record, Source
from gtm_core.io.recordings.topics import Roles, node_roles
from gtm_core.pipelines.frames import SECOND
from gtm_core.runtime.log import logger, progress, warn_throttled
from gtm_core.settings.groups import ROLES
from gtm_ros.conversions import to_time
from gtm_ros.middleware import start_ros
from gtm_ros.msg import Status

_DISCOVERY = 0.7  # seconds for the other subscriptions to follow the first
_SEARCH = 3.0  # seconds in which a node that runs is discovered
_PATIENCE = 10.0  # seconds to wait for one frame's status
_LOOP_PAUSE = 0.1


def play(arguments: argparse.Namespace, chosen: Roles) -> None:
    if not arguments.rate > 0 or not 0 <= arguments.start < math.inf:
        raise InputError("--rate must be above zero, and --start zero or more seconds")
    source = open_source(arguments.source)
    node = arguments.node
    roles = node_roles(source, node, chosen, arguments.mode) if node else known_topics(source)
    start_ros(["play", *arguments.ros_arguments])
    try:
        with suppress(KeyboardInterrupt):  # the usual way to end a loop or a launch
            Player(source, roles, arguments).run()
    finally:
        rclpy.shutdown()


class Player(Node):
    def __init__(self, source: Source, roles: Roles, options: argparse.Namespace) -> None:
        super().__init__("play")
        self._source, self._options = source, options
        self._spinner = SingleThreadedExecutor()
        self._spinner.add_node(self)
        self._clock_out = self.create_publisher(Clock, "/clock", 10)
        self._out = {topic: self._publisher(role, topic) for role, topic in roles.items()}
        self._mounts: dict[str, messages.Message] = {}
        self._paced = ""  # the topic whose every frame the node answers with a status
        self._answered = True

    def _publisher(self, role: str, topic: str) -> Any:
        package, _, name = self._source.topics[topic].type.split("/")
        qos = QoSProfile(depth=100 if name in ("TFMessage", "Imu", "Odometry") else 10)
        if topic == "/tf_static":
            qos = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        kind = getattr(importlib.import_module(f"{package}.msg"), name)
        # A folder's topics have no names of their own, so they follow the namespace.
        relative = not self._source.names_topics and package != "tf2_msgs"
        return self.create_publisher(kind, role.lstrip("/") if relative else role, qos)

    def run(self) -> None:
        for message in self._source.first_messages("/tf_static", 100):
            self._publish_mounts(message)
        self._await_listeners()
        if "/tf" in self._out:  # a bag may hold the first mounts after the first frame
            for record, data in loaded(itertools.islice(self._source.records({"/tf"}), 1)):
                self._publish(record, data)
            self._spin(0.1)
        self._play_once()
        while self._options.loop:
            self._spin(_LOOP_PAUSE)
            self._play_once()
        self._await_answer()
        self._spin(0.5)  # for the last messages to be delivered
        logger.info("played %s to its end", self._source.path)

    def _await_listeners(self) -> None:
        frames = (messages.IMAGE, messages.COMPRESSED_IMAGE, messages.CLOUD, messages.LASER)
        sensors = [topic for topic in self._out if self._source.topics[topic].type in frames]

        def heard() -> list[str]:
            return [topic for topic in sensors if self._out[topic].get_subscription_count()]

        insist = self._options.wait or self._options.node
        if not self._spin(_SEARCH, heard) and insist:
            names = ", ".join(self.resolve_topic_name(self._out[topic].topic) for topic in sensors)
            logger.info("waiting for a node to subscribe to %s", names)
            self._spin(math.inf, heard)
        if self._options.wait:
            for name in self._await_status_topics():
                self.create_subscription(
                    Status, name, lambda _: setattr(self, "_answered", True), 10
                )
        self._spin(_DISCOVERY)
        if self._options.wait:
            self._paced = min(heard(), key=self._is_partner, default="")

    def _is_partner(self, topic: str) -> bool:
        return bool(re.search("right|depth", self._out[topic].topic, re.IGNORECASE))

    def _await_status_topics(self) -> list[str]:
        """That of the node played for, though another robot's is found first. Else all of them."""
        ours = f"{self.get_namespace().rstrip('/')}/{self._options.node}/status"
        if self._options.node in ROLES and self._spin(_SEARCH, lambda: self.count_publishers(ours)):
            return [ours]
        self._spin(math.inf, self._status_topics)
        return self._status_topics()

    def _status_topics(self) -> list[str]:
        known = self.get_topic_names_and_types()
        names = [name for name, kinds in known if "gtm_ros/msg/Status" in kinds]
        return [name for name in names if self.count_publishers(name)]

    def _play_once(self) -> None:
        records = iter(self._source.records(self._out))
        total = sum(self._source.topics[topic].count for topic in self._out)
        first, due, previous = None, 0.0, None
        shown = progress(records, total, "message")

        def wanted(record: Record) -> bool:
            nonlocal first
            first = record.time if first is None else first
            begun = record.time - first >= self._options.start * SECOND
            return begun or record.type == messages.CAMERA_INFO or record.topic == "/tf_static"

        for record, data in loaded(filter(wanted, shown)):
            if record.time - (first or 0) >= self._options.start * SECOND:
                if record.topic == self._paced:
                    self._await_answer()
                    self._answered = False
                step = 0 if previous is None else max(record.time - previous, 0) / SECOND
                # After a hold-up, carry on at the usual pace instead of rushing to catch up.
                due = max(due + step / self._options.rate, time.monotonic() - 0.02)
                self._spin(due - time.monotonic())
                if record.time != previous:
                    self._clock_out.publish(Clock(clock=to_time(record.time)))
                previous = record.time
            self._publish(record, data)
        if previous is None:
            raise InputError(
                f"{self._source.path}: nothing to play after {self._options.start:g} s"
            )

    def _publish(self, record: Record, data: bytes) -> None:
        try:
            if record.topic == "/tf_static":
                self._publish_mounts(messages.deserialise(data, record.type))
            elif record.topic == "/tf" and not self._options.keep_tf:
                kept = mounts_only(
                    messages.deserialise(data, record.type), self._options.base_frame
                )
                if kept.transforms:
                    self._out["/tf"].publish(messages.serialise(kept))
            else:
                self._out[record.topic].publish(data)
        except InputError as error:
            warn_throttled("skipped a message on %s: %s", record.topic, error)

    def _publish_mounts(self, message: messages.Message) -> None:
        """All static transforms as one message, since a late subscriber gets only the last."""
        known = self._mounts
        fresh = {
            each.child_frame_id: each
            for each in message.transforms
            if each.child_frame_id not in known
            or each.transform != known[each.child_frame_id].transform
        }
        if fresh:
            known |= fresh
            whole = replace(message, transforms=list(known.values()))
            self._out["/tf_static"].publish(messages.serialise(whole))

    def _await_answer(self) -> None:
        if not self._spin(_PATIENCE, lambda: self._answered):
            warn_throttled("no status from the node for a frame of %s; playing on", self._paced)

    def _spin(self, seconds: float, done: Callable[[], object] = bool) -> bool:
        """Serve callbacks until `done` or for that long. Returns whether it was done."""
        end = time.monotonic() + seconds
        while not done():
            if (left := end - time.monotonic()) <= 0:
                return False
            self._spinner.spin_once(timeout_sec=min(left, 0.05))
        return True
