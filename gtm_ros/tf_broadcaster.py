"""Broadcasts a node's transforms, unless another node already gives their child a parent."""

import math
import threading
import time
from collections import deque

from rclpy.node import Node
from tf2_msgs.msg import TFMessage

from gtm_core.geometry import Array, inverse
from gtm_core.io.sensors.mounts import TransformTree
from gtm_core.io.sensors.tf_messages import StampedTransform, decode_transforms
from gtm_ros.conversions import to_tf
from gtm_ros.middleware import latched

_STATIC_SETTLE_S = 0.5  # with no new static transform, after which the tree counts as complete
_MAX_DELAY_S = 5.0
_MOUNT_DELAY_S = 1.0  # for the robot's own description to arrive
_QUEUE_DEPTH = 500


class TfBroadcaster:
    """Delays the first transforms until /tf_static must have arrived.

    One dynamic transform for the child of a static one makes every tf2 buffer lose the static one
    for good.
    """

    def __init__(self, node: Node, tree: TransformTree, inverted: bool, advice: str) -> None:
        """`advice` tells the user what to do if the child has a parent already."""
        self._node, self._tree, self._inverted, self._advice = node, tree, inverted, advice
        self.fault = ""  # why the latest transform was withheld
        self._lock, self._publisher = threading.Lock(), None
        self._pending: deque[tuple[int, str, str, Array]] = deque(maxlen=_QUEUE_DEPTH)
        self._latest: tuple[int, str, str, Array] | None = None  # that has left the queue
        self._sent: deque[StampedTransform] = deque(maxlen=_QUEUE_DEPTH)
        self._children: set[str] = set()  # spares a large robot's joints the search in _sent
        self._mount: TFMessage | None = None
        self._mount_publisher, self._mount_due_time = None, math.inf
        self._static_topic = node.resolve_topic_name("/tf_static")
        self._static_message_count, self._last_new_frame_time = 0, time.monotonic()
        self._first_send_time: float | None = None
        self._min_delay_s = 0.0

    def set_enabled(self, enabled: bool) -> None:
        with self._lock:
            if enabled and not self._publisher:
                self._publisher = self._node.create_publisher(TFMessage, "/tf", _QUEUE_DEPTH)
            elif self._publisher and not enabled:
                self._node.destroy_publisher(self._publisher)
                self._publisher, self.fault = None, ""

    def from_other_nodes(
        self, transforms: list[StampedTransform], static: bool
    ) -> list[StampedTransform]:
        """Drops our own from the transforms received, and watches the static tree grow."""
        with self._lock:
            others = [
                each
                for each in transforms
                if each.child not in self._children or each not in self._sent
            ]
        self._static_message_count += static
        if static and not all(self._tree.parents(each.child, math.inf) for each in others):
            self._last_new_frame_time = time.monotonic()
        return others

    def send(
        self, stamp: int, parent: str, child: str, T_parent_child: Array, min_delay_s: float = 0
    ) -> None:
        """`min_delay_s` counts from the first call, and lets the robot's tree arrive late."""
        if self._inverted:
            parent, child, T_parent_child = child, parent, inverse(T_parent_child)
        with self._lock:
            self._first_send_time = self._first_send_time or time.monotonic()
            self._min_delay_s = min_delay_s
            if self._pending and self._pending[-1][1:3] != (parent, child):
                self._pending.clear()
            self._pending.append((stamp, parent, child, T_parent_child))
        self.flush()

    def send_mount(self, base: str, sensor: str, T_base_sensor: Array) -> None:
        """Puts one sensor's frame on /tf_static, for as long as no other node has it there."""
        if self._mount is None and sensor not in ("", base):
            self._mount = to_tf(0, base, sensor, T_base_sensor)
            self._mount_due_time = time.monotonic() + _MOUNT_DELAY_S

    def repeat(self, stamp: int | None = None) -> None:
        """Publishes the latest transform again, under this stamp or its own."""
        with self._lock:
            if self._latest:
                self._publish(self._latest[0] if stamp is None else stamp, *self._latest[1:])

    def flush(self) -> None:
        with self._lock:
            while self._pending and self._is_tree_settled():
                self._publish(*self._pending.popleft())

    def refresh_mount(self) -> None:
        """Publishes the mount, or withdraws it when another node has come to publish one."""
        if self._mount is None or time.monotonic() < self._mount_due_time:
            return
        (mount,) = decode_transforms(self._mount)
        is_on_tf = self._tree.parents(mount.child, 0) or mount.child == self._tree.root(
            mount.parent
        )
        with self._lock:
            if self._mount_publisher and (is_on_tf or not self._publisher):
                self._node.destroy_publisher(self._mount_publisher)
                self._mount_publisher = None
            elif self._publisher and not (is_on_tf or self._mount_publisher):
                publisher = self._node.create_publisher(TFMessage, "/tf_static", latched())
                self._mount_publisher = publisher
                publisher.publish(self._remembered(self._mount))

    def _is_tree_settled(self) -> bool:
        now = time.monotonic()
        delay_s = now - (self._first_send_time or now)
        return delay_s > _MAX_DELAY_S or (
            delay_s >= self._min_delay_s
            and now - self._last_new_frame_time > _STATIC_SETTLE_S
            and self._static_message_count >= self._node.count_publishers(self._static_topic)
        )

    def _publish(self, stamp: int, parent: str, child: str, T_parent_child: Array) -> None:
        self._latest = stamp, parent, child, T_parent_child
        if not self._publisher:
            return
        if parents := self._tree.parents(child, stamp):
            cause = f"another node also publishes {parent} -> {child}"
            if others := ", ".join(sorted(parents - {parent})):
                cause = f"{child} also has the parent {others}"
            self.fault = f"{cause} on tf, so nothing is published for it; {self._advice}"
            return
        if child in self._ancestors(parent, stamp):  # tf2 would fail lookups in the whole tree
            self.fault = (
                f"{parent} -> {child} would close a loop on tf, so it is not published; "
                "give our fixed frame a name that no other node uses"
            )
            return
        self.fault = ""
        self._publisher.publish(self._remembered(to_tf(stamp, parent, child, T_parent_child)))

    def _ancestors(self, frame: str, stamp: int) -> set[str]:
        found, parents = set[str](), self._tree.parents(frame, stamp)
        while parents:
            found |= parents
            parents = {top for each in parents for top in self._tree.parents(each, stamp)} - found
        return found

    def _remembered(self, message: TFMessage) -> TFMessage:
        (sent,) = decode_transforms(message)
        self._sent.append(sent)
        self._children.add(sent.child)
        return message
