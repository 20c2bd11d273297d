"""Where the sensor sits on the robot, from tf messages or a parameter."""

import logging
import math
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
from gtm_core.io.sensors.links import Link
from gtm_core.pipelines.frames import R_BASE_OPTICAL, SECOND
from gtm_core.runtime.log import log_once
from gtm_core.settings.groups import CameraParameters

WORLD_FRAMES = frozenset({"world", "map", "odom", "earth"})
_MOST_FRAMES = 10_000
_LAPSE = 5 * SECOND
_BASE = re.compile("(^|/)base_|footprint")
_UPRIGHT = 0.98  # a cosine
_BODY_UP, _BODY_LEVEL, _SKYWARD = 0.5, 0.3, 0.75  # sines of the axes' elevations
_FULL_TURN = 6.3  # radians, rounded up


class TransformTree:
    """The latest transform of every frame to its parent."""

    def __init__(self, world_frames: frozenset[str] = WORLD_FRAMES) -> None:
        self._world_frames = world_frames
        self._links: dict[str, Link] = {}
        self._claims: dict[str, dict[str, float]] = {}  # by child and parent: when it lapses

    def __len__(self) -> int:
        return len(self._claims)

    def add(self, links: list[Link], static: bool = True) -> None:
        for link in links:
            if len(self._claims) >= _MOST_FRAMES and link.child not in self._claims:
                continue
            claims, end = self._claims.get(link.child, {}), link.stamp + _LAPSE
            self._claims[link.child] = claims | {link.parent: math.inf if static else end}
            # A way through the world is someone's estimate or ground truth, and never a mount.
            if self._world_frames.isdisjoint((link.parent, link.child)):
                self._links[link.child] = link

    def parents(self, child: str, stamp: float) -> set[str]:
        """Those that it has on /tf_static, or had of late on /tf."""
        return {parent for parent, end in self._claims.get(child, {}).items() if end >= stamp}

    def root(self, frame: str) -> str:
        """The robot's topmost frame. Above a link that moves there is mostly some odometry."""
        for parent in self._ancestry(frame)[1:]:
            if parent not in self.parents(frame, math.inf) and not _BASE.search(parent):
                break
            frame = parent
        return frame

    def footing(self, base: str) -> str:
        """The root, if it is fixed to the base, level, and no higher: base_footprint, as a rule."""
        ancestry, root = self._ancestry(base), self.root(base)
        fixed = all(self.parents(each, math.inf) for each in ancestry[: ancestry.index(root)])
        T_root_base = self._chain(ancestry, root)
        return root if fixed and T_root_base[2, 2] > _UPRIGHT and T_root_base[2, 3] >= 0 else base

    def lookup(self, target: str, source: str) -> Array | None:
        """`T_target_source`, or None if nothing links the two frames."""
        ups, downs = self._ancestry(source), self._ancestry(target)
        common = next((frame for frame in ups if frame in downs), None)
        if common is None:
            return None
        return inverse(self._chain(downs, common)) @ self._chain(ups, common)

    def _ancestry(self, frame: str) -> list[str]:
        frames = {frame: None}
        while frame in self._links and (frame := self._links[frame].parent) not in frames:
            frames[frame] = None
        return list(frames)

    def _chain(self, ancestry: list[str], end: str) -> Array:
        result = np.eye(4)
        for frame in ancestry[: ancestry.index(end)]:
            result = self._links[frame].T_parent_child @ result
        return result


def camera_mount(parameters: CameraParameters) -> Array | None:
    """That of the optical frame, by whichever parameter gives it."""
    body = parse_mount(parameters.camera_mount, "camera_mount")
    mount = parse_mount(parameters.mount) if body is None else body @ transform(R_BASE_OPTICAL)
    if mount is not None and body is not None and mount[2, 2] > _SKYWARD:
        raise InputError("camera_mount looks at the sky; a positive pitch looks down")
    return None if mount is None else as_optical(mount, "the parameter mount")


def as_optical(mount: Array, origin: str) -> Array:
    """A frame with z up and y level is the camera's body, since no camera here looks at the sky."""
    _, y_rise, z_rise = mount[2, :3]
    if z_rise > _BODY_UP and abs(y_rise) < _BODY_LEVEL:
        notice = "%s is not optical (z forward, y down); taking it as the camera's body, x forward"
        log_once(notice, origin, level=logging.WARNING)
        return mount @ transform(R_BASE_OPTICAL)
    if z_rise > _SKYWARD:
        raise InputError(f"by {origin} the camera looks at the sky; z must be forward, and y down")
    return mount


def stereo_offset(tree: TransformTree, left: str, right: str) -> Array | None:
    """`T_left_right` of the optical frames, also if tf has the cameras' bodies."""
    offset, optical = tree.lookup(left, right), transform(R_BASE_OPTICAL)
    if offset is not None and -offset[1, 3] > np.hypot(offset[0, 3], offset[2, 3]):
        return inverse(optical) @ offset @ optical
    return offset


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
