"""Polls high-rate topics, since each wake-up of rclpy's executor holds the GIL for about 1 ms."""

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.subscription import Subscription


class PollingGroup(ReentrantCallbackGroup):  # type: ignore[misc]
    """A callback group whose subscriptions wake no executor. Messages stay queued until `poll`."""

    def can_execute(self, entity: object) -> bool:
        return not isinstance(entity, Subscription)

    def poll(self, node: Node) -> None:
        for subscription in node.subscriptions:
            if subscription.callback_group is self:
                _drain(subscription)


def _drain(subscription: Subscription) -> None:
    for _ in range(subscription.qos_profile.depth):  # a flood must not hold up the frames
        with subscription.handle:
            taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
        if taken is None:
            return
        subscription.callback(taken[0])
