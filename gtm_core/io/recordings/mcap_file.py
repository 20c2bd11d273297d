"""Reads MCAP files, checks their checksums, and leaves out the chunks that are damaged.

It uses `mcap`, since `rosbags` reads neither the ROS 1 profile nor a truncated file.
"""

import heapq
import io
import struct
import zlib
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from gtm_core.io.recordings.bag_storage import (
    CUT_OFF,
    MAX_RECORD_BYTES,
    Entry,
    count_messages,
    tolerating_damage,
)

_BAD_CHUNK = "is damaged: a chunk fails its checksum or cannot be unpacked; using the other chunks"
_BAD_DATA = "is damaged: it fails its checksum, so some of its messages may be wrong"
_FOOTER_END = struct.Struct("<QQI8x")  # summary start, summary offset start, summary CRC, magic
_BYTES_AFTER_SUMMARY_CRC_RANGE = 12
_RECORD_PREFIX_BYTES = 9  # opcode and length


class _BoundedFile(io.BufferedReader):
    """Refuses a damaged length before allocating it, so that a MemoryError is a real one."""

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(path))
        self._max_size = min(path.stat().st_size, MAX_RECORD_BYTES)

    def read(self, size: int | None = -1, /) -> bytes:
        if size and size > self._max_size:
            raise EOFError
        return super().read(size)


class McapFile:
    def __init__(self, path: Path) -> None:
        self._path, self.ros1, self.damage = path, False, ""
        self.types: dict[str, str] = {}
        self.counts: dict[str, int] = Counter()
        self._schemas: dict[int, Any] = {}
        self._topics: dict[int, str] = {}  # by channel
        self._chunk_indexes: list[Any] = []
        # The summary is at the end, so a truncated file has none.
        with tolerating_damage(self, CUT_OFF):
            self._read_summary()
        if not self._chunk_indexes:
            self.counts = count_messages(self, self.entries(None))

    def entries(self, topics: Collection[str] | None) -> Iterator[Entry]:
        with _BoundedFile(self._path) as file:
            if self._chunk_indexes:
                yield from self._in_time_order(file, self.types if topics is None else topics)
            else:
                yield from (e for e in self._in_file_order(file) if not topics or e[0] in topics)

    def _read_summary(self) -> None:
        from mcap.reader import SeekingReader

        with _BoundedFile(self._path) as file:
            _check_summary_crc(file)
            file.seek(0)
            summary = SeekingReader(file, record_size_limit=MAX_RECORD_BYTES).get_summary()
        if summary:
            self._schemas |= summary.schemas
            for channel in summary.channels.values():
                self._register_channel(channel)
        if summary and summary.statistics:
            for channel_id, topic in self._topics.items():
                self.counts[topic] += summary.statistics.channel_message_counts.get(channel_id, 0)
            self._chunk_indexes = summary.chunk_indexes

    def _register_channel(self, channel: Any) -> None:
        schema = self._schemas.get(channel.schema_id)
        self._topics[channel.id] = channel.topic
        self.types[channel.topic] = schema.name if schema else "unknown"
        self.ros1 |= channel.message_encoding == "ros1"

    def _in_time_order(self, file: _BoundedFile, topics: Collection[str]) -> Iterator[Entry]:
        """Merges the chunks, whose times may overlap. Each is unpacked only when it is due."""
        wanted = {channel_id for channel_id, topic in self._topics.items() if topic in topics}
        queue: list[tuple[int, int, int, Entry | None]] = sorted(
            (index.message_start_time, index.chunk_start_offset, -1, None)
            for index in self._chunk_indexes
            if not index.message_index_offsets or wanted & index.message_index_offsets.keys()
        )
        missing = sum(self.counts.get(topic, 0) for topic in topics)
        while queue:
            _, offset, _, entry = heapq.heappop(queue)
            if entry:
                missing -= 1
                yield entry
                continue
            for position, each in enumerate(self._read_chunk_at(file, offset)):
                if each[0] in topics:
                    heapq.heappush(queue, (each[1], offset, position, each))
        if missing > 0 and not self.damage:  # the only sign where there is no checksum
            self.damage = CUT_OFF

    def _read_chunk_at(self, file: _BoundedFile, offset: int) -> list[Entry]:
        from mcap.data_stream import ReadDataStream
        from mcap.records import Chunk

        with tolerating_damage(self, _BAD_CHUNK):
            file.seek(offset + _RECORD_PREFIX_BYTES)
            return self._to_entries(_unpack(Chunk.read(ReadDataStream(file))))
        return []

    def _in_file_order(self, file: _BoundedFile) -> Iterator[Entry]:
        from mcap.records import Chunk, DataEnd
        from mcap.stream_reader import CRCValidationError, StreamReader

        reader = StreamReader(
            file, emit_chunks=True, validate_crcs=True, record_size_limit=MAX_RECORD_BYTES
        )
        try:
            for record in reader.records:
                if isinstance(record, DataEnd):
                    return
                entries: list[Entry] = []
                with tolerating_damage(self, _BAD_CHUNK):
                    records = _unpack(record) if isinstance(record, Chunk) else [record]
                    entries = self._to_entries(records)
                yield from entries
        except CRCValidationError:  # of the whole data section, so it cannot say which message
            self.damage = self.damage or _BAD_DATA

    def _to_entries(self, records: list[Any]) -> list[Entry]:
        from mcap.records import Channel, Message, Schema

        entries = []
        for record in records:
            if isinstance(record, Message):
                entries.append((self._topics[record.channel_id], record.log_time, record.data))
            elif isinstance(record, Schema):
                self._schemas.setdefault(record.id, record)
            elif isinstance(record, Channel) and record.id not in self._topics:
                self._register_channel(record)
        return entries


def _check_summary_crc(file: _BoundedFile) -> None:
    size = file.seek(-_FOOTER_END.size, io.SEEK_END) + _FOOTER_END.size
    start, _, crc = _FOOTER_END.unpack(file.read(_FOOTER_END.size))
    if start and crc:  # a CRC of zero means that none was written
        file.seek(start)
        if zlib.crc32(file.read(max(size - _BYTES_AFTER_SUMMARY_CRC_RANGE - start, 0))) != crc:
            raise ValueError("the summary fails its checksum")


def _unpack(chunk: Any) -> list[Any]:
    import zstandard
    from mcap.stream_reader import breakup_chunk

    size = zstandard.frame_content_size(chunk.data) if chunk.compression == "zstd" else 0
    if max(size, chunk.uncompressed_size) > MAX_RECORD_BYTES:
        raise ValueError("the chunk's size is damaged")
    return breakup_chunk(chunk, validate_crc=True)
