"""Synchronises images with their calibration and right or depth image, and rectifies them."""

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
from gtm_core.io.sensors.mounts import camera_mount, stereo_offset, to_optical_frame
from gtm_core.io.sensors.rectification import Rectifier, is_rectified, make_rectifier
from gtm_core.io.sensors.sync import QUEUE_SIZE, SyncQueue
from gtm_core.pipelines.frames import CameraFrame
from gtm_core.runtime.log import logger
from gtm_core.settings.groups import CameraParameters

_SYNCED_ROLE = {"stereo": "right/image", "depth": "depth"}
# A depth frame this close to the image's frame counts as registered to it.
_MAX_DEPTH_OFFSET_M = 0.003
_MAX_DEPTH_ROTATION_RAD = 0.003
_RIGHT_TIMEOUT_FRAMES = 5  # after which mode auto goes on with the left camera alone
_ALIGN_HINT = "use the driver's aligned or registered depth, or depth_image_proc's register node"


class CameraInput(SensorInput[CameraFrame]):
    primary = "image"

    def __init__(self, parameters: CameraParameters, image_topic: str, depth: bool = False) -> None:
        super().__init__(parameters)
        self._parameters, self._image_topic = parameters, image_topic
        if depth and parameters.mode in ("mono", "stereo"):
            raise InputError(f"mode {parameters.mode} uses no depth; leave out one of the two")
        self.mode = "depth" if depth else parameters.mode.replace("auto", "mono")
        self.configured_mount = camera_mount(parameters)
        self._file_calibrations = _read_calibration_files(parameters, image_topic)
        self._camera_infos: dict[str, Message] = {}
        self._pending: deque[Message] = deque()  # left images
        self._frames_without_right = 0
        self._right_frame = ""
        self._sync = SyncQueue(parameters.stereo_slop)
        self._decoder = ImageDecoder()

    def expect_right_camera(self) -> None:
        if self._parameters.mode == "auto" and self.mode == "mono":
            self.mode = "stereo"

    @property
    def _needs_right(self) -> bool:
        timed_out = self._frames_without_right > _RIGHT_TIMEOUT_FRAMES
        return self.mode == "stereo" and not (timed_out and self._parameters.mode == "auto")

    def missing_calibration(self) -> str:
        """The message for the user if a calibration is missing, or an empty string."""
        for side in ("", "right/") if self._needs_right else ("",):
            if f"{side}camera_info" not in self._camera_infos | self._file_calibrations:
                option = f"{side.replace('/', '_')}calibration_file"
                return f"no {side}camera_info; provide it, or set {option} to a calibration YAML"
        return ""

    def check_calibration(self) -> None:
        """Raises for a missing or invalid calibration, which would otherwise fail every frame."""
        if missing := self.missing_calibration():
            raise InputError(missing)
        for role in self._camera_infos.keys() - self._file_calibrations.keys():
            calibration_from_message(self._camera_infos[role])

    def _accept(self, role: str, message: Message) -> list[Capture]:
        if role == "right/image":
            self.expect_right_camera()
            self._frames_without_right = 0
        if role == "image":
            self._pending.append(message)
            self._frames_without_right += self.mode == "stereo"
            just_timed_out = self._frames_without_right == _RIGHT_TIMEOUT_FRAMES + 1
            if just_timed_out and self.mode == "stereo" and not self._needs_right:
                logger.warning(
                    "the right camera is silent; tracking with the left until it is back"
                )
        elif role.endswith("camera_info"):
            self._camera_infos[role] = message
        elif role == _SYNCED_ROLE.get(self.mode):
            self._sync.add(message)
        return self._pop_ready(QUEUE_SIZE)

    def flush(self) -> list[Capture]:
        return self._pop_ready(0)

    def _pop_ready(self, max_pending: int) -> list[Capture]:
        """Captures of the pending images that are complete, or can wait no longer."""
        captures = []
        while self._pending:
            left, problem = self._pending[0], self.missing_calibration()
            synced = self._sync.match(stamp_of(left))
            if len(self._pending) <= max_pending and (
                problem or (synced is None and self._should_wait(left))
            ):
                break
            parts = {"image": self._pending.popleft(), **self._camera_infos}
            if synced is not None:
                self._sync.drop_through(synced)
                parts[_SYNCED_ROLE[self.mode]] = synced
            if self.mode == "stereo":
                parts["T_left_right"] = self._lookup_extrinsics(left, synced)
            captures.append(self._capture(left, parts, problem or self._pairing_error(parts)))
        return captures

    def _lookup_extrinsics(self, left: Message, right: Message | None) -> Array | None:
        if right is not None:
            self._right_frame = frame_name(right.header.frame_id)
        return stereo_offset(self.tree, frame_name(left.header.frame_id), self._right_frame)

    def _should_wait(self, left: Message) -> bool:
        if self._needs_right:
            return all(self._sync.match(stamp_of(later)) is None for later in self._pending)
        return self.mode == "depth" and self._sync.may_arrive(stamp_of(left))

    def _pairing_error(self, parts: dict[str, Message]) -> str:
        """Why the right or depth image does not go with the left one, or an empty string."""
        if self._needs_right and "right/image" not in parts:
            return "no right image with a matching stamp; check the sync, or raise stereo_slop"
        if "depth" not in parts:
            return ""
        image_frame = frame_name(parts["image"].header.frame_id)
        depth_frame = frame_name(parts["depth"].header.frame_id)
        if depth_frame in ("", image_frame):
            return ""
        offset = self.tree.lookup(image_frame, depth_frame)
        if (
            offset is None
            or np.linalg.norm(offset[:3, 3]) > _MAX_DEPTH_OFFSET_M
            or rotation_angle(offset[:3, :3]) > _MAX_DEPTH_ROTATION_RAD
        ):
            return (
                f"the depth is not aligned: its frame is '{depth_frame}', "
                f"the image's '{image_frame}'; {_ALIGN_HINT}"
            )
        return ""

    def _mount_from_tf(self, sensor: str) -> Array | None:
        # The base frame is no optical frame, so images stamped with it give no mount.
        mount = None if sensor == self.base_frame else super()._mount_from_tf(sensor)
        return None if mount is None else to_optical_frame(mount, f"the images' frame '{sensor}'")

    def frame(self, capture: Capture) -> CameraFrame:
        if capture.problem:
            raise InputError(capture.problem)
        stereo = "right/image" in capture.parts
        left = self._calibration(capture, "camera_info")
        # The left image keeps its rectification if the right camera fails, so tracking goes on.
        as_pair = stereo or (
            self.mode == "stereo" and "right/camera_info" in capture.parts | self._file_calibrations
        )
        if as_pair:
            left, right = self._stereo_calibrations(capture, left)
        image, rectify = self._decode_and_rectify(capture, "image", left, left if as_pair else None)
        right_image, baseline = None, 0.0
        if stereo:
            baseline = float(left.offset[0] - right.offset[0])
            check_baseline(baseline, "the calibration and tf give")
            right_image, _ = self._decode_and_rectify(capture, "right/image", right, left)
            if right_image.shape != image.shape:
                raise InputError("the left and right images differ in size; check the cameras")
        mount, depth = capture.T_base_sensor, None
        if self.mode == "depth":
            depth = rectify.depth(_registered_depth(capture, image.shape))
        return CameraFrame(
            stamp=capture.stamp,
            T_base_sensor=None if mount is None else mount @ transform(rectify.R_ideal_sensor.T),
            image=image,
            camera=rectify.camera,
            right=right_image,
            baseline=baseline,
            depth=depth,
            wheels=capture.wheels,
            gyro=capture.gyro,
            faults=capture.faults,
        )

    def _calibration(self, capture: Capture, role: str) -> Calibration:
        return self._file_calibrations.get(role) or calibration_from_message(capture.parts[role])

    def _stereo_calibrations(
        self, capture: Capture, left: Calibration
    ) -> tuple[Calibration, Calibration]:
        right = self._calibration(capture, "right/camera_info")
        T_left_right = None if left.pose and right.pose else capture.parts.get("T_left_right")
        pair = rectified_pair(left, right, T_left_right)
        if is_rectified(self._parameters.image_geometry, left, self._image_topic):
            # Each image keeps its own intrinsics, and takes only the baseline from the pair.
            projection = np.column_stack([right.projection[:, :3], pair[1].projection[:, 3]])
            return pair[0], replace(pair[1], p=tuple(projection.ravel().tolist()))
        return pair

    def _decode_and_rectify(
        self, capture: Capture, role: str, calibration: Calibration, left: Calibration | None
    ) -> tuple[Array, Rectifier]:
        image = self._decoder.grey(capture.parts[role])
        rectified = is_rectified(self._parameters.image_geometry, calibration, self._image_topic)
        rectify = make_rectifier(calibration, image.shape, rectified, left)
        return rectify(image), rectify


def _read_calibration_files(parameters: CameraParameters, topic: str) -> dict[str, Calibration]:
    """The calibrations by role. The left camera's file may hold both."""
    left, right = parameters.calibration_file, parameters.right_calibration_file
    rig = read_rig(Path(left).expanduser(), topic) if left else []
    calibrations = dict(zip(("camera_info", "right/camera_info"), rig, strict=False))
    if right:
        calibrations["right/camera_info"] = read_rig(Path(right).expanduser())[-1]
    return calibrations


def _registered_depth(capture: Capture, shape: tuple[int, ...]) -> Array:
    """The depth at the image's size. If it is missing it is all holes, so tracking goes on."""
    if "depth" not in capture.parts:
        return np.zeros(shape, np.float32)
    depth = decode_depth(capture.parts["depth"])
    if depth.shape == shape:
        return depth
    if abs(depth.shape[1] * shape[0] / (depth.shape[0] * shape[1]) - 1) > 0.01:
        raise InputError(
            f"the depth is not aligned: it is {depth.shape[1]} x {depth.shape[0]}, "
            f"the image {shape[1]} x {shape[0]}; {_ALIGN_HINT}"
        )
    return cv2.resize(depth, shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT)
