"""A subscription that adapts to its publishers, so that no QoS or type needs to be set."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from gtm_core.settings import NodeParameters

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks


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
        for suffix in ("", "/compressed") if "CompressedImage" in self._types else ("",):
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
            depth=self._parameters.qos_depth,
            reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE,
        )
        # With auto, a mismatch lasts only until the next refresh, and needs no warning.
        events = SubscriptionEventCallbacks(use_default_callbacks=self._parameters.qos != "auto")
        topic = self.topic if suffix else self._role
        return self._node.create_subscription(
            kind, topic, self._callback, qos, event_callbacks=events
        )
