"""A subscription that adapts to its publishers, so that no QoS or type needs to be set."""

import functools
import re
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from gtm_core.io.messages import stamp_of
from gtm_core.runtime.log import warn_throttled
from gtm_core.settings.groups import InputParameters
from gtm_ros.batches import Batches

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks

_COMPRESSED = {"image": "/compressed", "right/image": "/compressed", "depth": "/compressedDepth"}
_BATCH_QUEUE = 200
_HANDOVER = 0.3  # seconds for which a subscription outlives the coming of its successor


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
    topic: str
    type: type
    reliable: bool
    latched: bool


def _candidates(node: Node, role: str) -> list[str]:
    """The topics on which the role may turn up, the likeliest first."""
    name = node.resolve_topic_name(role)
    if role.endswith("camera_info") and not is_named(node, role):
        image = node.resolve_topic_name(role.replace("camera_info", "image"))
        return [image.removesuffix("/compressed").rpartition("/")[0] + "/camera_info", name]
    return [name, name + _COMPRESSED.get(role, "")]


class MatchedSubscription:
    """Reliable where the publishers are: best effort loses large messages, even on one host.

    Until they are known it is best effort, which suits any driver and so draws no QoS warning.
    """

    def __init__(
        self,
        node: Node,
        role: str,
        types: Sequence[type],
        callback: Callable[[Any], None],
        parameters: InputParameters,
        batches: Batches | None = None,
    ) -> None:
        self._batches = batches
        self._node, self._role, self._callback = node, role, callback
        self._types, self._parameters = {kind.__name__: kind for kind in types}, parameters
        self._topics = list(dict.fromkeys(_candidates(node, role)))
        self.publishers, self.wrong_type = 0, ""
        self._form = _Form(self._topics[0], types[0], parameters.qos == "reliable", latched=False)
        self._subscriptions = [self._subscribe()]  # the newest is last
        self._changed = time.monotonic()
        self._takers: dict[int, _Form] = {}  # of each stamp, during a handover

    @property
    def topic(self) -> str:
        return self._form.topic

    def refresh(self) -> None:
        form = self._wanted()
        if form != self._form:
            if form[:2] != self._form[:2]:
                self._retire(keep=0)
            self._form, self._changed = form, time.monotonic()
            self._subscriptions.append(self._subscribe())
        elif time.monotonic() - self._changed > _HANDOVER:
            self._retire(keep=1)
            self._takers.clear()

    def _retire(self, keep: int) -> None:
        while len(self._subscriptions) > keep:
            self._node.destroy_subscription(self._subscriptions.pop(0))

    def _wanted(self) -> _Form:
        self.publishers, self.wrong_type, qos = 0, "", self._parameters.qos
        for topic in self._topics:
            found = self._node.get_publishers_info_by_topic(topic)
            kinds = [self._types.get(each.topic_type.rpartition("/")[2]) for each in found]
            offers = [each.qos_profile for each, kind in zip(found, kinds, strict=True) if kind]
            if offers:
                self.publishers, self.wrong_type = len(offers), ""
                reliable = all(each.reliability == ReliabilityPolicy.RELIABLE for each in offers)
                reliable = reliable if qos == "auto" else qos == "reliable"
                latched = all(
                    each.durability == DurabilityPolicy.TRANSIENT_LOCAL for each in offers
                )
                return _Form(topic, next(filter(None, kinds)), reliable, latched and reliable)
            if found:
                needed = " or ".join(self._types)
                self.wrong_type = f"the wrong type {found[0].topic_type}, not {needed}"
                warn_throttled("%s has %s", topic, self.wrong_type)
        return self._form._replace(reliable=qos == "reliable", latched=False)

    def _subscribe(self) -> Any:
        topic, kind, reliable, latched = self._form
        qos = QoSProfile(
            depth=max(self._parameters.qos_depth, _BATCH_QUEUE if self._batches else 0),
            reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
        )
        # With auto, a mismatch lasts only until the next refresh, and needs no warning.
        events = SubscriptionEventCallbacks(use_default_callbacks=self._parameters.qos != "auto")
        name = self._role if topic == self._node.resolve_topic_name(self._role) else topic
        take = functools.partial(self._take, self._form)
        return self._node.create_subscription(
            kind, name, take, qos, callback_group=self._batches, event_callbacks=events
        )

    def _take(self, form: _Form, message: Any) -> None:
        """The old subscription and the new one overlap, and each message must count once."""
        if (
            len(self._subscriptions) == 1
            or self._takers.setdefault(stamp_of(message), form) == form
        ):
            self._callback(message)
