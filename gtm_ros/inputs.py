"""A node's subscriptions, whose messages go to its `SensorInput` to be synchronised.

A role is an input's name before remapping, such as `image` or `wheel_odom`.
"""

import functools
import logging
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, Imu, LaserScan, PointCloud2
from tf2_msgs.msg import TFMessage

from gtm_core.errors import InputError
from gtm_core.io.messages import stamp_of
from gtm_core.io.sensors.inputs import TF_ROLES, Capture, SensorInput
from gtm_core.io.sensors.tf_messages import StampedTransform, decode_transforms
from gtm_core.runtime.log import log_once
from gtm_core.settings.groups import InputParameters
from gtm_ros.middleware import latched
from gtm_ros.polling import PollingGroup
from gtm_ros.subscriptions import AdaptiveSubscription, find_topic

_MESSAGE_TYPES: dict[str, list[type]] = {
    "image": [Image, CompressedImage],
    "camera_info": [CameraInfo],
    "depth": [Image, CompressedImage],
    "wheel_odom": [Odometry],
    "imu": [Imu],
    "points": [PointCloud2],
    "scan": [LaserScan],
}
_POLLED_ROLES = ("/tf", "imu", "wheel_odom", "camera_info", "right/camera_info")
_TF_QUEUE_DEPTH = 100  # as tf2's listener


class Inputs:
    def __init__(
        self,
        node: Node,
        sensor: SensorInput[Any],
        parameters: InputParameters,
        on_capture: Callable[[Capture], None],
        filter_transforms: Callable[[list[StampedTransform], bool], list[StampedTransform]],
        on_bad_message: Callable[[str, InputError], None],
    ) -> None:
        self._node, self._sensor, self._parameters = node, sensor, parameters
        self._on_capture, self._filter_transforms = on_capture, filter_transforms
        self._on_bad_message = on_bad_message
        self.subscriptions: dict[str, AdaptiveSubscription] = {}  # by role
        self._unstamped_in_a_row: Counter[str] = Counter()
        self._polled = PollingGroup()
        for topic, qos in ("/tf", _TF_QUEUE_DEPTH), ("/tf_static", latched(_TF_QUEUE_DEPTH)):
            callback, group = functools.partial(self._on_message, topic), self._group(topic)
            node.create_subscription(
                TFMessage, topic, callback, qos, callback_group=group, raw=True
            )

    @property
    def primary_topic(self) -> str:
        return self.subscriptions[self._sensor.primary].topic

    def subscribe(self, role: str, topic: str = "") -> None:
        types = _MESSAGE_TYPES[role.removeprefix("right/")]
        callback = functools.partial(self._on_message, role)
        self.subscriptions[role] = AdaptiveSubscription(
            self._node, topic or role, types, callback, self._parameters, self._group(role)
        )

    def refresh(self) -> None:
        for subscription in self.subscriptions.values():
            subscription.refresh()

    def poll(self) -> None:
        """Reads the high-rate topics, and asks for dead reckoning if the sensor has timed out.

        The timeout is checked first, against the wheel odometry of the previous call, so that a
        frame which is already queued has had its turn.
        """
        for capture in self._sensor.timeout_captures():
            self._on_capture(capture)
        self._polled.poll(self._node)

    def statistics(self) -> dict[str, str]:
        """The counts of messages and publishers, as text, by resolved topic."""
        return {
            each.topic: f"{self._sensor.received[role]} messages, "
            + (each.type_mismatch or f"{each.publisher_count} publishers")
            for role, each in self.subscriptions.items()
        }

    def possible_remappings(self, roles: Iterable[str]) -> list[str]:
        """`role:=topic` for each of these roles that is unused though the robot publishes it."""
        return [
            f"{role}:={topic}"
            for role in roles
            if role not in self.subscriptions
            and (topic := find_topic(self._node, role, _MESSAGE_TYPES[role]))
        ]

    def _group(self, role: str) -> PollingGroup | None:
        return self._polled if role in _POLLED_ROLES else None

    def _on_message(self, role: str, message: Any) -> None:
        if role not in _POLLED_ROLES:  # a frame needs the readings that arrived before it
            self._polled.poll(self._node)
        try:
            if role in TF_ROLES:
                transforms, static = decode_transforms(message), role == "/tf_static"
                self._sensor.accept_transforms(self._filter_transforms(transforms, static), static)
            else:
                self._fill_missing_stamp(role, message)
                for capture in self._sensor.accept(role, message):
                    self._on_capture(capture)
        except InputError as error:
            self._on_bad_message(self._node.resolve_topic_name(role), error)

    def _fill_missing_stamp(self, role: str, message: Any) -> None:
        """One zero stamp can be a simulation's start. Two in a row mean the driver sets none."""
        count = 0 if stamp_of(message) else self._unstamped_in_a_row[role] + 1
        self._unstamped_in_a_row[role] = count
        if count > 1 and not role.endswith("camera_info"):
            warning = "%s has no stamps, so its times of arrival are used"
            log_once(warning, self.subscriptions[role].topic, level=logging.WARNING)
            message.header.stamp = self._node.get_clock().now().to_msg()
