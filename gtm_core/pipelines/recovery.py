"""The state machine for the loss of tracking, for cameras and scanners alike.

While tracking is lost, each frame is first tried against the tracker that lost it, since that
recovers the motion during the gap. Each such frame also starts a fallback tracker, from which
odometry can go on if the old scene never comes back.
"""

from typing import Generic, Protocol, TypeVar

from gtm_core.pipelines.frames import SECOND
from gtm_core.pipelines.pipeline import State

MAX_GAP = 10 * SECOND  # after which the old scene is given up for the fallback


class Tracker(Protocol):
    @property
    def stamp(self) -> int:
        """Of the latest frame that it tracked."""


TrackerType = TypeVar("TrackerType", bound=Tracker)


class Recovery(Generic[TrackerType]):
    def __init__(self, min_lost_frames: int = 1) -> None:
        """The fallback is tried once so many frames in a row were lost."""
        self._min_lost_frames = min_lost_frames
        self.reset()

    def reset(self, tracker: TrackerType | None = None) -> None:
        """Carries on with the tracker that has tracked a frame, or starts again with none."""
        self.tracker = tracker
        self._fallback: TrackerType | None = None
        self._lost_frames = 0

    def candidates(self, stamp: int) -> list[TrackerType]:
        """The trackers to try a frame against, in order."""
        if self.tracker is None:
            return []
        if self._fallback is None:
            return [self.tracker]
        recent = [self.tracker] if stamp - self.tracker.stamp <= MAX_GAP else []
        return recent + [self._fallback] * (self._lost_frames >= self._min_lost_frames)

    def start_from(self, new: TrackerType | None) -> State:
        """For a frame that no candidate tracked. `new` starts at it, if it shows enough."""
        if self.tracker is None and new is not None:
            self.reset(new)
            return State.INITIALISING
        self._fallback, self._lost_frames = new or self._fallback, self._lost_frames + 1
        return State.LOST
