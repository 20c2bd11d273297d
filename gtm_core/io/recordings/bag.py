"""ROS 1 and ROS 2 bags as sources, including split, compressed and truncated ones."""

import copy
import functools
import itertools
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from pathlib import Path

from gtm_core.errors import InputError
from gtm_core.io import messages
from gtm_core.io.files import BAG_SUFFIXES, files_in, reading
from gtm_core.io.recordings import livox
from gtm_core.io.recordings.bag_storage import CUT_OFF, MAX_RECORD_BYTES, BagFile, tolerating_damage
from gtm_core.io.recordings.mcap_file import McapFile
from gtm_core.io.recordings.restamping import SAMPLE_MESSAGES, Restamper
from gtm_core.io.recordings.ros1_file import Ros1File
from gtm_core.io.recordings.source import Record, Source, Topic
from gtm_core.io.recordings.sqlite_file import SqliteFile
from gtm_core.runtime.log import logger

_READERS: dict[str, Callable[[Path], BagFile]] = {
    ".mcap": McapFile,
    ".db3": SqliteFile,
    ".bag": Ros1File,
}
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_RESTAMPED_TYPES = set(messages.KNOWN_TYPES) - {messages.TF, messages.CAMERA_INFO}


class Bag(Source):
    def __init__(self, path: Path) -> None:
        self.path, self.topics = path, {}
        self._paths = files_in(path, BAG_SUFFIXES) if path.is_dir() else [path]
        self._damaged: set[Path] = set()
        self._splits = _deduplicate(
            [(file, split) for file in self._paths if (split := self._open(file))]
        )
        self._restampers: dict[str, Restamper] = {}
        for _, split in self._splits:
            for name, count in split.counts.items():
                topic = _absolute_name(name)
                earlier = self.topics.get(topic, Topic("", 0)).count
                self.topics[topic] = Topic(_ros2_type(split.types[name]), earlier + count)
        self.topics = {name: topic for name, topic in self.topics.items() if topic.count}
        if not self._splits:
            raise InputError(f"{path}: not a readable bag; check that it was copied whole")

    def files(self) -> list[Path]:
        return self._paths

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        restampers: dict[str, Restamper] = {}
        for record in self._raw_records(topics):
            if record.type in _RESTAMPED_TYPES:
                if record.topic not in restampers:
                    restampers[record.topic] = copy.copy(self._initial_restamper(record.topic))
                with suppress(InputError):  # raised again when the caller loads the record
                    record = restampers[record.topic](record, record.load())
            yield record

    def _initial_restamper(self, topic: str) -> Restamper:
        if topic not in self._restampers:
            sample = []
            for record in itertools.islice(self._raw_records({topic}), SAMPLE_MESSAGES):
                with suppress(InputError):
                    sample.append((record.time, record.load()[:16]))
            self._restampers[topic] = Restamper(sample)
        return self._restampers[topic]

    def _raw_records(self, topics: Collection[str]) -> Iterator[Record]:
        for file, split in self._splits:
            names = [name for name in split.types if _absolute_name(name) in topics]
            with tolerating_damage(split, CUT_OFF):
                for name, time, data in split.entries(names) if names else ():
                    self._warn_once(file, split.damage)
                    load = functools.partial(_to_cdr, name, data, split.types[name], split.ros1)
                    yield Record(_absolute_name(name), _ros2_type(split.types[name]), time, load)
            self._warn_once(file, split.damage)

    def _open(self, file: Path) -> BagFile | None:
        with reading(file), file.open("rb"):
            pass
        compressed = file.suffix.lower() == ".zstd"
        suffix = Path(file.stem).suffix if file.suffix.lower() not in _READERS else file.suffix
        try:
            split = _READERS[suffix.lower()](self._decompress_file(file) if compressed else file)
        except MemoryError:
            raise
        except Exception:  # each storage library fails in its own way
            if len(self._paths) > 1:
                self._warn_once(file, CUT_OFF)
            return None
        self._warn_once(file, split.damage)
        return split

    @functools.cached_property
    def _temporary_folder(self) -> tempfile.TemporaryDirectory[str]:
        return tempfile.TemporaryDirectory(prefix="gtm-")

    def _decompress_file(self, path: Path) -> Path:
        import zstandard

        out = Path(self._temporary_folder.name) / path.stem
        with (
            path.open("rb") as source,
            out.open("wb") as target,
            suppress(zstandard.ZstdError),
        ):
            zstandard.ZstdDecompressor().copy_stream(source, target)
        return out

    def _warn_once(self, file: Path, damage: str) -> None:
        if damage and file not in self._damaged:
            self._damaged.add(file)
            logger.warning("%s %s", file, damage)


def _deduplicate(splits: list[tuple[Path, BagFile]]) -> list[tuple[Path, BagFile]]:
    """Of files that start alike, such as a .zstd and its decompressed copy, keeps the longest."""
    if len(splits) < 2:
        return splits
    kept: dict[object, tuple[Path, BagFile]] = {}
    for file, split in splits:
        start: object = file
        with suppress(Exception):  # a damaged file is reported when it is read
            busiest = max(sorted(split.counts), key=split.counts.__getitem__)
            start = _absolute_name(busiest), next(iter(split.entries([busiest])))[1]
        if start in kept:
            logger.info(
                "%s and %s are one recording, which is read once", kept[start][0], file.name
            )
        if start not in kept or sum(split.counts.values()) > sum(kept[start][1].counts.values()):
            kept[start] = file, split
    return list(kept.values())


def _absolute_name(topic: str) -> str:
    return "/" + topic.lstrip("/")


def _ros2_type(name: str) -> str:
    if livox.is_livox(name):
        return messages.CLOUD
    package, *_, message = name.split("/") if "/" in name else ("unknown", name)
    return messages.TF if message == "tfMessage" else f"{package}/msg/{message}"


def _to_cdr(topic: str, data: bytes, msgtype: str, ros1: bool) -> bytes:
    with reading(topic):
        data = _decompress_message(data) if not ros1 and data.startswith(_ZSTD_MAGIC) else data
        if livox.is_livox(msgtype):
            return livox.as_cloud(data, ros1)
        return messages.from_ros1(data, _ros2_type(msgtype)) if ros1 else data


def _decompress_message(data: bytes) -> bytes:
    import zstandard

    with suppress(zstandard.ZstdError):
        if zstandard.frame_content_size(data) <= MAX_RECORD_BYTES:
            return zstandard.decompress(data, max_output_size=MAX_RECORD_BYTES)
    raise InputError("a compressed message cannot be unpacked; the recording is damaged")
