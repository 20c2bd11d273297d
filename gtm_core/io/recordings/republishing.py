"""Selects and filters a source's messages for the player or for a new bag."""

from collections.abc import Iterator
from dataclasses import replace

from gtm_core.errors import InputError
from gtm_core.io import messages
from gtm_core.io.recordings.source import Record, Source
from gtm_core.io.recordings.topics import Roles
from gtm_core.io.sensors.mounts import WORLD_FRAMES
from gtm_core.runtime.log import warn_throttled


def known_topics(source: Source) -> Roles:
    """Every topic of a supported message type, mapped to its own name."""
    names = [name for name, topic in source.topics.items() if topic.type in messages.KNOWN_TYPES]
    if not names:
        listing = ", ".join(f"{name} ({topic.type})" for name, topic in source.topics.items())
        raise InputError(
            f"{source.path}: no images or clouds, only {listing or 'nothing'}; record some"
        )
    return {name: name for name in names}


def without_robot_poses(message: messages.Message, base_frame: str) -> messages.Message:
    """The tf message without recorded robot poses, which would give the base a second parent."""
    transforms = [
        each
        for each in message.transforms
        if messages.frame_name(each.header.frame_id) not in WORLD_FRAMES
        and messages.frame_name(each.child_frame_id) != base_frame
    ]
    return replace(message, transforms=transforms)


def without_map_poses(message: messages.Message) -> messages.Message:
    """The tf message without a recorded localizer's correction."""
    kept = [
        each for each in message.transforms if messages.frame_name(each.header.frame_id) != "map"
    ]
    return replace(message, transforms=kept)


def load_records(records: Iterator[Record]) -> Iterator[tuple[Record, bytes]]:
    """Yields each readable record with its serialised message."""
    for record in records:
        try:
            yield record, record.load()
        except InputError as error:
            warn_throttled("skipped a message: %s", error)
