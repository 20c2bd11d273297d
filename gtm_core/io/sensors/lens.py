"""A panorama's images, undistorted if there is a calibration."""

from pathlib import Path

from gtm_core.geometry import Array
from gtm_core.io.formats.calibration import Calibration
from gtm_core.io.formats.calibration_files import read_calibration
from gtm_core.io.sensors.rectification import is_rectified, rectifier
from gtm_core.pipelines.frames import ColourFrame
from gtm_core.settings.groups import LensParameters


class Lens:
    def __init__(self, parameters: LensParameters, topic: str = "") -> None:
        self._geometry, self._topic, file = (
            parameters.image_geometry,
            topic,
            parameters.calibration_file,
        )
        self.from_file = read_calibration(Path(file).expanduser()) if file else None

    def frame(
        self, stamp: int, name: str, image: Array, sent: Calibration | None = None
    ) -> ColourFrame:
        if not (calibration := self.from_file or sent):
            return ColourFrame(stamp=stamp, name=name, image=image)
        rectified = is_rectified(self._geometry, calibration, self._topic)
        ideal = rectifier(calibration, image.shape[:2], rectified, None, square=True)
        return ColourFrame(stamp=stamp, name=name, image=ideal(image), camera=ideal.camera)
