"""Reads fast topics in batches. Each waking of rclpy's executor holds the GIL for a millisecond."""

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.subscription import Subscription


class Batches(ReentrantCallbackGroup):  # type: ignore[misc]
    """Its subscriptions wake no executor. Their messages wait in the queue until `deliver`."""

    def can_execute(self, entity: object) -> bool:
        return not isinstance(entity, Subscription)

    def deliver(self, node: Node) -> None:
        for subscription in node.subscriptions:
            if subscription.callback_group is self:
                _deliver(subscription)


def _deliver(subscription: Subscription) -> None:
    for _ in range(subscription.qos_profile.depth):  # a flood must not hold up the frames
        with subscription.handle:
            taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
        if taken is None:
            return
        subscription.callback(taken[0])
