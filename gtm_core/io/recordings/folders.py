"""Folders of images or scans, presented as topics."""

import functools
import heapq
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.io import messages
from gtm_core.io.files import reading
from gtm_core.io.formats.calibration import Calibration
from gtm_core.io.formats.clouds import read_records
from gtm_core.io.formats.images import read_image
from gtm_core.io.formats.points import points_and_times
from gtm_core.io.messages import Message
from gtm_core.io.recordings.source import Record, Source, Topic
from gtm_core.io.sensors.camera_info import calibration_message
from gtm_core.io.sensors.clouds import cloud_message
from gtm_core.io.sensors.images import image_message


@dataclass(frozen=True)
class Track:
    """One topic of a folder. `build` makes the message with a given index."""

    topic: str
    type: str
    stamps: Sequence[int]
    build: Callable[[int], Message]
    files: Sequence[Path] = ()


class Folder(Source):
    has_own_topic_names = False

    def __init__(self, path: Path, tracks: list[Track], pose_frame: str | None = None) -> None:
        self.path, self.pose_frame, self._tracks = path, pose_frame, tracks
        self.topics = {track.topic: Topic(track.type, len(track.stamps)) for track in tracks}

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        streams = [_records(track) for track in self._tracks if track.topic in topics]
        return heapq.merge(*streams, key=lambda record: record.time)

    def files(self) -> list[Path]:
        files = [file for track in self._tracks for file in track.files]
        return [*{file.parent for file in files}, *files]


def _records(track: Track) -> Iterator[Record]:
    def load(index: int) -> bytes:
        return messages.serialise(track.build(index))

    for index, stamp in enumerate(track.stamps):
        yield Record(track.topic, track.type, stamp, functools.partial(load, index))


def camera_tracks(
    prefix: str, frame: str, files: list[Path], stamps: list[int], calibration: Calibration | None
) -> list[Track]:
    def image(index: int) -> Message:
        return image_message(messages.header(stamps[index], frame), read_image(files[index]))

    @functools.cache
    def with_image_size(calibration: Calibration) -> Calibration:
        if min(calibration.size):
            return calibration
        for file in files:
            try:
                height, width = read_image(file).shape[:2]
            except InputError:
                continue
            return replace(calibration, size=(width, height))
        return calibration

    def info(calibration: Calibration, index: int) -> Message:
        return calibration_message(
            messages.header(stamps[index], frame), with_image_size(calibration)
        )

    tracks = [Track(f"{prefix}/image", messages.IMAGE, stamps, image, files)]
    if calibration:
        build = functools.partial(info, calibration)
        tracks.insert(0, Track(f"{prefix}/camera_info", messages.CAMERA_INFO, stamps, build))
    return tracks


def scan_track(frame: str, files: list[Path], stamps: list[int]) -> Track:
    def scan(index: int) -> Message:
        with reading(files[index]):
            records = read_records(files[index])
            if not len(records) or not {"x", "y", "z"} <= set(records.dtype.names or ()):
                points_and_times(records)  # raises here, so that the error names the file
        return cloud_message(messages.header(stamps[index], frame), records)

    return Track("/points", messages.CLOUD, stamps, scan, files)


def mount_track(stamp: int, mounts: dict[tuple[str, str], Array]) -> Track:
    return Track("/tf_static", messages.TF, [stamp], lambda _: messages.tf_message(stamp, mounts))
