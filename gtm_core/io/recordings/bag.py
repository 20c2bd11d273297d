"""ROS 1 and ROS 2 bags as sources: whole or split, plain or compressed."""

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
from gtm_core.io.recordings.bag_storage import (
    LARGEST_RECORD,
    BagFile,
    McapFile,
    Ros1File,
    SqliteFile,
)
from gtm_core.io.recordings.restamping import SAMPLE, Restamper
from gtm_core.io.recordings.source import Record, Source, Topic
from gtm_core.runtime.log import logger

_READERS: dict[str, Callable[[Path], BagFile]] = {
    ".mcap": McapFile,
    ".db3": SqliteFile,
    ".bag": Ros1File,
}
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_STAMPED = set(messages.KNOWN_TYPES) - {messages.TF, messages.CAMERA_INFO}


class Bag(Source):
    def __init__(self, path: Path) -> None:
        self.path, self.topics = path, {}
        self._paths = files_in(path, BAG_SUFFIXES) if path.is_dir() else [path]
        self._damaged: set[Path] = set()
        self._parts = _distinct(
            [(file, part) for file in self._paths if (part := self._open(file))]
        )
        self._judged: dict[str, Restamper] = {}
        for _, part in self._parts:
            for name, count in part.counts.items():
                earlier = self.topics.get(_absolute(name), Topic("", 0)).count
                self.topics[_absolute(name)] = Topic(_ros2_type(part.types[name]), earlier + count)
        self.topics = {name: topic for name, topic in self.topics.items() if topic.count}
        if not self._parts:
            raise InputError(f"{path}: not a readable bag; check that it was copied whole")

    def files(self) -> list[Path]:
        return self._paths

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        restampers: dict[str, Restamper] = {}
        for record in self._recorded(topics):
            if record.type in _STAMPED:
                if record.topic not in restampers:
                    restampers[record.topic] = copy.copy(self._restamper(record.topic))
                with suppress(InputError):  # which whoever loads it will hear of
                    record = restampers[record.topic](record, record.load())
            yield record

    def _restamper(self, topic: str) -> Restamper:
        if topic not in self._judged:
            first = []
            for record in itertools.islice(self._recorded({topic}), SAMPLE):
                with suppress(InputError):
                    first.append((record.time, record.load()[:16]))
            self._judged[topic] = Restamper(first)
        return self._judged[topic]

    def _recorded(self, topics: Collection[str]) -> Iterator[Record]:
        for file, part in self._parts:
            names = [name for name in part.types if _absolute(name) in topics]
            try:
                for name, time, data in part.entries(names) if names else ():
                    load = functools.partial(_as_cdr, name, data, part.types[name], part.ros1)
                    yield Record(_absolute(name), _ros2_type(part.types[name]), time, load)
            except Exception:  # each storage library fails in its own way
                self._warn_damaged(file)

    def _open(self, file: Path) -> BagFile | None:
        with reading(file), file.open("rb"):
            pass
        packed = file.suffix.lower() == ".zstd"
        suffix = Path(file.stem).suffix if file.suffix.lower() not in _READERS else file.suffix
        try:
            part = _READERS[suffix.lower()](self._unpacked(file) if packed else file)
        except Exception:
            if len(self._paths) > 1:
                self._warn_damaged(file)
            return None
        if not part.whole:
            self._warn_damaged(file)
        return part

    @functools.cached_property
    def _scratch(self) -> tempfile.TemporaryDirectory[str]:
        return tempfile.TemporaryDirectory(prefix="gtm-")

    def _unpacked(self, file: Path) -> Path:
        import zstandard

        plain = Path(self._scratch.name) / file.stem
        with file.open("rb") as source, plain.open("wb") as target, suppress(zstandard.ZstdError):
            zstandard.ZstdDecompressor().copy_stream(source, target)
        return plain

    def _warn_damaged(self, file: Path) -> None:
        if file not in self._damaged:
            self._damaged.add(file)
            logger.warning("%s is cut off or damaged; using the messages before that place", file)


def _distinct(parts: list[tuple[Path, BagFile]]) -> list[tuple[Path, BagFile]]:
    """Of files that begin alike, as a packed one and its unpacked copy do, the fullest."""
    if len(parts) < 2:
        return parts
    kept: dict[object, tuple[Path, BagFile]] = {}
    for file, part in parts:
        start: object = file
        with suppress(Exception):  # of a damaged file, which is reported when it is read
            busiest = max(sorted(part.counts), key=part.counts.__getitem__)
            start = _absolute(busiest), next(iter(part.entries([busiest])))[1]
        if start in kept:
            logger.info(
                "%s and %s are one recording, which is read once", kept[start][0], file.name
            )
        if start not in kept or sum(part.counts.values()) > sum(kept[start][1].counts.values()):
            kept[start] = file, part
    return list(kept.values())


def _absolute(topic: str) -> str:
    return "/" + topic.lstrip("/")


def _ros2_type(name: str) -> str:
    if livox.is_livox(name):
        return messages.CLOUD
    package, *_, message = name.split("/") if "/" in name else ("unknown", name)
    return messages.TF if message == "tfMessage" else f"{package}/msg/{message}"


def _as_cdr(topic: str, data: bytes, kind: str, ros1: bool) -> bytes:
    with reading(topic):
        data = _unpacked(data) if not ros1 and data.startswith(_ZSTD_MAGIC) else data
        if livox.is_livox(kind):
            return livox.as_cloud(data, ros1)
        return messages.from_ros1(data, _ros2_type(kind)) if ros1 else data


def _unpacked(data: bytes) -> bytes:
    import zstandard

    with suppress(zstandard.ZstdError):
        if zstandard.frame_content_size(data) <= LARGEST_RECORD:
            return zstandard.decompress(data, max_output_size=LARGEST_RECORD)
    raise InputError("a compressed message cannot be unpacked; the recording is damaged")
