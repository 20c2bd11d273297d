"""The interface of the readers of bag files, and their handling of damage."""

from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Protocol

Entry = tuple[str, int, bytes]  # topic, time, serialised message
MAX_RECORD_BYTES = 1 << 30
CUT_OFF = "is cut off or damaged; using the messages that can be read"


class BagFile(Protocol):
    types: dict[str, str]
    counts: dict[str, int]
    ros1: bool  # whether the messages are in ROS 1's serialisation
    damage: str  # the first that was found, to follow the file's name in a warning; or empty

    def entries(self, topics: Collection[str]) -> Iterator[Entry]: ...


@contextmanager
def tolerating_damage(file: BagFile, damage: str) -> Iterator[None]:
    """Ends the block at an error, and notes it as damage to the file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception:  # each storage library fails in its own way
        file.damage = file.damage or damage


def count_messages(file: BagFile, entries: Iterator[Entry]) -> Counter[str]:
    """The number of messages per topic that can be read."""
    counts: Counter[str] = Counter()
    with tolerating_damage(file, CUT_OFF):
        for topic, _, _ in entries:
            counts[topic] += 1
    if file.damage and not counts:
        raise ValueError("no message can be read")
    return counts
