"""The three kinds of bag file. Each lists its topics, and streams their messages in time order."""

import bz2
import io
import sqlite3
import struct
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, BinaryIO, Protocol

Entry = tuple[str, int, bytes]  # topic, time, serialised message
LARGEST_RECORD = 1 << 30


class BagFile(Protocol):
    types: dict[str, str]
    counts: dict[str, int]
    ros1: bool
    whole: bool

    def entries(self, topics: Collection[str]) -> Iterator[Entry]: ...


def _count(entries: Iterator[Entry]) -> Counter[str]:
    """The messages per topic, up to the place where a file is cut off."""
    counts: Counter[str] = Counter()
    try:
        for topic, _, _ in entries:
            counts[topic] += 1
    except Exception:  # a cut can fall anywhere, and each layer has its own error
        if not counts:
            raise
    return counts


class McapFile:
    """Read with `mcap`, since `rosbags` takes neither the ROS 1 profile nor a cut-off file."""

    def __init__(self, path: Path) -> None:
        from mcap.reader import SeekingReader

        self._path, self.ros1 = path, False
        self.types: dict[str, str] = {}
        with path.open("rb") as file:
            try:
                summary = SeekingReader(file, record_size_limit=LARGEST_RECORD).get_summary()
                self.whole = True
            except Exception:  # the summary is at the end, so a cut-off file has none
                summary, self.whole = None, False
        self._indexed = bool(summary and summary.statistics and summary.chunk_indexes)
        self.counts: dict[str, int] = Counter()
        if self._indexed and summary and summary.statistics:
            for number, channel in summary.channels.items():
                self._note(summary.schemas.get(channel.schema_id), channel)
                self.counts[channel.topic] += summary.statistics.channel_message_counts.get(
                    number, 0
                )
        else:
            self.counts = _count(self.entries(None))

    def _note(self, schema: Any, channel: Any) -> None:
        self.types[channel.topic] = schema.name if schema else "unknown"
        self.ros1 |= channel.message_encoding == "ros1"

    def entries(self, topics: Collection[str] | None) -> Iterator[Entry]:
        from mcap.reader import NonSeekingReader, SeekingReader

        with self._path.open("rb") as file:
            kind = SeekingReader if self._indexed else NonSeekingReader
            reader = kind(file, record_size_limit=LARGEST_RECORD)
            for schema, channel, message in reader.iter_messages(
                topics, log_time_order=self._indexed
            ):
                self._note(schema, channel)
                yield channel.topic, message.log_time, message.data


class SqliteFile:
    ros1 = False

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            page_size, pages = struct.unpack(">16xH10xI", file.read(32))
        self.whole = path.stat().st_size >= page_size * pages
        with closing(self._connect()) as database:
            rows = database.execute("SELECT id, name, type FROM topics").fetchall()
            self._names = {number: name for number, name, _ in rows}
            self.types = {name: kind for _, name, kind in rows}
            try:
                counts = database.execute("SELECT topic_id, COUNT(*) FROM messages GROUP BY 1")
                self.counts = {self._names[number]: count for number, count in counts}
                database.execute("SELECT MAX(timestamp) FROM messages").fetchone()
            except sqlite3.DatabaseError:
                self.whole = False
        if not self.whole:
            self.counts = _count(self.entries(self.types))

    def _connect(self) -> sqlite3.Connection:
        # A recorder that was killed leaves its last messages in the write-ahead log.
        mode = "mode=ro" if Path(f"{self._path}-wal").exists() else "immutable=1"
        database = sqlite3.connect(f"{self._path.resolve().as_uri()}?{mode}", uri=True)
        database.execute("PRAGMA writable_schema = ON")  # or SQLite refuses a cut-off file whole
        return database

    def entries(self, topics: Collection[str]) -> Iterator[Entry]:
        numbers = ",".join(
            str(int(number)) for number, name in self._names.items() if name in topics
        )
        order = "timestamp" if self.whole else "id"
        query = f"SELECT id, topic_id, timestamp FROM messages WHERE topic_id IN ({numbers})"
        with closing(self._connect()) as database:
            for row, number, time in database.execute(f"{query} ORDER BY {order}"):
                (data,) = database.execute(
                    "SELECT data FROM messages WHERE id = ?", [row]
                ).fetchone()
                yield self._names[number], time, data


class Ros1File:
    ros1 = True

    def __init__(self, path: Path) -> None:
        from rosbags.rosbag1 import Reader

        self._path, self.types = path, {}
        self.counts: dict[str, int] = Counter()
        try:
            with Reader(path) as reader:
                for connection in reader.connections:
                    self.types[connection.topic] = connection.msgtype
                    self.counts[connection.topic] += connection.msgcount
            self.whole = True
        except Exception:  # the index is at the end, so a cut-off bag has none
            self.whole = False
            self.counts = _count(self.entries(None))

    def entries(self, topics: Collection[str] | None) -> Iterator[Entry]:
        from rosbags.rosbag1 import Reader

        if self.whole:
            with Reader(self._path) as reader:
                wanted = [each for each in reader.connections if each.topic in (topics or ())]
                for connection, time, data in reader.messages(wanted) if wanted else ():
                    yield connection.topic, time, data
            return
        with self._path.open("rb") as file:
            if not file.readline(20).startswith(b"#ROSBAG V2.0"):
                raise ValueError("not a ROS 1 bag")
            yield from (
                entry for entry in self._scan(file, {}) if topics is None or entry[0] in topics
            )

    def _scan(self, file: BinaryIO, names: dict[bytes, str]) -> Iterator[Entry]:
        """Walk the records in file order. A plain chunk's records simply follow its header."""
        from lz4 import frame as lz4

        while head := file.read(4):
            header = _ros1_fields(_exactly(file, struct.unpack("<I", head)[0]))
            (size,) = struct.unpack("<I", _exactly(file, 4))
            if header.get(b"compression") == b"none":
                continue
            data = _exactly(file, size)
            if header[b"op"] == b"\x05":
                unpack = {b"bz2": bz2.decompress, b"lz4": lz4.decompress}[header[b"compression"]]
                yield from self._scan(io.BytesIO(unpack(data)), names)
            elif header[b"op"] == b"\x07":
                names[header[b"conn"]] = topic = header[b"topic"].decode()
                self.types[topic] = _ros1_fields(data)[b"type"].decode()
            elif header[b"op"] == b"\x02":
                seconds, nanoseconds = struct.unpack("<II", header[b"time"])
                yield names[header[b"conn"]], seconds * 1_000_000_000 + nanoseconds, data


def _exactly(file: BinaryIO, size: int) -> bytes:
    if size > LARGEST_RECORD or len(data := file.read(size)) < size:
        raise EOFError
    return data


def _ros1_fields(data: bytes) -> dict[bytes, bytes]:
    fields, at = {}, 0
    while at < len(data):
        (size,) = struct.unpack_from("<I", data, at)
        name, _, fields[name] = data[at + 4 : at + 4 + size].partition(b"=")
        at += 4 + size
    return fields
