"""The images of a panorama: from messages, with a calibration only if there is one, or a video."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import cv2

from gtm_core.errors import MAX_PIXELS, InputError, check_size
from gtm_core.frames import ColourFrame
from gtm_core.io.files import reading
from gtm_core.io.formats.calibration import calibration_from_message, read_calibration
from gtm_core.io.formats.trajectories import seconds_text
from gtm_core.io.messages import Message
from gtm_core.io.recordings import replay
from gtm_core.io.recordings.opening import open_source
from gtm_core.io.recordings.topics import Roles, camera_roles
from gtm_core.io.sensors.images import ImageDecoder
from gtm_core.io.sensors.inputs import Capture, SensorInput
from gtm_core.io.sensors.rectification import is_rectified, rectifier
from gtm_core.log import warn_throttled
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


def source_frames(
    path: Path, parameters: LensParameters, chosen: Roles
) -> tuple[Iterator[ColourFrame], int]:
    """The readable frames of a bag or KITTI folder, and how many it has in all."""
    source = open_source(path)
    roles = camera_roles(source, chosen, stereo=False)
    sensor = ColourInput(parameters, roles["image"])
    replay.prime(source, roles, sensor)

    def frames() -> Iterator[ColourFrame]:
        for capture in replay.captures(source, roles, sensor):
            try:
                yield sensor.frame(capture)
            except InputError as error:
                warn_throttled("skipped a frame of %s: %s", roles["image"], error)

    return frames(), source.topics[roles["image"]].count


def video_frames(path: Path) -> tuple[Iterator[ColourFrame], int]:
    with reading(path):
        path.stat()
        video = cv2.VideoCapture(str(path.resolve()))
        if not video.isOpened():
            raise InputError("not a readable video; convert it to MP4")
        pixels = video.get(cv2.CAP_PROP_FRAME_WIDTH) * video.get(cv2.CAP_PROP_FRAME_HEIGHT)
        check_size("pixels", int(pixels), MAX_PIXELS)

    def frames() -> Iterator[ColourFrame]:
        for index in itertools.count():
            read, image = video.read()
            if not read:
                return
            yield ColourFrame(stamp=index, name=f"{path.name}#{index}", image=image)

    return frames(), max(int(video.get(cv2.CAP_PROP_FRAME_COUNT)), 0)
