"""Undistorts a panorama's images, if there is a calibration."""

from pathlib import Path

from gtm_core.geometry import Array
from gtm_core.io.formats.calibration import Calibration
from gtm_core.io.formats.calibration_files import read_calibration
from gtm_core.io.sensors.rectification import is_rectified, make_rectifier
from gtm_core.pipelines.frames import ColourFrame
from gtm_core.settings.groups import LensParameters


class Undistorter:
    def __init__(self, parameters: LensParameters, topic: str = "") -> None:
        self._geometry, self._topic = parameters.image_geometry, topic
        file = parameters.calibration_file
        self.from_file = read_calibration(Path(file).expanduser()) if file else None

    def frame(
        self, stamp: int, name: str, image: Array, from_camera_info: Calibration | None = None
    ) -> ColourFrame:
        if not (calibration := self.from_file or from_camera_info):
            return ColourFrame(stamp=stamp, name=name, image=image)
        rectified = is_rectified(self._geometry, calibration, self._topic)
        undistort = make_rectifier(
            calibration, image.shape[:2], rectified, None, square_pixels=True
        )
        return ColourFrame(stamp=stamp, name=name, image=undistort(image), camera=undistort.camera)
