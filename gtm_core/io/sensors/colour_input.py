"""The sensor input of a panorama: colour images, for which a calibration is optional."""

from gtm_core.errors import InputError
from gtm_core.io.formats.calibration import Calibration
from gtm_core.io.formats.trajectories import format_seconds
from gtm_core.io.messages import Message
from gtm_core.io.sensors.camera_info import calibration_from_message
from gtm_core.io.sensors.images import ImageDecoder
from gtm_core.io.sensors.inputs import Capture, SensorInput
from gtm_core.io.sensors.undistortion import Undistorter
from gtm_core.pipelines.frames import ColourFrame
from gtm_core.settings.groups import LensParameters, MountParameters


class ColourInput(SensorInput[ColourFrame]):
    primary = "image"

    def __init__(self, parameters: LensParameters, image_topic: str) -> None:
        super().__init__(MountParameters())
        self._undistorter = Undistorter(parameters, image_topic)
        self._decoder = ImageDecoder(keep_bit_depth=True)
        self._from_camera_info: Calibration | None = None

    def _accept(self, role: str, message: Message) -> list[Capture]:
        if role == "image":
            return [
                self._capture(message, {"image": message, "calibration": self._from_camera_info})
            ]
        is_calibrated = message.k[0] or message.p[0]
        if is_calibrated and not self._undistorter.from_file:
            self._from_camera_info = calibration_from_message(message)
        return []

    def frame(self, capture: Capture) -> ColourFrame:
        if capture.problem:
            raise InputError(capture.problem)
        image, name = self._decoder.decode(capture.parts["image"]), format_seconds(capture.stamp)
        return self._undistorter.frame(capture.stamp, name, image, capture.parts["calibration"])
