"""Feeds a source to a sensor input, as a node's subscriptions would."""

from collections.abc import Iterator
from typing import Any

from gtm_core.errors import InputError
from gtm_core.io.messages import Message
from gtm_core.io.recordings.source import Source
from gtm_core.io.recordings.topics import Roles
from gtm_core.io.sensors.inputs import TF_ROLES, Capture, SensorInput
from gtm_core.io.sensors.tf_messages import decode_transforms
from gtm_core.runtime.log import warn_throttled

_LOOKAHEAD_MESSAGES = {"/tf_static": 100, "/tf": 100, "camera_info": 1, "right/camera_info": 1}


def _initial_messages(source: Source, roles: Roles) -> Iterator[tuple[str, Message]]:
    """The first transforms and calibrations, which a bag may hold after its first frame."""
    for role, count in _LOOKAHEAD_MESSAGES.items():
        if role in roles:
            for message in reversed(list(source.first_messages(roles[role], count))):
                yield role, message


def prime(source: Source, roles: Roles, sensor: SensorInput[Any]) -> None:
    """Gives the sensor input its extrinsics and calibrations before the first frame."""
    sensor.expect(roles)
    for role, message in _initial_messages(source, roles):
        if role in TF_ROLES:  # to the tree only, since wheel odometry on tf must stay in order
            sensor.tree.add(decode_transforms(message), static=role == "/tf_static")
        else:
            sensor.accept(role, message)


def captures(source: Source, roles: Roles, sensor: SensorInput[Any]) -> Iterator[Capture]:
    """One capture for every message of the sensor's primary role, readable or not."""
    role_of = {topic: role for role, topic in roles.items()}
    for record in source.records(role_of):
        try:
            yield from sensor.accept(role_of[record.topic], record.message())
        except InputError as error:
            if role_of[record.topic] == sensor.primary:
                yield from sensor.flush()
                yield Capture(record.time, "", None, problem=str(error))
            else:
                warn_throttled("ignored a message: %s", error)
    yield from sensor.flush()
