"""Publishes one link on tf, and never for a frame that has another parent."""

import threading
import time
from collections import deque

from rclpy.node import Node
from tf2_msgs.msg import TFMessage

from gtm_core.geometry import Array, inverse
from gtm_core.io.sensors.links import Link
from gtm_core.io.sensors.mounts import TransformTree
from gtm_core.runtime.log import warn_throttled
from gtm_ros.conversions import to_tf

_CALM, _PATIENCE = 0.5, 5.0  # seconds with no new static link; the longest wait for one


class TfOutput:
    """One transform for a static link's child makes every tf2 buffer lose that link for good.

    So the first transforms are held back until the static ones must have arrived.
    """

    def __init__(self, node: Node, tree: TransformTree, inverted: bool) -> None:
        self._node, self._tree, self._inverted = node, tree, inverted
        self._lock, self._publisher = threading.Lock(), None
        self._held: deque[tuple[int, str, str, Array]] = deque(maxlen=500)
        self._sent: deque[tuple[int, str, str]] = deque(maxlen=500)
        self._statics, self._known = 0, 0  # messages, and frames in the tree
        self._grown = time.monotonic()
        self._first: float | None = None
        self._hold = 0.0

    def switch(self, on: bool) -> None:
        with self._lock:
            if on and not self._publisher:
                self._publisher = self._node.create_publisher(TFMessage, "/tf", 500)
            elif self._publisher and not on:
                self._node.destroy_publisher(self._publisher)
                self._publisher = None

    def hear(self, links: list[Link], static: bool) -> None:
        self._statics += static
        if static and len(self._tree) > self._known:
            self._known, self._grown = len(self._tree), time.monotonic()
        with self._lock:
            ours = self._sent[-1][1:] if self._sent else None
            if any(link[1:3] == ours and link[:3] not in self._sent for link in links):
                warn_throttled(
                    "another node also publishes %s on tf; set wheel_frame, or publish_tf:=false",
                    " -> ".join(ours or ()),
                )

    def send(
        self, stamp: int, parent: str, child: str, T_parent_child: Array, hold: float = 0
    ) -> None:
        """`hold` is for how many seconds after the first frame the tree may yet turn up."""
        if self._inverted:
            parent, child, T_parent_child = child, parent, inverse(T_parent_child)
        with self._lock:
            self._first, self._hold = self._first or time.monotonic(), hold
            if self._held and self._held[-1][1:3] != (parent, child):
                self._held.clear()
            self._held.append((stamp, parent, child, T_parent_child))
        self.flush()

    def flush(self) -> None:
        with self._lock:
            while self._held and self._is_settled():
                self._publish(*self._held.popleft())

    def _is_settled(self) -> bool:
        now = time.monotonic()
        waited = now - (self._first or now)
        return waited > _PATIENCE or (
            waited >= self._hold
            and now - self._grown > _CALM
            and self._statics >= self._node.count_publishers("/tf_static")
        )

    def _publish(self, stamp: int, parent: str, child: str, T_parent_child: Array) -> None:
        if not self._publisher:
            return
        if others := self._tree.parents(child, stamp) - {parent}:
            warn_throttled(
                "%s also has the parent %s on tf, so nothing is published for it; set wheel_frame "
                "if that is wheel odometry, else publish_tf:=false or invert_tf:=true",
                child,
                ", ".join(sorted(others)),
            )
            return
        self._sent.append((stamp, parent, child))
        self._publisher.publish(to_tf(stamp, parent, child, T_parent_child))
