"""The sensor's mount (its extrinsics, `T_base_sensor`), from the tf tree or a parameter."""

import logging
import math
import re
from contextlib import suppress
from typing import cast

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import (
    Array,
    inverse,
    rotation_from_quaternion,
    rotation_from_vector,
    transform,
)
from gtm_core.io.sensors.tf_messages import StampedTransform
from gtm_core.pipelines.frames import R_BASE_OPTICAL, SECOND
from gtm_core.runtime.log import log_once
from gtm_core.settings.groups import CameraParameters

WORLD_FRAMES = frozenset({"world", "map", "odom", "earth"})
_MAX_FRAMES = 10_000
_TF_TIMEOUT_NS = 5 * SECOND
_BASE_FRAME_NAME = re.compile("(^|/)base_|footprint")
_MIN_UPRIGHT_COS = 0.98  # of the base's tilt against its footprint
# Sines of the elevations of a camera frame's axes, which tell a body frame from an optical one.
_MIN_BODY_Z_SIN = 0.5
_MAX_BODY_Y_SIN = 0.3
_MAX_OPTICAL_Z_SIN = 0.75
_MAX_ANGLE_RAD = 6.3  # a larger angle was probably meant in degrees


class TransformTree:
    """The latest transform of every frame to its parent."""

    def __init__(self, world_frames: frozenset[str] = WORLD_FRAMES) -> None:
        self._world_frames = world_frames
        self._to_parent: dict[str, StampedTransform] = {}
        self._expiry: dict[str, dict[str, float]] = {}  # stamps, by child and then parent

    def __len__(self) -> int:
        return len(self._expiry)

    def __contains__(self, frame: str) -> bool:
        return frame in self._expiry or bool(self.children(frame))

    def add(self, transforms: list[StampedTransform], static: bool = True) -> None:
        for stamped in transforms:
            parent, child = stamped.parent, stamped.child
            if len(self._expiry) >= _MAX_FRAMES and child not in self._expiry:
                continue
            by_parent = self._expiry.get(child, {})
            expiry = math.inf if static else stamped.stamp + _TF_TIMEOUT_NS
            self._expiry[child] = by_parent | {parent: expiry}
            # A transform to a world frame is an estimate or ground truth, and never a mount.
            if self._world_frames.isdisjoint((parent, child)):
                self._to_parent[child] = stamped

    def parents(self, child: str, stamp: float) -> set[str]:
        """The frame's parents on /tf_static, and those on /tf that have not timed out."""
        return {parent for parent, end in self._expiry.get(child, {}).items() if end >= stamp}

    def children(self, parent: str) -> set[str]:
        return {child for child, parents in self._expiry.copy().items() if parent in parents}

    def root(self, frame: str) -> str:
        """The robot's topmost frame. A non-static parent is usually some odometry's frame."""
        for parent in self._path_to_root(frame)[1:]:
            if parent not in self.parents(frame, math.inf) and not _BASE_FRAME_NAME.search(parent):
                break
            frame = parent
        return frame

    def footprint_frame(self, base: str) -> str:
        """The odometry's child frame, which is usually base_footprint.

        That is the root if it is fixed to the base, parallel to it and not above it, else the base.
        """
        path, root = self._path_to_root(base), self.root(base)
        is_static = all(self.parents(each, math.inf) for each in path[: path.index(root)])
        T_root_base = self._compose(path, root)
        is_below = T_root_base[2, 2] > _MIN_UPRIGHT_COS and T_root_base[2, 3] >= 0
        return root if is_static and is_below else base

    def lookup(self, target: str, source: str) -> Array | None:
        """`T_target_source`, or None if the two frames are not connected."""
        source_path, target_path = self._path_to_root(source), self._path_to_root(target)
        common = next((frame for frame in source_path if frame in target_path), None)
        if common is None:
            return None
        return inverse(self._compose(target_path, common)) @ self._compose(source_path, common)

    def _path_to_root(self, frame: str) -> list[str]:
        frames = {frame: None}
        while frame in self._to_parent and (frame := self._to_parent[frame].parent) not in frames:
            frames[frame] = None
        return list(frames)

    def _compose(self, path: list[str], end: str) -> Array:
        result = np.eye(4)
        for frame in path[: path.index(end)]:
            result = self._to_parent[frame].T_parent_child @ result
        return result


def camera_mount(parameters: CameraParameters) -> Array | None:
    """The optical frame's pose in the base, from the parameter `camera_mount` or `mount`."""
    body = parse_mount(parameters.camera_mount, "camera_mount")
    mount = parse_mount(parameters.mount) if body is None else body @ transform(R_BASE_OPTICAL)
    if mount is not None and body is not None and mount[2, 2] > _MAX_OPTICAL_Z_SIN:
        raise InputError("camera_mount looks at the sky; a positive pitch looks down")
    return None if mount is None else to_optical_frame(mount, "the parameter mount")


def to_optical_frame(mount: Array, origin: str) -> Array:
    """Takes a frame with z up and y horizontal for the camera's body, and converts it.

    As an optical frame it would look at the sky. `origin` names the mount's source in messages.
    """
    _, y_sin, z_sin = mount[2, :3]
    if z_sin > _MIN_BODY_Z_SIN and abs(y_sin) < _MAX_BODY_Y_SIN:
        notice = "%s is not optical (z forward, y down); taking it as the camera's body, x forward"
        log_once(notice, origin, level=logging.WARNING)
        return mount @ transform(R_BASE_OPTICAL)
    if z_sin > _MAX_OPTICAL_Z_SIN:
        raise InputError(f"by {origin} the camera looks at the sky; z must be forward, and y down")
    return mount


def stereo_offset(tree: TransformTree, left: str, right: str) -> Array | None:
    """`T_left_right` of the optical frames, even if the two are the cameras' body frames."""
    offset, optical = tree.lookup(left, right), transform(R_BASE_OPTICAL)
    if offset is not None and -offset[1, 3] > np.hypot(offset[0, 3], offset[2, 3]):
        return inverse(optical) @ offset @ optical
    return offset


def parse_mount(text: str, name: str = "mount") -> Array | None:
    """Parses `x y z roll pitch yaw` or `x y z qx qy qz qw`. Angles are radians, or as `20deg`."""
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
        if np.abs(angles).max() > _MAX_ANGLE_RAD and name != "mount":  # released with no limit
            raise InputError(f"parameter {name} has radians, so write degrees as 20deg: {text!r}")
        roll, pitch, yaw = (rotation_from_vector(row) for row in np.diag(angles))
        return transform(yaw @ pitch @ roll, values[:3])
    if np.isfinite(values).all() and len(values) == 7 and values[3:].any() and not in_degrees.any():
        return transform(rotation_from_quaternion(values[3:]), values[:3])
    raise InputError(
        f"parameter {name} must be 'x y z roll pitch yaw' or 'x y z qx qy qz qw', not {text!r}"
    )


def parse_planar_pose(text: str, name: str) -> Array:
    """Parses `x y yaw`. The yaw is in radians, or as `20deg`."""
    words = re.sub(r"\s*(deg|°)", "deg", text).strip("[] ").replace(",", " ").split()
    with suppress(InputError):
        if len(words) == 3:
            return cast(Array, parse_mount("{} {} 0 0 0 {}".format(*words), name))
    raise InputError(f"{name} must be 'X Y YAW', in metres and radians or as 90deg, not {text!r}")
