"""Pairs images with their calibration, right partner and wheel pose, and rectifies them."""

from collections import deque
from pathlib import Path

from gtm_core.errors import InputError
from gtm_core.frames import SECOND, CameraFrame
from gtm_core.geometry import Array, transform
from gtm_core.io.formats.calibration import Calibration, read_calibration
from gtm_core.io.messages import Message, stamp_of
from gtm_core.io.sensors.camera_info import calibration_from_message
from gtm_core.io.sensors.images import ImageDecoder
from gtm_core.io.sensors.inputs import Capture, SensorInput
from gtm_core.io.sensors.rectification import Rectifier, is_rectified, rectifier
from gtm_core.io.sensors.wheels import WheelHistory
from gtm_core.settings import CameraParameters

_WAITING = 8  # images kept while their other parts are on the way


class CameraInput(SensorInput[CameraFrame]):
    primary = "image"

    def __init__(self, parameters: CameraParameters, image_topic: str) -> None:
        super().__init__(parameters)
        self._parameters, self._image_topic = parameters, image_topic
        self.stereo = parameters.mode == "stereo"
        files = {
            "camera_info": (parameters.calibration_file, None),
            "right/camera_info": (parameters.right_calibration_file, 1),
        }
        self._from_files = {
            role: read_calibration(Path(name).expanduser(), camera)
            for role, (name, camera) in files.items()
            if name
        }
        self._infos: dict[str, Message] = {}
        self._lefts: deque[Message] = deque()
        self._rights: deque[Message] = deque(maxlen=_WAITING)
        self._wheels = WheelHistory()
        self._decoders = {"image": ImageDecoder(), "right/image": ImageDecoder()}

    def expect_right_camera(self) -> None:
        self.stereo = self._parameters.mode != "mono"

    def missing_calibration(self) -> str:
        """What to tell the user while a calibration is missing, else nothing."""
        for side in ("", "right/") if self.stereo else ("",):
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
        if role == "image":
            self._lefts.append(message)
        elif role == "right/image":
            self.expect_right_camera()
            if self.stereo:
                self._rights.append(message)
        elif role == "wheel_odom":
            self._wheels.add(message)
        else:
            self._infos[role] = message
        return self._release(_WAITING)

    def flush(self) -> list[Capture]:
        return self._release(0)

    def _release(self, may_wait: int) -> list[Capture]:
        """The waiting images that are complete, or that are past hoping for it."""
        captures = []
        while self._lefts:
            left = self._lefts[0]
            right, problem = self._partner(left), self.missing_calibration()
            overtaken = False
            if self.stereo and right is None and not problem:
                problem = (
                    "no right image with a matching stamp; check the sync, or raise stereo_slop"
                )
                overtaken = any(self._partner(later) is not None for later in self._lefts)
            if problem and not overtaken and len(self._lefts) <= may_wait:
                break
            self._lefts.popleft()
            parts = {"image": left, "wheels": self._wheels.at(stamp_of(left)), **self._infos}
            if right is not None:
                parts["right/image"] = right
                while self._rights.popleft() is not right:
                    pass
            captures.append(self._capture(left, parts, problem))
        return captures

    def _partner(self, left: Message) -> Message | None:
        def distance(right: Message) -> int:
            return abs(stamp_of(right) - stamp_of(left))

        nearest = min(self._rights, key=distance, default=None)
        close = nearest is not None and distance(nearest) <= self._parameters.stereo_slop * SECOND
        return nearest if close else None

    def _mount_from_tf(self, sensor: str) -> Array | None:
        # Images stamped with the base frame name no optical frame, so they say nothing of a mount.
        return None if sensor == self._base_frame else super()._mount_from_tf(sensor)

    def frame(self, capture: Capture) -> CameraFrame:
        if capture.problem:
            raise InputError(capture.problem)
        stereo = "right/image" in capture.parts
        left = self._calibration(capture, "camera_info")
        image, lens = self._rectified(capture, "image", left, left if stereo else None)
        right_image, baseline = None, 0.0
        if stereo:
            right = self._calibration(capture, "right/camera_info")
            right_image, _ = self._rectified(capture, "right/image", right, left)
            baseline = float(left.offset[0] - right.offset[0])
            if right_image.shape != image.shape:
                raise InputError("the left and right images differ in size; check the cameras")
            if baseline <= 0:
                raise InputError(
                    f"the P matrices give a baseline of {baseline:g} m; "
                    "swap the cameras, or set P[0, 3] = -fx * baseline for the right one"
                )
        mount = capture.T_base_sensor
        return CameraFrame(
            stamp=capture.stamp,
            T_base_sensor=None if mount is None else mount @ transform(lens.R_ideal_sensor.T),
            image=image,
            camera=lens.camera,
            right=right_image,
            baseline=baseline,
            T_odom_wheels=capture.parts["wheels"],
        )

    def _calibration(self, capture: Capture, role: str) -> Calibration:
        return self._from_files.get(role) or calibration_from_message(capture.parts[role])

    def _rectified(
        self, capture: Capture, role: str, calibration: Calibration, left: Calibration | None
    ) -> tuple[Array, Rectifier]:
        image = self._decoders[role].grey(capture.parts[role])
        rectified = is_rectified(self._parameters.image_geometry, calibration, self._image_topic)
        lens = rectifier(calibration, image.shape, rectified, left)
        return lens(image), lens
