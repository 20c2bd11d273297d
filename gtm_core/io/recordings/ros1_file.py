"""Reads ROS 1 bags: by their index, or record by record where the index is missing or wrong."""

import bz2
import io
import re
import struct
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import BinaryIO

from gtm_core.io.recordings.bag_storage import (
    CUT_OFF,
    MAX_RECORD_BYTES,
    Entry,
    count_messages,
    tolerating_damage,
)

_OP_MESSAGE, _OP_CHUNK, _OP_CONNECTION = b"\x02", b"\x05", b"\x07"  # record types
# The length of a chunk's header, and its three fields in any order.
_CHUNK_HEADER = re.compile(
    rb"[\x28\x29]\0{3}(?:\x04\0{3}op=\x05|\x09\0{3}size=.{4}|.\0{3}compression=(?:none|bz2|lz4)){3}",
    re.DOTALL,
)
_MAX_CHUNK_HEADER_BYTES = 45
_SEARCH_BLOCK_BYTES = 1 << 16


class Ros1File:
    ros1 = True

    def __init__(self, path: Path) -> None:
        from rosbags.rosbag1 import Reader

        self._path, self.types, self.damage = path, {}, ""
        self.counts: dict[str, int] = Counter()
        self._topics: dict[int, str] = {}  # by connection
        # The index is at the end, so a truncated bag has none.
        with tolerating_damage(self, CUT_OFF), Reader(path) as reader:
            for connection in reader.connections:
                self._topics[connection.id] = connection.topic
                self.types[connection.topic] = connection.msgtype
                self.counts[connection.topic] += connection.msgcount
        self._indexed = not self.damage
        if not self._indexed:
            self.counts = count_messages(self, self._in_file_order())

    def entries(self, topics: Collection[str]) -> Iterator[Entry]:
        from rosbags.rosbag1 import Reader

        latest: dict[str, int] = {}  # the time up to which the index has served each topic
        if self._indexed:
            with tolerating_damage(self, CUT_OFF), Reader(self._path) as reader:
                wanted = [each for each in reader.connections if each.topic in topics]
                for connection, time, data in reader.messages(wanted) if wanted else ():
                    latest[connection.topic] = time
                    yield connection.topic, time, data
                return
        for topic, time, data in self._in_file_order():
            if topic in topics and time > latest.get(topic, -1):
                yield topic, time, data

    def _in_file_order(self) -> Iterator[Entry]:
        """Reads only the chunks, and searches for each, since any length between may be wrong."""
        with self._path.open("rb") as file:
            if not file.readline(20).startswith(b"#ROSBAG V2.0"):
                raise ValueError("not a ROS 1 bag")
            while _seek_chunk(file):
                resume = file.tell() + 1
                with tolerating_damage(self, CUT_OFF):
                    for entry in self._read_records(file):
                        resume = max(resume, file.tell())
                        yield entry
                file.seek(resume)

    def _read_records(self, file: BinaryIO) -> Iterator[Entry]:
        """Reads up to the next index record. An uncompressed chunk's records follow its header."""
        from lz4 import frame as lz4

        while prefix := file.read(4):
            header = _fields(_read_exactly(file, struct.unpack("<I", prefix)[0]))
            if header[b"op"] not in (_OP_MESSAGE, _OP_CHUNK, _OP_CONNECTION):
                return
            (size,) = struct.unpack("<I", _read_exactly(file, 4))
            if header.get(b"compression") == b"none":
                continue
            data = _read_exactly(file, size)
            if header[b"op"] == _OP_CHUNK:
                codec = {b"bz2": bz2, b"lz4": lz4}[header[b"compression"]]
                yield from self._read_records(io.BytesIO(codec.decompress(data)))
                continue
            (connection,) = struct.unpack("<I", header[b"conn"])
            if header[b"op"] == _OP_MESSAGE:
                seconds, nanoseconds = struct.unpack("<II", header[b"time"])
                yield self._topics[connection], seconds * 1_000_000_000 + nanoseconds, data
            elif connection not in self._topics:
                self.types[topic := header[b"topic"].decode()] = _fields(data)[b"type"].decode()
                self._topics[connection] = topic


def _seek_chunk(file: BinaryIO) -> bool:
    """Moves to the header of the next chunk, if there is one."""
    while len(block := file.read(_SEARCH_BLOCK_BYTES)) > _MAX_CHUNK_HEADER_BYTES:
        if match := _CHUNK_HEADER.search(block):
            file.seek(match.start() - len(block), io.SEEK_CUR)
            return True
        file.seek(-_MAX_CHUNK_HEADER_BYTES, io.SEEK_CUR)
    return False


def _read_exactly(file: BinaryIO, size: int) -> bytes:
    if size > MAX_RECORD_BYTES or len(data := file.read(size)) < size:
        raise EOFError
    return data


def _fields(data: bytes) -> dict[bytes, bytes]:
    fields, offset = {}, 0
    while offset < len(data):
        (size,) = struct.unpack_from("<I", data, offset)
        name, _, fields[name] = data[offset + 4 : offset + 4 + size].partition(b"=")
        offset += 4 + size
    return fields
