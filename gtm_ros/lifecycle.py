"""The services of a managed node.

rclpy's own LifecycleNode dies of an illegal transition on Humble and Jazzy, and Nav2's manager
sends one to every node that has activated itself.
"""

from collections.abc import Callable
from typing import Any

from lifecycle_msgs.msg import State, Transition, TransitionDescription, TransitionEvent
from lifecycle_msgs.srv import ChangeState, GetAvailableStates, GetAvailableTransitions, GetState
from rclpy.node import Node

from gtm_core.runtime.log import logger

_STATES = {
    label: State(id=getattr(State, f"PRIMARY_STATE_{label.upper()}"), label=label)
    for label in ("unconfigured", "inactive", "active", "finalized")
}
_TRANSITIONS = [
    TransitionDescription(
        transition=Transition(id=number, label=label),
        start_state=_STATES[start],
        goal_state=_STATES[goal],
    )
    for number, label, start, goal in (
        (Transition.TRANSITION_CONFIGURE, "configure", "unconfigured", "inactive"),
        (Transition.TRANSITION_CLEANUP, "cleanup", "inactive", "unconfigured"),
        (Transition.TRANSITION_ACTIVATE, "activate", "inactive", "active"),
        (Transition.TRANSITION_DEACTIVATE, "deactivate", "active", "inactive"),
        (Transition.TRANSITION_UNCONFIGURED_SHUTDOWN, "shutdown", "unconfigured", "finalized"),
        (Transition.TRANSITION_INACTIVE_SHUTDOWN, "shutdown", "inactive", "finalized"),
        (Transition.TRANSITION_ACTIVE_SHUTDOWN, "shutdown", "active", "finalized"),
    )
]


class Lifecycle:
    def __init__(self, node: Node, on_transition: Callable[[str], None]) -> None:
        """`on_transition` gets the label of each transition, once that has been made."""
        self._on_transition, self._state = on_transition, _STATES["unconfigured"]
        self._events = node.create_publisher(TransitionEvent, "~/transition_event", 10)

        def offer(service: type, name: str, answer: Callable[[Any], dict[str, Any]]) -> None:
            node.create_service(
                service, f"~/{name}", lambda request, reply: type(reply)(**answer(request))
            )

        offer(GetState, "get_state", lambda _: {"current_state": self._state})
        offer(ChangeState, "change_state", lambda each: {"success": self.change(each.transition)})
        offer(
            GetAvailableStates,
            "get_available_states",
            lambda _: {"available_states": list(_STATES.values())},
        )
        offer(
            GetAvailableTransitions,
            "get_available_transitions",
            lambda _: {"available_transitions": self._available()},
        )
        offer(
            GetAvailableTransitions,
            "get_transition_graph",
            lambda _: {"available_transitions": _TRANSITIONS},
        )

    @property
    def is_active(self) -> bool:
        return self._state is _STATES["active"]

    def start(self) -> None:
        for label in "configure", "activate":
            self.change(Transition(label=label))

    def change(self, wanted: Transition) -> bool:
        for each in self._available():
            if wanted.label == each.transition.label or wanted.id == each.transition.id:
                self._state = _STATES[each.goal_state.label]
                self._on_transition(each.transition.label)
                event = TransitionEvent(
                    transition=each.transition, start_state=each.start_state, goal_state=self._state
                )
                self._events.publish(event)
                return True
        logger.warning(
            "refused the transition %s, as the node is %s; "
            "under a lifecycle manager, set autostart_node:=false",
            wanted.label or wanted.id,
            self._state.label,
        )
        return False

    def _available(self) -> list[TransitionDescription]:
        return [each for each in _TRANSITIONS if each.start_state == self._state]
