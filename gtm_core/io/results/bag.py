"""Writes a source as a ROS 2 MCAP bag."""

import tempfile
from pathlib import Path

from rosbags.interfaces import (
    Qos,
    QosDurability,
    QosHistory,
    QosLiveliness,
    QosReliability,
    QosTime,
)
from rosbags.rosbag2 import StoragePlugin, Writer

from gtm_core.errors import InputError
from gtm_core.io import messages
from gtm_core.io.files import reading
from gtm_core.io.recordings.republishing import known_topics, load_records, without_robot_poses
from gtm_core.io.recordings.source import Source
from gtm_core.runtime.log import logger, progress

_NO_TIME_LIMIT = QosTime(0, 0)
_LATCHED = Qos(
    history=QosHistory.KEEP_LAST,
    depth=100,
    reliability=QosReliability.RELIABLE,
    durability=QosDurability.TRANSIENT_LOCAL,
    deadline=_NO_TIME_LIMIT,
    lifespan=_NO_TIME_LIMIT,
    liveliness=QosLiveliness.AUTOMATIC,
    liveliness_lease_duration=_NO_TIME_LIMIT,
    avoid_ros_namespace_conventions=False,
)


def write_bag(source: Source, out: Path, keep_tf: bool = False) -> int:
    """Writes a new folder or .mcap file, and returns the number of messages."""
    with reading(out):
        if out.exists() and (not out.is_dir() or any(out.iterdir())):
            raise InputError("already exists; choose a new name")
        out.parent.mkdir(parents=True, exist_ok=True)
        # The bag appears under its name only once it is complete.
        with tempfile.TemporaryDirectory(prefix=".gtm-", dir=out.parent) as scratch:
            folder = Path(scratch) / out.resolve().stem
            count = _write(source, folder, keep_tf)
            (next(folder.glob("*.mcap")) if out.suffix == ".mcap" else folder).replace(out)
    return count


def _write(source: Source, folder: Path, keep_tf: bool) -> int:
    topics, count = known_topics(source), 0
    if others := sorted(set(source.topics) - set(topics)):
        logger.info("leaving out the topics of other types: %s", ", ".join(others))
    with Writer(folder, version=8, storage_plugin=StoragePlugin.MCAP) as writer:
        connections = {
            name: writer.add_connection(
                name,
                source.topics[name].type,
                typestore=messages.typestore(),
                offered_qos_profiles=[_LATCHED] if name == "/tf_static" else [],
            )
            for name in topics
        }
        total = sum(source.topics[name].count for name in topics)
        for record, data in progress(load_records(source.records(topics)), total, "message"):
            if record.topic == "/tf" and not keep_tf:
                data = messages.serialise(without_robot_poses(record.message(), "base_link"))
            writer.write(connections[record.topic], record.time, data)
            count += 1
    return count
