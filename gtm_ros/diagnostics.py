"""Publishes /diagnostics, and warns when no usable frame arrives."""

import time
from collections import Counter

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from gtm_core.pipelines.pipeline import State
from gtm_core.runtime.log import warn_throttled
from gtm_ros.msg import Status

_INPUT_TIMEOUT_S = 5.0


class Diagnostics:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._status, self._last_frame_time = Status(), time.monotonic()
        self.totals: Counter[str] = Counter(
            frames=0, lost_frames=0, skipped_frames=0, bad_messages=0
        )
        self._last_problem = self._doubt = ""

    def record_status(self, status: Status, doubt: str, has_sensor_data: bool) -> None:
        """A status without sensor data comes from dead reckoning."""
        self._status, self._doubt = status, doubt
        self.totals["frames"] += 1
        self.totals["lost_frames"] += status.state == State.LOST
        self.totals["skipped_frames"] += status.state == State.SKIPPED
        if has_sensor_data and status.state != State.SKIPPED:
            self._last_frame_time = time.monotonic()

    def record_bad_message(self, topic: str, problem: object) -> None:
        self.totals["bad_messages"] += 1
        self._last_problem = f"{topic}: {problem}"
        warn_throttled("skipped a message on %s", self._last_problem)

    def publish(
        self, input_statistics: dict[str, str], dropped_frames: int, faults: dict[str, str]
    ) -> None:
        status, idle_s = self._status, time.monotonic() - self._last_frame_time
        level, message = DiagnosticStatus.OK, State(status.state).name.lower()
        if idle_s > _INPUT_TIMEOUT_S:
            level, message = DiagnosticStatus.ERROR, f"no usable frame for {idle_s:.0f} s"
            counts = "; ".join(f"{topic}: {text}" for topic, text in input_statistics.items())
            warn_throttled("%s. %s", message, counts)
        elif faults:
            level, message = DiagnosticStatus.WARN, f"{message}: {next(iter(faults.values()))}"
        elif status.state == State.INITIALISING and self._doubt:
            level, message = DiagnosticStatus.WARN, f"waiting: {self._doubt}"
        elif status.state in (State.LOST, State.SKIPPED) or status.degraded:
            level, message = DiagnosticStatus.WARN, message + ", degraded" * status.degraded
        values = {
            **self.totals,
            "dropped_frames": dropped_frames,
            "inliers": status.inliers,
            "frame_ms": f"{status.frame_ms:.1f}",
            "doubt": self._doubt,
            "last_problem": self._last_problem,
            **{f"{role}_fault": cause for role, cause in faults.items()},
            **input_statistics,
        }
        report = DiagnosticArray()
        report.header.stamp = self._node.get_clock().now().to_msg()
        report.status = [
            DiagnosticStatus(
                level=level,
                name=self._node.get_fully_qualified_name(),
                message=message,
                hardware_id=status.header.frame_id,
                values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
            )
        ]
        self._publisher.publish(report)
