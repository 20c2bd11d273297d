"""Reads the SQLite files of ROS 2 bags."""

import sqlite3
import struct
from collections.abc import Collection, Iterator
from contextlib import closing
from pathlib import Path

from gtm_core.io.recordings.bag_storage import CUT_OFF, Entry, count_messages


class SqliteFile:
    ros1 = False

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            page_size, pages = struct.unpack(">16xH10xI", file.read(32))
        self.damage = CUT_OFF if path.stat().st_size < page_size * pages else ""
        with closing(self._connect()) as database:
            rows = database.execute("SELECT id, name, type FROM topics").fetchall()
            self._names = {topic_id: name for topic_id, name, _ in rows}
            self.types = {name: msgtype for _, name, msgtype in rows}
            try:
                counts = database.execute("SELECT topic_id, COUNT(*) FROM messages GROUP BY 1")
                self.counts = {self._names[topic_id]: count for topic_id, count in counts}
                database.execute("SELECT MAX(timestamp) FROM messages").fetchone()
            except sqlite3.DatabaseError:
                self.damage = CUT_OFF
        self._indexed = not self.damage
        if not self._indexed:
            self.counts = count_messages(self, self.entries(self.types))

    def _connect(self) -> sqlite3.Connection:
        # A recorder that was killed leaves its last messages in the write-ahead log.
        mode = "mode=ro" if Path(f"{self._path}-wal").exists() else "immutable=1"
        database = sqlite3.connect(f"{self._path.resolve().as_uri()}?{mode}", uri=True)
        database.execute("PRAGMA writable_schema = ON")  # lets SQLite open a truncated file
        return database

    def entries(self, topics: Collection[str]) -> Iterator[Entry]:
        topic_ids = ",".join(str(int(key)) for key, name in self._names.items() if name in topics)
        order = "timestamp" if self._indexed else "id"
        query = f"SELECT id, topic_id, timestamp FROM messages WHERE topic_id IN ({topic_ids})"
        with closing(self._connect()) as database:
            for message_id, topic_id, time in database.execute(f"{query} ORDER BY {order}"):
                (data,) = database.execute(
                    "SELECT data FROM messages WHERE id = ?", [message_id]
                ).fetchone()
                yield self._names[topic_id], time, data
