"""Detects that wheel odometry or an IMU is stamped by another clock than the main sensor."""

from gtm_core.io.sensors.wheels_and_gyro import MAX_EXTRAPOLATION_NS
from gtm_core.pipelines.frames import SECOND
from gtm_core.runtime.log import logger

_MAX_SENSOR_LATENCY_NS = SECOND  # a frame that arrives late makes the other stamps look ahead
# An offset must last, since a backlog of messages looks the same for a moment.
_MIN_DURATION_NS = SECOND
_MIN_FRAMES = 3


class ClockOffset:
    """Compares each frame's stamp with the newest stamp that has arrived from one other input."""

    def __init__(self, role: str) -> None:
        self._role, self._fault, self._warned = role, "", False
        self._previous_stamp: int | None = None
        self._first_frame_stamp = self._frames = 0  # of the current run of frames with an offset

    def update(self, frame_role: str, frame_stamp: int, latest_stamp: int | None) -> str:
        """A message with the offset, or an empty string if the clocks agree."""
        if latest_stamp is None or latest_stamp == self._previous_stamp:
            return self._fault  # an input that has stopped says nothing about its clock
        self._previous_stamp, offset = latest_stamp, latest_stamp - frame_stamp
        if -MAX_EXTRAPOLATION_NS <= offset <= _MAX_SENSOR_LATENCY_NS:
            self._fault, self._frames = "", 0
            return ""
        if not self._frames:
            self._first_frame_stamp = frame_stamp
        self._frames += 1
        duration = abs(frame_stamp - self._first_frame_stamp)
        if not self._fault and self._frames >= _MIN_FRAMES and duration >= _MIN_DURATION_NS:
            self._fault = (
                f"the stamps of {self._role} are {abs(offset) / SECOND:.1f} s "
                f"{'ahead of' if offset > 0 else 'behind'} those of {frame_role}, so its readings "
                f"are not used{', or are used at the wrong time' if offset > 0 else ''}; "
                "stamp both by one clock, and check use_sim_time"
            )
            if not self._warned:
                self._warned = True
                logger.warning("%s", self._fault)
        return self._fault
