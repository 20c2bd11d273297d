"""Pairs images with their calibration and right or depth partner, and rectifies them."""

from collections import deque
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array, rotation_angle, transform
from gtm_core.io.formats.calibration import Calibration, check_baseline, rectified_pair
from gtm_core.io.formats.calibration_files import read_rig
from gtm_core.io.messages import Message, frame_name, stamp_of
from gtm_core.io.sensors.camera_info import calibration_from_message
from gtm_core.io.sensors.depth import decode_depth
from gtm_core.io.sensors.images import ImageDecoder
from gtm_core.io.sensors.inputs import Capture, SensorInput
from gtm_core.io.sensors.mounts import as_optical, camera_mount, stereo_offset
from gtm_core.io.sensors.partners import WAITING, Partners
from gtm_core.io.sensors.rectification import Rectifier, is_rectified, rectifier
from gtm_core.pipelines.frames import CameraFrame
from gtm_core.runtime.log import logger
from gtm_core.settings.groups import CameraParameters

_PARTNERS = {"stereo": "right/image", "depth": "depth"}
_SAME_PLACE, _SAME_WAY = 0.003, 0.003  # metres and radians between frames that count as one
_DEAD = 5  # images with no right one between them
_ALIGN = "use the driver's aligned or registered depth, or depth_image_proc's register node"


class CameraInput(SensorInput[CameraFrame]):
    primary = "image"

    def __init__(self, parameters: CameraParameters, image_topic: str, depth: bool = False) -> None:
        super().__init__(parameters)
        self._parameters, self._image_topic = parameters, image_topic
        if depth and parameters.mode in ("mono", "stereo"):
            raise InputError(f"mode {parameters.mode} uses no depth; leave out one of the two")
        self.mode = "depth" if depth else parameters.mode.replace("auto", "mono")
        self.given_mount = camera_mount(parameters)
        self._from_files = _from_files(parameters, image_topic)
        self._infos: dict[str, Message] = {}
        self._lefts: deque[Message] = deque()
        self._unanswered = 0  # images since the last right one
        self._right_frame = ""
        self._partners = Partners(parameters.stereo_slop)
        self._decoder = ImageDecoder()

    def expect_right_camera(self) -> None:
        if self._parameters.mode == "auto" and self.mode == "mono":
            self.mode = "stereo"

    @property
    def _needs_right(self) -> bool:
        dead = self._parameters.mode == "auto" and self._unanswered > _DEAD
        return self.mode == "stereo" and not dead

    def missing_calibration(self) -> str:
        """What to tell the user while a calibration is missing, else nothing."""
        for side in ("", "right/") if self._needs_right else ("",):
            if f"{side}camera_info" not in self._infos | self._from_files:
                option = f"{side.replace('/', '_')}calibration_file"
                return f"no {side}camera_info; provide it, or set {option} to a calibration YAML"
        return ""

    def check_calibration(self) -> None:
        """Fail now, rather than on every frame."""
        if missing := self.missing_calibration():
            raise InputError(missing)
        for role in self._infos.keys() - self._from_files.keys():
            calibration_from_message(self._infos[role])

    def _accept(self, role: str, message: Message) -> list[Capture]:
        if role == "right/image":
            self.expect_right_camera()
            self._unanswered = 0
        if role == "image":
            self._lefts.append(message)
            self._unanswered += self.mode == "stereo"
            if self.mode == "stereo" and self._unanswered == _DEAD + 1 and not self._needs_right:
                logger.warning(
                    "the right camera is silent; tracking with the left until it is back"
                )
        elif role.endswith("camera_info"):
            self._infos[role] = message
        elif role == _PARTNERS.get(self.mode):
            self._partners.add(message)
        return self._release(WAITING)

    def flush(self) -> list[Capture]:
        return self._release(0)

    def _release(self, may_wait: int) -> list[Capture]:
        """The waiting images that are complete, or that are past hoping for it."""
        captures = []
        while self._lefts:
            left, problem = self._lefts[0], self.missing_calibration()
            partner = self._partners.nearest(stamp_of(left))
            if len(self._lefts) <= may_wait and (
                problem or (partner is None and self._awaits(left))
            ):
                break
            parts = {"image": self._lefts.popleft(), **self._infos}
            if partner is not None:
                self._partners.use(partner)
                parts[_PARTNERS[self.mode]] = partner
            if self.mode == "stereo":
                parts["T_left_right"] = self._offset(left, partner)
            captures.append(self._capture(left, parts, problem or self._mismatch(parts)))
        return captures

    def _offset(self, left: Message, right: Message | None) -> Array | None:
        if right is not None:
            self._right_frame = frame_name(right.header.frame_id)
        return stereo_offset(self.tree, frame_name(left.header.frame_id), self._right_frame)

    def _awaits(self, left: Message) -> bool:
        if self._needs_right:
            return all(self._partners.nearest(stamp_of(later)) is None for later in self._lefts)
        return self.mode == "depth" and self._partners.may_come(stamp_of(left))

    def _mismatch(self, parts: dict[str, Message]) -> str:
        if self._needs_right and "right/image" not in parts:
            return "no right image with a matching stamp; check the sync, or raise stereo_slop"
        if "depth" not in parts:
            return ""
        ours, theirs = (frame_name(parts[role].header.frame_id) for role in ("image", "depth"))
        if theirs in ("", ours):
            return ""
        offset = self.tree.lookup(ours, theirs)
        if (
            offset is None
            or np.linalg.norm(offset[:3, 3]) > _SAME_PLACE
            or rotation_angle(offset[:3, :3]) > _SAME_WAY
        ):
            return (
                f"the depth is not aligned: its frame is '{theirs}', the image's '{ours}'; {_ALIGN}"
            )
        return ""

    def _mount_from_tf(self, sensor: str) -> Array | None:
        # Images stamped with the base frame name no optical frame, so they say nothing of a mount.
        mount = None if sensor == self.base_frame else super()._mount_from_tf(sensor)
        return None if mount is None else as_optical(mount, f"the images' frame '{sensor}'")

    def frame(self, capture: Capture) -> CameraFrame:
        if capture.problem:
            raise InputError(capture.problem)
        stereo = "right/image" in capture.parts
        left = self._calibration(capture, "camera_info")
        # The left view stays the same when the right camera fails, so that tracking goes on.
        of_pair = stereo or (
            self.mode == "stereo" and "right/camera_info" in capture.parts | self._from_files
        )
        if of_pair:
            left, right = self._pair(capture, left)
        image, lens = self._rectified(capture, "image", left, left if of_pair else None)
        right_image, baseline = None, 0.0
        if stereo:
            baseline = float(left.offset[0] - right.offset[0])
            check_baseline(baseline, "the calibration and tf give")
            right_image, _ = self._rectified(capture, "right/image", right, left)
            if right_image.shape != image.shape:
                raise InputError("the left and right images differ in size; check the cameras")
        mount = capture.T_base_sensor
        return CameraFrame(
            stamp=capture.stamp,
            T_base_sensor=None if mount is None else mount @ transform(lens.R_ideal_sensor.T),
            image=image,
            camera=lens.camera,
            right=right_image,
            baseline=baseline,
            depth=lens.depth(_depth(capture, image.shape)) if self.mode == "depth" else None,
            wheels=capture.wheels,
            gyro=capture.gyro,
        )

    def _calibration(self, capture: Capture, role: str) -> Calibration:
        return self._from_files.get(role) or calibration_from_message(capture.parts[role])

    def _pair(self, capture: Capture, left: Calibration) -> tuple[Calibration, Calibration]:
        right = self._calibration(capture, "right/camera_info")
        by_tf = None if left.pose and right.pose else capture.parts.get("T_left_right")
        pair = rectified_pair(left, right, by_tf)
        if is_rectified(self._parameters.image_geometry, left, self._image_topic):
            # Each image keeps its own pinhole.
            projection = np.column_stack([right.projection[:, :3], pair[1].projection[:, 3]])
            return pair[0], replace(pair[1], p=tuple(projection.ravel().tolist()))
        return pair

    def _rectified(
        self, capture: Capture, role: str, calibration: Calibration, left: Calibration | None
    ) -> tuple[Array, Rectifier]:
        image = self._decoder.grey(capture.parts[role])
        rectified = is_rectified(self._parameters.image_geometry, calibration, self._image_topic)
        lens = rectifier(calibration, image.shape, rectified, left)
        return lens(image), lens


def _from_files(parameters: CameraParameters, topic: str) -> dict[str, Calibration]:
    """By role. The left camera's file may hold both."""
    left, right = parameters.calibration_file, parameters.right_calibration_file
    rig = read_rig(Path(left).expanduser(), topic) if left else []
    found = dict(zip(("camera_info", "right/camera_info"), rig, strict=False))
    return found | ({"right/camera_info": read_rig(Path(right).expanduser())[-1]} if right else {})


def _depth(capture: Capture, shape: tuple[int, ...]) -> Array:
    """At the image's size. An image without one is still tracked, as one with only holes."""
    if "depth" not in capture.parts:
        return np.zeros(shape, np.float32)
    depth = decode_depth(capture.parts["depth"])
    if depth.shape == shape:
        return depth
    if abs(depth.shape[1] * shape[0] / (depth.shape[0] * shape[1]) - 1) > 0.01:
        raise InputError(
            f"the depth is not aligned: it is {depth.shape[1]} x {depth.shape[0]}, "
            f"the image {shape[1]} x {shape[0]}; {_ALIGN}"
        )
    return cv2.resize(depth, shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT)
