"""ROS 1 and ROS 2 bags as sources: whole or split, plain or compressed."""

import functools
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from pathlib import Path

from gtm_core.errors import InputError
from gtm_core.io import messages
from gtm_core.io.files import BAG_SUFFIXES, files_in, reading
from gtm_core.io.recordings.bag_storage import (
    LARGEST_RECORD,
    BagFile,
    McapFile,
    Ros1File,
    SqliteFile,
)
from gtm_core.io.recordings.source import Record, Source, Topic
from gtm_core.log import logger

_READERS: dict[str, Callable[[Path], BagFile]] = {
    ".mcap": McapFile,
    ".db3": SqliteFile,
    ".bag": Ros1File,
}
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


class Bag(Source):
    def __init__(self, path: Path) -> None:
        self.path, self.topics = path, {}
        self._paths = files_in(path, BAG_SUFFIXES) if path.is_dir() else [path]
        self._parts: list[tuple[Path, BagFile]] = []
        self._damaged: set[Path] = set()
        for file in self._paths:
            if part := self._open(file):
                self._parts.append((file, part))
                for name, count in part.counts.items():
                    earlier = self.topics.get(_absolute(name), Topic("", 0)).count
                    self.topics[_absolute(name)] = Topic(
                        _ros2_type(part.types[name]), earlier + count
                    )
        self.topics = {name: topic for name, topic in self.topics.items() if topic.count}
        if not self._parts:
            raise InputError(f"{path}: not a readable bag; check that it was copied whole")

    def files(self) -> list[Path]:
        return self._paths

    def records(self, topics: Collection[str]) -> Iterator[Record]:
        for file, part in self._parts:
            names = [name for name in part.types if _absolute(name) in topics]
            try:
                for name, time, data in part.entries(names) if names else ():
                    kind = _ros2_type(part.types[name])
                    load = functools.partial(_as_cdr, name, data, kind, part.ros1)
                    yield Record(_absolute(name), kind, time, load)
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


def _absolute(topic: str) -> str:
    return "/" + topic.lstrip("/")


def _ros2_type(name: str) -> str:
    package, *_, message = name.split("/") if "/" in name else ("unknown", name)
    return messages.TF if message == "tfMessage" else f"{package}/msg/{message}"


def _as_cdr(topic: str, data: bytes, kind: str, ros1: bool) -> bytes:
    with reading(topic):
        if ros1:
            return messages.from_ros1(data, kind)
        if not data.startswith(_ZSTD_MAGIC):
            return data
        import zstandard

        try:
            if zstandard.frame_content_size(data) <= LARGEST_RECORD:
                return zstandard.decompress(data, max_output_size=LARGEST_RECORD)
        except zstandard.ZstdError:
            pass
        raise InputError("a compressed message cannot be unpacked; the recording is damaged")
