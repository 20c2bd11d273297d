"""The bond to Nav2's lifecycle manager. Like Nav2's nodes, ours ignore the manager's silence."""

import uuid

from rclpy.node import Node

from gtm_core.runtime.log import logger

_TIMEOUT_S = 4.0  # the manager's default


class Heartbeat:
    def __init__(self, node: Node, period_s: float) -> None:
        self._node, self._publisher = node, None
        try:
            from bond.msg import Status
        except ImportError:
            logger.info("the package bond is missing, so a lifecycle manager gets no heartbeat")
            return
        self._publisher = node.create_publisher(Status, "bond", 10)
        self._message = Status(
            id=node.get_name(),
            instance_id=str(uuid.uuid4()),
            heartbeat_timeout=_TIMEOUT_S,
            heartbeat_period=period_s,
        )

    def beat(self, is_active: bool) -> None:
        """The first beat after the node was active breaks the bond, and is the last."""
        if self._publisher and (is_active or self._message.active):
            self._message.header.stamp = self._node.get_clock().now().to_msg()
            self._message.active = is_active
            self._publisher.publish(self._message)
