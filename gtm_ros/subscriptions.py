"""A subscription that adapts to its publishers, so that no QoS or type needs to be set."""

import re
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from gtm_core.settings import NodeParameters

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks

_COMPRESSED = {"image": "/compressed", "right/image": "/compressed", "depth": "/compressedDepth"}
_FAST_ROLES = ("imu", "wheel_odom")  # every message counts, and they come in bursts
_FAST_QUEUE = 200


def is_named(node: Node, role: str) -> bool:
    """Whether the user gave the role a topic, if only the one that it has anyway."""
    renamed = node.resolve_topic_name(role) != node.resolve_topic_name(role, only_expand=True)
    return renamed or any(re.match(rf"(\w+:)?/?{role}:=", word) for word in sys.argv)


def published_topic(node: Node, role: str, types: Sequence[type]) -> str:
    """One that could play the role, if there is any."""
    kinds = {kind.__name__ for kind in types}
    names = [
        name
        for name, (kind, *_) in node.get_topic_names_and_types()
        if kind.rpartition("/")[2] in kinds and node.count_publishers(name)
    ]
    if role == "depth":  # it has the type of any other image
        names = [name for name in names if "depth" in name.lower()]
    return str(
        min(names, key=lambda name: (not re.search("aligned|registered", name), name), default="")
    )


class _Form(NamedTuple):
    suffix: str
    type: type
    reliable: bool
    latched: bool


class MatchedSubscription:
    """Reliable where the publishers are: best effort loses large messages, even on one host."""

    def __init__(
        self,
        node: Node,
        role: str,
        types: Sequence[type],
        callback: Callable[[Any], None],
        parameters: NodeParameters,
    ) -> None:
        self._node, self._role, self._callback = node, role, callback
        self._types, self._parameters = {kind.__name__: kind for kind in types}, parameters
        self._name = node.resolve_topic_name(role)
        self.publishers = 0
        self._form = _Form("", types[0], parameters.qos != "best_effort", latched=False)
        self._subscription = self._subscribe()

    @property
    def topic(self) -> str:
        return str(self._name + self._form.suffix)

    def refresh(self) -> None:
        form = self._wanted()
        if form and form != self._form:
            self._node.destroy_subscription(self._subscription)
            self._form = form
            self._subscription = self._subscribe()

    def _wanted(self) -> _Form | None:
        for suffix in dict.fromkeys(("", _COMPRESSED.get(self._role, ""))):
            found = self._node.get_publishers_info_by_topic(self._name + suffix)
            kinds = [self._types.get(each.topic_type.rpartition("/")[2]) for each in found]
            offers = [each.qos_profile for each, kind in zip(found, kinds, strict=True) if kind]
            self.publishers = len(offers)
            if offers:
                reliable = all(qos.reliability == ReliabilityPolicy.RELIABLE for qos in offers)
                if self._parameters.qos != "auto":
                    reliable = self._parameters.qos == "reliable"
                latched = all(qos.durability == DurabilityPolicy.TRANSIENT_LOCAL for qos in offers)
                return _Form(suffix, next(filter(None, kinds)), reliable, latched and reliable)
        return None

    def _subscribe(self) -> Any:
        suffix, kind, reliable, latched = self._form
        qos = QoSProfile(
            depth=max(self._parameters.qos_depth, _FAST_QUEUE * (self._role in _FAST_ROLES)),
            reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
        )
        # With auto, a mismatch lasts only until the next refresh, and needs no warning.
        events = SubscriptionEventCallbacks(use_default_callbacks=self._parameters.qos != "auto")
        topic = self.topic if suffix else self._role
        return self._node.create_subscription(
            kind, topic, self._callback, qos, event_callbacks=events
        )
