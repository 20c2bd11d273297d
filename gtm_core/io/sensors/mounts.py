"""Where the sensor sits on the robot, from tf messages or a parameter."""

import re

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import (
    Array,
    inverse,
    rotation_from_quaternion,
    rotation_from_vector,
    transform,
)
from gtm_core.io.messages import Message, frame_name, to_transform

WORLD_FRAMES = frozenset({"world", "map", "odom", "earth"})
_MOST_FRAMES = 10_000
_FULL_TURN = 6.3  # radians, rounded up


class TransformTree:
    """The latest transform of every frame to its parent."""

    def __init__(self, world_frames: frozenset[str] = WORLD_FRAMES) -> None:
        self._world_frames = world_frames
        self._links: dict[str, tuple[str, Message]] = {}
        self._parents: dict[str, set[str]] = {}

    def add(self, message: Message) -> None:
        for stamped in message.transforms:
            parent, child = frame_name(stamped.header.frame_id), frame_name(stamped.child_frame_id)
            if len(self._parents) >= _MOST_FRAMES and child not in self._parents:
                continue
            self._parents[child] = self._parents.get(child, set()) | {parent}
            # A way through the world is someone's estimate or ground truth, and never a mount.
            if parent not in self._world_frames and child not in self._world_frames:
                self._links[child] = parent, stamped.transform

    def parents(self, child: str) -> set[str]:
        """Every parent that the frame was ever given."""
        return self._parents.get(child, set())

    def root(self, frame: str) -> str:
        return self._ancestry(frame)[-1]

    def lookup(self, target: str, source: str) -> Array | None:
        """`T_target_source`, or None if nothing links the two frames."""
        ups, downs = self._ancestry(source), self._ancestry(target)
        common = next((frame for frame in ups if frame in downs), None)
        if common is None:
            return None
        return inverse(self._chain(downs, common)) @ self._chain(ups, common)

    def _ancestry(self, frame: str) -> list[str]:
        frames = {frame: None}
        while frame in self._links and (frame := self._links[frame][0]) not in frames:
            frames[frame] = None
        return list(frames)

    def _chain(self, ancestry: list[str], end: str) -> Array:
        result = np.eye(4)
        for frame in ancestry[: ancestry.index(end)]:
            link = self._links[frame][1]
            result = to_transform(link.translation, link.rotation) @ result
        return result


def parse_mount(text: str, name: str = "mount") -> Array | None:
    """`x y z roll pitch yaw` or `x y z qx qy qz qw`, in metres, and radians or as `20deg`."""
    words = re.sub(r"\s*(deg|°)", "deg", text).strip("[] ").replace(",", " ").split()
    in_degrees = np.array([word.endswith("deg") for word in words], bool)
    try:
        values = np.array([float(word.removesuffix("deg")) for word in words])
    except ValueError:
        values = np.array([np.nan])
    if not len(values):
        return None
    if np.isfinite(values).all() and len(values) == 6 and not in_degrees[:3].any():
        angles = np.where(in_degrees, np.radians(values), values)[3:]
        if np.abs(angles).max() > _FULL_TURN and name != "mount":  # which has always taken them
            raise InputError(f"parameter {name} has radians, so write degrees as 20deg: {text!r}")
        roll, pitch, yaw = (rotation_from_vector(row) for row in np.diag(angles))
        return transform(yaw @ pitch @ roll, values[:3])
    if np.isfinite(values).all() and len(values) == 7 and values[3:].any() and not in_degrees.any():
        return transform(rotation_from_quaternion(values[3:]), values[:3])
    raise InputError(
        f"parameter {name} must be 'x y z roll pitch yaw' or 'x y z qx qy qz qw', not {text!r}"
    )
