"""Folders of images or scans, presented as topics."""

import functools
import heapq
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from gtm_core.errors import InputError
from gtm_core.frames import SECOND
from gtm_core.geometry import Array
from gtm_core.io import messages
from gtm_core.io.files import IMAGE_SUFFIXES, files_in, reading
from gtm_core.io.formats.calibration import Calibration, read_calibration
from gtm_core.io.formats.clouds import CLOUD_SUFFIXES, read_records
from gtm_core.io.formats.images import read_image
from gtm_core.io.formats.points import points_and_times
from gtm_core.io.formats.text import read_table
from gtm_core.io.messages import Message
from gtm_core.io.recordings.source import Record, Source, Topic
from gtm_core.io.sensors.camera_info import calibration_message
from gtm_core.io.sensors.clouds import cloud_message
from gtm_core.io.sensors.images import image_message
from gtm_core.log import logger

DEFAULT_PERIOD = SECOND // 10
_NOT_SCANS = re.compile(r"(times|calib|poses?|pairs|readme|licen[sc]e|groundtruth)(\b|_).*")


@dataclass(frozen=True)
class Track:
    topic: str
    type: str
    stamps: Sequence[int]
    build: Callable[[int], Message]
    files: Sequence[Path] = ()


class Folder(Source):
    names_topics = False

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
    def sized(calibration: Calibration) -> Calibration:
        for file in files if not min(calibration.size) else ():
            try:
                height, width = read_image(file).shape[:2]
            except InputError:
                continue
            return replace(calibration, size=(width, height))
        return calibration

    def info(calibration: Calibration, index: int) -> Message:
        return calibration_message(messages.header(stamps[index], frame), sized(calibration))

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
                points_and_times(records)  # raises the reason, here with the file's name
        return cloud_message(messages.header(stamps[index], frame), records)

    return Track("/points", messages.CLOUD, stamps, scan, files)


def mount_track(stamp: int, mounts: dict[tuple[str, str], Array]) -> Track:
    return Track("/tf_static", messages.TF, [stamp], lambda _: messages.tf_message(stamp, mounts))


def read_times(path: Path) -> list[int] | None:
    """The stamps in a file of seconds. Without it, frames count as taken at 10 Hz."""
    if not path.exists():
        logger.info("%s has no %s, so the frames are taken as 10 Hz", path.parent, path.name)
        return None
    seconds = read_table(path, 1)[:, -1]
    if not ((seconds >= 0) & (seconds < 2**31)).all():
        raise InputError(f"{path}: times must be seconds from 0 to 2^31; convert them")
    return [round(float(value) * SECOND) for value in seconds]


def stamps_for(files: list[Path], times: list[int] | None) -> list[int]:
    numbers = [int(file.stem) for file in files if file.stem.isdecimal()]
    numbered = len(numbers) == len(files)
    if times is None:
        return [index * DEFAULT_PERIOD for index in range(len(files))]
    if len(times) != len(files) and numbered and max(numbers, default=0) < len(times):
        return [times[number] for number in numbers]
    if len(times) < len(files):
        raise InputError(
            f"{files[0].parent}: {len(files)} files but only {len(times)} times; "
            "complete the file of times, or remove it"
        )
    return times[: len(files)]


def calibration_file_in(folder: Path) -> Path | None:
    candidates = (folder / name for name in ("camera.yaml", "calibration.yaml", "calib.txt"))
    return next((file for file in candidates if file.exists()), None)


def open_plain_folder(path: Path) -> Folder:
    images, scans = files_in(path, IMAGE_SUFFIXES), _scan_files(path)
    if not images and not scans:
        raise InputError(
            f"{path}: found no images, scans or bag; give a KITTI sequence or drive, "
            "a folder of images or scans, or a bag"
        )
    # A KITTI sequence keeps these files one folder up.
    kitti_camera = re.fullmatch(r"image_([0-3])", path.resolve().name)
    home = path.resolve().parent if kitti_camera or path.resolve().name == "velodyne" else path
    times, tracks = read_times(home / "times.txt"), []
    if images:
        file = calibration_file_in(home)
        camera = int(kitti_camera[1]) if kitti_camera else None
        calibration = read_calibration(file, camera) if file else None
        tracks += camera_tracks("", "camera", images, stamps_for(images, times), calibration)
    if scans and (len(scans) > 1 or not images):
        tracks.append(scan_track("lidar", scans, stamps_for(scans, times)))
    return Folder(path, tracks)


def _scan_files(path: Path) -> list[Path]:
    """The scans, without the other tables that data sets such as ETH's keep beside them."""
    files = files_in(path, CLOUD_SUFFIXES)
    files = [file for file in files if not _NOT_SCANS.fullmatch(file.name.lower())]
    families = defaultdict(list)
    for file in files:
        families[re.sub(r"\d+", "", file.name.lower())].append(file)
    with reading(path):
        sizes = {name: sum(f.stat().st_size for f in each) for name, each in families.items()}
    largest = families[max(sizes, key=sizes.__getitem__)] if families else []
    if 1 < len(largest) < len(files):
        logger.info("%s: reading the %d files named like %s", path, len(largest), largest[0].name)
    return largest if len(largest) > 1 else files
