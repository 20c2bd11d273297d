"""The images of a panorama, with a calibration only if there is one."""

from contextlib import suppress
from pathlib import Path

from gtm_core.errors import InputError
from gtm_core.frames import ColourFrame
from gtm_core.io.formats.calibration import read_calibration
from gtm_core.io.formats.trajectories import seconds_text
from gtm_core.io.messages import Message
from gtm_core.io.sensors.camera_info import calibration_from_message
from gtm_core.io.sensors.images import ImageDecoder
from gtm_core.io.sensors.inputs import Capture, SensorInput
from gtm_core.io.sensors.rectification import is_rectified, rectifier
from gtm_core.settings import LensParameters, MountParameters


class ColourInput(SensorInput[ColourFrame]):
    primary = "image"

    def __init__(self, parameters: LensParameters, image_topic: str) -> None:
        super().__init__(MountParameters())
        self._parameters, self._topic, self._decoder = parameters, image_topic, ImageDecoder()
        file = parameters.calibration_file
        self._calibration = read_calibration(Path(file).expanduser()) if file else None

    def _accept(self, role: str, message: Message) -> list[Capture]:
        if role == "image":
            return [self._capture(message, {"image": message, "calibration": self._calibration})]
        if not self._parameters.calibration_file:
            with suppress(InputError):  # an uncalibrated driver sends zeros, and that is fine here
                self._calibration = calibration_from_message(message)
        return []

    def frame(self, capture: Capture) -> ColourFrame:
        if capture.problem:
            raise InputError(capture.problem)
        image, camera = self._decoder.decode(capture.parts["image"]), None
        if calibration := capture.parts["calibration"]:
            rectified = is_rectified(self._parameters.image_geometry, calibration, self._topic)
            lens = rectifier(calibration, image.shape[:2], rectified, None)
            image, camera = lens(image), lens.camera
        return ColourFrame(
            stamp=capture.stamp, name=seconds_text(capture.stamp), image=image, camera=camera
        )
