"""A recording's images, for a panorama."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import cv2

from gtm_core.errors import MAX_PIXELS, InputError, check_size
from gtm_core.frames import ColourFrame
from gtm_core.io.files import reading
from gtm_core.io.recordings import replay
from gtm_core.io.recordings.opening import open_source
from gtm_core.io.recordings.topics import Roles, camera_roles
from gtm_core.io.sensors.colour_input import ColourInput
from gtm_core.log import warn_throttled
from gtm_core.settings import LensParameters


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
