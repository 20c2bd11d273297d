"""What all pipelines share: their states, their report on a frame, and their checks of stamps."""

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Generic

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.frames import SECOND, Frame, FrameType
from gtm_core.runtime.log import logger, warn_throttled
from gtm_core.search.engine import Certificate

_MAX_REORDERING = SECOND // 2  # a longer jump back is a recording that starts again
_MAX_STALE_FRAMES = 5  # and so are this many older frames in a row
_MAX_STAMP_JUMP = 30 * 86_400 * SECOND


class State(IntEnum):
    """The values are those of the Status message."""

    INITIALISING = 0
    TRACKING = 1
    STATIONARY = 2
    LOST = 3
    SKIPPED = 4
    PAUSED = 5


@dataclass(frozen=True)
class Report:
    state: State
    matches: int = 0
    inliers: int = 0
    certificate: Certificate | None = None  # None if the frame needed no search
    doubt: str = ""  # why the pose is less sure than usual, and what would help

    @property
    def degraded(self) -> bool:
        return bool(self.doubt)


@dataclass(frozen=True)
class Motion:
    """In the sensor's frame."""

    twist: Array
    twist_covariance: Array
    step_covariance: Array
    seconds: float = 1.0  # that the twist is the mean of


@dataclass(frozen=True)
class Estimate:
    pose: Array  # T_first_current of the sensor; the last known one if this frame gave none
    report: Report
    motion: Motion | None = None  # None if this frame gave no pose
    seconds: float = 0.0


class Pipeline(ABC, Generic[FrameType]):
    pose: Array
    default_mount = np.eye(4)  # T_base_sensor while the real mount is unknown

    def __init__(self) -> None:
        self._stamp: int | None = None
        self._stale_frames, self._jumped = 0, False

    def process(self, frame: FrameType) -> Estimate:
        started = time.perf_counter()
        if not self._accept_stamp(frame.stamp):
            return Estimate(self.pose, Report(State.SKIPPED))
        return replace(self._estimate(frame), seconds=time.perf_counter() - started)

    def _accept_stamp(self, stamp: int) -> bool:
        """Drops a frame that is out of order, and restarts if the clock has really jumped back."""
        jumped = self._stamp is not None and abs(stamp - self._stamp) > _MAX_STAMP_JUMP
        jumped_before, self._jumped = self._jumped, jumped
        if jumped and not jumped_before:  # as one stamp of zero; a second means a new clock
            warn_throttled("dropped a frame whose stamp is months from the one before it")
            return False
        if self._stamp is not None and stamp <= self._stamp:
            self._stale_frames += stamp < self._stamp
            if self._stamp - stamp <= _MAX_REORDERING and self._stale_frames < _MAX_STALE_FRAMES:
                warn_throttled("dropped a frame whose stamp is no later than the one before it")
                return False
            logger.info("time jumped back; tracking starts again from the current pose")
            self.restart()
        self._stamp, self._stale_frames = stamp, 0
        return True

    @property
    def faults(self) -> dict[str, str]:
        """The inputs that are not used, by role, each with the likely cause."""
        return {}

    def skip(self, frame: Frame) -> Estimate:
        """For a frame that is missing or unusable."""
        return Estimate(self.pose, Report(State.SKIPPED))

    def restart(self) -> None:
        """Forget the earlier frames, but not the pose."""
        self._stamp = None

    @abstractmethod
    def warm_up(self) -> None:
        """Compile, or load from the cache, all that the pipeline needs."""

    @abstractmethod
    def _estimate(self, frame: FrameType) -> Estimate: ...
