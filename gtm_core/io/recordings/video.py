"""A video file, presented as topics."""

import functools
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path

import cv2

from gtm_core.errors import MAX_PIXELS, InputError, check_size
from gtm_core.geometry import Array
from gtm_core.io import messages
from gtm_core.io.files import reading
from gtm_core.io.formats.calibration_files import read_calibration
from gtm_core.io.recordings.frame_times import DEFAULT_PERIOD_NS
from gtm_core.io.recordings.layouts import find_calibration_file
from gtm_core.io.recordings.source import Record, Source, Topic
from gtm_core.io.sensors.camera_info import calibration_message
from gtm_core.io.sensors.images import image_message
from gtm_core.pipelines.frames import SECOND
from gtm_core.runtime.log import logger

_MIN_DECODED_FRACTION = 0.9  # a container only estimates its number of frames


def _open_video(path: Path) -> cv2.VideoCapture:
    with reading(path):
        path.stat()
        video = cv2.VideoCapture(str(path.resolve()))
        if not video.isOpened():
            raise InputError("not a readable video; convert it to MP4")
        pixels = video.get(cv2.CAP_PROP_FRAME_WIDTH) * video.get(cv2.CAP_PROP_FRAME_HEIGHT)
        check_size("pixels", int(pixels), MAX_PIXELS)
    return video


def frame_count(path: Path) -> int:
    """The number of frames that the container reports, or zero."""
    return max(int(_open_video(path).get(cv2.CAP_PROP_FRAME_COUNT)), 0)


def video_images(path: Path) -> Iterator[tuple[int, Array]]:
    """Yields each frame's own stamp and image, since a phone's frame rate varies."""
    video, stamp = _open_video(path), -1
    rate = video.get(cv2.CAP_PROP_FPS)
    period = round(SECOND / rate) if 0.01 < rate < 1000 else DEFAULT_PERIOD_NS
    count = 0
    while (read := video.read())[0]:
        reported = round(video.get(cv2.CAP_PROP_POS_MSEC) * 1e6)
        stamp = reported if reported > stamp else stamp + period
        count += 1
        yield stamp, read[1]
    if count < _MIN_DECODED_FRACTION * (claimed := video.get(cv2.CAP_PROP_FRAME_COUNT)) - 1:
        logger.warning("%s ends after %d of its %d frames; is it cut off?", path, count, claimed)


class Video(Source):
    has_own_topic_names = False

    def __init__(self, path: Path) -> None:
        self.path, count = path, frame_count(path)
        self.topics = {"/image": Topic(messages.IMAGE, count)}
        if file := find_calibration_file(path.parent):
            self._calibration = read_calibration(file)
            self.topics["/camera_info"] = Topic(messages.CAMERA_INFO, count)

    def files(self) -> list[Path]:
        return [self.path]

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        wanted = sorted(self.topics.keys() & topics)
        for stamp, image in video_images(self.path) if wanted else ():
            for topic in wanted:
                load = functools.partial(self._load, topic, stamp, image)
                yield Record(topic, self.topics[topic].type, stamp, load)

    def _load(self, topic: str, stamp: int, image: Array) -> bytes:
        header = messages.header(stamp, "camera")
        if topic == "/image":
            return messages.serialise(image_message(header, image))
        size = self._calibration.size if min(self._calibration.size) else image.shape[1::-1]
        return messages.serialise(
            calibration_message(header, replace(self._calibration, size=size))
        )
