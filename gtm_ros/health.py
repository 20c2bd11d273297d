"""What a node tells its operator: log lines, /diagnostics, and a warning when nothing arrives."""

import logging
import time
from collections import Counter

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from gtm_core.pipelines.pipeline import State
from gtm_core.runtime.log import logger, printable, warn_throttled
from gtm_ros.msg import Status

_SILENCE = 5.0  # seconds


class _ToRos(logging.Handler):
    def __init__(self, node: Node) -> None:
        super().__init__()
        self._logger = node.get_logger()

    def emit(self, record: logging.LogRecord) -> None:
        # rclpy ties a severity to each line of code, so these cannot be one call.
        if record.levelno >= logging.ERROR:
            self._logger.error("\n".join(map(printable, self.format(record).splitlines())))
        elif record.levelno >= logging.WARNING:
            self._logger.warning(printable(record.getMessage()))
        else:
            self._logger.info(printable(record.getMessage()))


def forward_logs(node: Node) -> None:
    logger.handlers = [_ToRos(node)]
    logger.setLevel(logging.INFO)


class Health:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._latest, self._heard = Status(), time.monotonic()
        self.totals: Counter[str] = Counter(
            frames=0, lost_frames=0, skipped_frames=0, bad_messages=0
        )
        self._problem = self._doubt = ""

    def note(self, status: Status, doubt: str, heard: bool) -> None:
        """A status is not `heard` if only the wheels gave it."""
        self._latest, self._doubt = status, doubt
        self.totals["frames"] += 1
        self.totals["lost_frames"] += status.state == State.LOST
        self.totals["skipped_frames"] += status.state == State.SKIPPED
        if heard and status.state != State.SKIPPED:
            self._heard = time.monotonic()

    def bad_message(self, topic: str, problem: object) -> None:
        self.totals["bad_messages"] += 1
        self._problem = f"{topic}: {problem}"
        warn_throttled("skipped a message on %s", self._problem)

    def publish(self, inputs: dict[str, str], dropped: int) -> None:
        """`inputs` says, by resolved topic, what has arrived."""
        status, silence = self._latest, time.monotonic() - self._heard
        level, message = DiagnosticStatus.OK, State(status.state).name.lower()
        if silence > _SILENCE:
            level, message = DiagnosticStatus.ERROR, f"no usable frame for {silence:.0f} s"
            counts = "; ".join(f"{topic}: {arrived}" for topic, arrived in inputs.items())
            warn_throttled("%s. %s", message, counts)
        elif status.state == State.INITIALISING and self._doubt:
            level, message = DiagnosticStatus.WARN, f"waiting: {self._doubt}"
        elif status.state in (State.LOST, State.SKIPPED) or status.degraded:
            level, message = DiagnosticStatus.WARN, message + ", degraded" * status.degraded
        values = {
            **self.totals,
            "dropped_frames": dropped,
            "inliers": status.inliers,
            "frame_ms": f"{status.frame_ms:.1f}",
            "doubt": self._doubt,
            "last_problem": self._problem,
            **inputs,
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
