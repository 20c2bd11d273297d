"""The interface of all recordings: topics of serialised ROS 2 messages, in time order."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from gtm_core.errors import InputError
from gtm_core.io.files import reading
from gtm_core.io.messages import Message, deserialise


@dataclass(frozen=True)
class Topic:
    type: str
    count: int


@dataclass(frozen=True)
class Record:
    topic: str
    type: str
    time: int  # when it was recorded
    load: Callable[[], bytes]  # lazy, so that one bad file does not end the stream

    def message(self) -> Message:
        data = self.load()
        with reading(self.topic):
            return deserialise(data, self.type)


class Source(ABC):
    path: Path
    topics: dict[str, Topic]
    # The frame in which the data set states its poses, if not the sensor's own.
    pose_frame: str | None = None
    # True for a bag. The topics of a folder or video are named after the nodes' default inputs.
    has_own_topic_names = True

    @abstractmethod
    def records(self, topics: Collection[str]) -> Iterator[Record]: ...

    @abstractmethod
    def files(self) -> list[Path]:
        """The paths that the source reads, which no output may overwrite."""

    def first_messages(self, topic: str, count: int = 1) -> Iterator[Message]:
        """Yields those of the topic's first `count` messages that are readable."""
        if topic in self.topics:
            for record in itertools.islice(self.records({topic}), count):
                try:
                    yield record.message()
                except InputError:
                    continue
