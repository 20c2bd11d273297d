"""A subscription that adapts to its publishers, so that no QoS or message type needs to be set."""

import functools
import re
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from rclpy.node import Node, NodeNameNonExistentError
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from gtm_core.io.messages import stamp_of
from gtm_core.runtime.log import warn_throttled
from gtm_core.settings.groups import InputParameters
from gtm_ros.polling import PollingGroup

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks

_TRANSPORT_SUFFIXES = {  # image_transport's
    "image": "/compressed",
    "right/image": "/compressed",
    "depth": "/compressedDepth",
}
_MIN_POLLED_QUEUE_DEPTH = 200
_HANDOVER_S = 0.3  # an old subscription stays this long, while its replacement connects


def is_remapped(node: Node, role: str) -> bool:
    """Whether the user gave the role a topic, even if as in `imu:=imu`."""
    renamed = node.resolve_topic_name(role) != node.resolve_topic_name(role, only_expand=True)
    return renamed or any(re.match(rf"(\w+:)?/?{role}:=", argument) for argument in sys.argv)


def find_topic(node: Node, role: str, types: Sequence[type]) -> str:
    """A topic that suits the role and comes from none of our nodes, or an empty string."""
    type_names, ours = {each.__name__ for each in types}, _outputs_of_our_nodes(node)
    topics = [
        topic
        for topic, (type_name, *_) in node.get_topic_names_and_types()
        if type_name.rpartition("/")[2] in type_names
        and topic not in ours
        and node.count_publishers(topic)
    ]
    if role == "depth":  # it has the type of any other image
        topics = [topic for topic in topics if "depth" in topic.lower()]
    return str(
        min(topics, key=lambda name: (not re.search("aligned|registered", name), name), default="")
    )


def _outputs_of_our_nodes(node: Node) -> set[str]:
    """They are known by their status topic, whatever their names."""
    topics: set[str] = set()
    for name, namespace in node.get_node_names_and_namespaces():
        with suppress(NodeNameNonExistentError):  # it has just left
            outputs = dict(node.get_publisher_names_and_types_by_node(name, namespace))
            if ["gtm_ros/msg/Status"] in outputs.values():
                topics.update(outputs)
    return topics


def _candidate_topics(node: Node, role: str) -> list[str]:
    """The topics on which the role may be published, the likeliest first."""
    topic = node.resolve_topic_name(role)
    if role.endswith("camera_info") and not is_remapped(node, role):
        image = node.resolve_topic_name(role.replace("camera_info", "image"))
        return [image.removesuffix("/compressed").rpartition("/")[0] + "/camera_info", topic]
    return [topic, topic + _TRANSPORT_SUFFIXES.get(role, "")]


class _Endpoint(NamedTuple):
    topic: str
    type: type
    reliable: bool
    latched: bool


class AdaptiveSubscription:
    """It is reliable if all publishers are, as best effort loses large messages even on one host.

    Until a publisher is known it is best effort, which suits any driver and draws no QoS warning.
    """

    def __init__(
        self,
        node: Node,
        role: str,
        types: Sequence[type],
        callback: Callable[[Any], None],
        parameters: InputParameters,
        polling_group: PollingGroup | None,
    ) -> None:
        self._node, self._role, self._callback = node, role, callback
        self._parameters, self._polling_group = parameters, polling_group
        self._types = {each.__name__: each for each in types}
        self._topics = list(dict.fromkeys(_candidate_topics(node, role)))
        self.publisher_count, self.type_mismatch = 0, ""
        self._endpoint = _Endpoint(self._topics[0], types[0], parameters.qos == "reliable", False)
        self._subscriptions = [self._subscribe()]  # the newest is last
        self._handover_start = time.monotonic()
        self._first_receivers: dict[int, _Endpoint] = {}  # by stamp, during a handover

    @property
    def topic(self) -> str:
        return self._endpoint.topic

    def refresh(self) -> None:
        """Subscribes anew if the publishers' topic, type or QoS has changed."""
        endpoint = self._match_publishers()
        if endpoint != self._endpoint:
            if (endpoint.topic, endpoint.type) != (self._endpoint.topic, self._endpoint.type):
                self._destroy_old(keep=0)
            self._endpoint, self._handover_start = endpoint, time.monotonic()
            self._subscriptions.append(self._subscribe())
        elif time.monotonic() - self._handover_start > _HANDOVER_S:
            self._destroy_old(keep=1)
            self._first_receivers.clear()

    def _destroy_old(self, keep: int) -> None:
        while len(self._subscriptions) > keep:
            self._node.destroy_subscription(self._subscriptions.pop(0))

    def _match_publishers(self) -> _Endpoint:
        self.publisher_count, self.type_mismatch, qos = 0, "", self._parameters.qos
        for topic in self._topics:
            publishers = self._node.get_publishers_info_by_topic(self._before_remapping(topic))
            types = [self._types.get(each.topic_type.rpartition("/")[2]) for each in publishers]
            offers = [each.qos_profile for each, ok in zip(publishers, types, strict=True) if ok]
            if offers:
                self.publisher_count, self.type_mismatch = len(offers), ""
                reliable = all(each.reliability == ReliabilityPolicy.RELIABLE for each in offers)
                reliable = reliable if qos == "auto" else qos == "reliable"
                latched = all(
                    each.durability == DurabilityPolicy.TRANSIENT_LOCAL for each in offers
                )
                return _Endpoint(topic, next(filter(None, types)), reliable, latched and reliable)
            if publishers:
                expected = " or ".join(self._types)
                self.type_mismatch = f"the wrong type {publishers[0].topic_type}, not {expected}"
                warn_throttled("%s has %s", topic, self.type_mismatch)
        return self._endpoint._replace(reliable=qos == "reliable", latched=False)

    def _subscribe(self) -> Any:
        topic, message_type, reliable, latched = self._endpoint
        group = self._polling_group
        qos = QoSProfile(
            depth=max(self._parameters.qos_depth, _MIN_POLLED_QUEUE_DEPTH if group else 0),
            reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
        )
        # With auto, a mismatch lasts only until the next refresh, and needs no warning.
        events = SubscriptionEventCallbacks(use_default_callbacks=self._parameters.qos != "auto")
        name = self._before_remapping(topic)
        callback = functools.partial(self._deliver_once, self._endpoint)
        return self._node.create_subscription(
            message_type, name, callback, qos, callback_group=group, event_callbacks=events
        )

    def _before_remapping(self, topic: str) -> str:
        """rclpy remaps the names that it is given, and a resolved one may match another rule."""
        return self._role if topic == self._node.resolve_topic_name(self._role) else topic

    def _deliver_once(self, receiver: _Endpoint, message: Any) -> None:
        """During a handover, the old subscription and the new one may both get a message."""
        if (
            len(self._subscriptions) == 1
            or self._first_receivers.setdefault(stamp_of(message), receiver) == receiver
        ):
            self._callback(message)
