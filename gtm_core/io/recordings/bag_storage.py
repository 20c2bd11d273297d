"""Readers of MCAP, SQLite and ROS 1 bag files, which list the topics and stream the messages."""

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
MAX_RECORD_BYTES = 1 << 30
_OP_MESSAGE, _OP_CHUNK, _OP_CONNECTION = b"\x02", b"\x05", b"\x07"  # ROS 1's record types


class BagFile(Protocol):
    types: dict[str, str]
    counts: dict[str, int]
    ros1: bool  # whether the messages are in ROS 1's serialisation
    intact: bool  # false if the file is truncated or damaged

    def entries(self, topics: Collection[str]) -> Iterator[Entry]: ...


def _count_messages(entries: Iterator[Entry]) -> Counter[str]:
    """The number of messages per topic, up to the point where the file is truncated."""
    counts: Counter[str] = Counter()
    try:
        for topic, _, _ in entries:
            counts[topic] += 1
    except Exception:  # the error's type depends on where the file ends
        if not counts:
            raise
    return counts


class McapFile:
    """Uses `mcap`, since `rosbags` reads neither the ROS 1 profile nor a truncated file."""

    def __init__(self, path: Path) -> None:
        from mcap.reader import SeekingReader

        self._path, self.ros1 = path, False
        self.types: dict[str, str] = {}
        with path.open("rb") as file:
            try:
                summary = SeekingReader(file, record_size_limit=MAX_RECORD_BYTES).get_summary()
                self.intact = True
            except Exception:  # the summary is at the end, so a truncated file has none
                summary, self.intact = None, False
        self._indexed = bool(summary and summary.statistics and summary.chunk_indexes)
        self.counts: dict[str, int] = Counter()
        if self._indexed and summary and summary.statistics:
            counts = summary.statistics.channel_message_counts
            for channel_id, channel in summary.channels.items():
                self._register_channel(summary.schemas.get(channel.schema_id), channel)
                self.counts[channel.topic] += counts.get(channel_id, 0)
        else:
            self.counts = _count_messages(self.entries(None))

    def _register_channel(self, schema: Any, channel: Any) -> None:
        self.types[channel.topic] = schema.name if schema else "unknown"
        self.ros1 |= channel.message_encoding == "ros1"

    def entries(self, topics: Collection[str] | None) -> Iterator[Entry]:
        from mcap.reader import NonSeekingReader, SeekingReader

        with self._path.open("rb") as file:
            reader_class = SeekingReader if self._indexed else NonSeekingReader
            reader = reader_class(file, record_size_limit=MAX_RECORD_BYTES)
            for schema, channel, message in reader.iter_messages(
                topics, log_time_order=self._indexed
            ):
                self._register_channel(schema, channel)
                yield channel.topic, message.log_time, message.data


class SqliteFile:
    ros1 = False

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            page_size, pages = struct.unpack(">16xH10xI", file.read(32))
        self.intact = path.stat().st_size >= page_size * pages
        with closing(self._connect()) as database:
            rows = database.execute("SELECT id, name, type FROM topics").fetchall()
            self._names = {topic_id: name for topic_id, name, _ in rows}
            self.types = {name: msgtype for _, name, msgtype in rows}
            try:
                counts = database.execute("SELECT topic_id, COUNT(*) FROM messages GROUP BY 1")
                self.counts = {self._names[topic_id]: count for topic_id, count in counts}
                database.execute("SELECT MAX(timestamp) FROM messages").fetchone()
            except sqlite3.DatabaseError:
                self.intact = False
        if not self.intact:
            self.counts = _count_messages(self.entries(self.types))

    def _connect(self) -> sqlite3.Connection:
        # A recorder that was killed leaves its last messages in the write-ahead log.
        mode = "mode=ro" if Path(f"{self._path}-wal").exists() else "immutable=1"
        database = sqlite3.connect(f"{self._path.resolve().as_uri()}?{mode}", uri=True)
        database.execute("PRAGMA writable_schema = ON")  # lets SQLite open a truncated file
        return database

    def entries(self, topics: Collection[str]) -> Iterator[Entry]:
        topic_ids = ",".join(str(int(key)) for key, name in self._names.items() if name in topics)
        order = "timestamp" if self.intact else "id"
        query = f"SELECT id, topic_id, timestamp FROM messages WHERE topic_id IN ({topic_ids})"
        with closing(self._connect()) as database:
            for message_id, topic_id, time in database.execute(f"{query} ORDER BY {order}"):
                (data,) = database.execute(
                    "SELECT data FROM messages WHERE id = ?", [message_id]
                ).fetchone()
                yield self._names[topic_id], time, data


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
            self.intact = True
        except Exception:  # the index is at the end, so a truncated bag has none
            self.intact = False
            self.counts = _count_messages(self.entries(None))

    def entries(self, topics: Collection[str] | None) -> Iterator[Entry]:
        from rosbags.rosbag1 import Reader

        if self.intact:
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
        """Reads the records in file order. An uncompressed chunk's records follow its header."""
        from lz4 import frame as lz4

        while prefix := file.read(4):
            header = _ros1_fields(_read_exactly(file, struct.unpack("<I", prefix)[0]))
            (size,) = struct.unpack("<I", _read_exactly(file, 4))
            if header.get(b"compression") == b"none":
                continue
            data = _read_exactly(file, size)
            if header[b"op"] == _OP_CHUNK:
                codec = {b"bz2": bz2, b"lz4": lz4}[header[b"compression"]]
                yield from self._scan(io.BytesIO(codec.decompress(data)), names)
            elif header[b"op"] == _OP_CONNECTION:
                names[header[b"conn"]] = topic = header[b"topic"].decode()
                self.types[topic] = _ros1_fields(data)[b"type"].decode()
            elif header[b"op"] == _OP_MESSAGE:
                seconds, nanoseconds = struct.unpack("<II", header[b"time"])
                yield names[header[b"conn"]], seconds * 1_000_000_000 + nanoseconds, data


def _read_exactly(file: BinaryIO, size: int) -> bytes:
    if size > MAX_RECORD_BYTES or len(data := file.read(size)) < size:
        raise EOFError
    return data


def _ros1_fields(data: bytes) -> dict[bytes, bytes]:
    fields, offset = {}, 0
    while offset < len(data):
        (size,) = struct.unpack_from("<I", data, offset)
        name, _, fields[name] = data[offset + 4 : offset + 4 + size].partition(b"=")
        offset += 4 + size
    return fields
