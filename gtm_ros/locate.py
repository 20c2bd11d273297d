"""The global localization node, which publishes initialpose for AMCL or a SLAM."""

import math
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped

from gtm_core.geometry import displacement, inverse
from gtm_core.io.formats.maps import read_map
from gtm_core.io.sensors.inputs import Capture
from gtm_core.io.sensors.scan_input import ScanInput
from gtm_core.pipelines.localization.locator import Locator
from gtm_core.pipelines.localization.pose_filter import TYPICAL_RANGE_M
from gtm_core.pipelines.pipeline import Estimate, Report, State
from gtm_core.runtime.log import logger, warn_throttled
from gtm_core.settings.groups import LidarParameters, LocateNodeParameters
from gtm_ros.conversions import to_header, to_pose_with_covariance
from gtm_ros.map_input import MapInput, warn_if_turned
from gtm_ros.middleware import latched
from gtm_ros.node import PipelineNode

_REPEAT_PERIOD_S = 3.0
_REST_S = 1.0  # without motion, after which the robot is not expected to confirm its place
_MIN_MOTION_M = 0.1


class LocateNode(PipelineNode):
    """Repeats the pose until a localizer has taken it, and then rests until that one is gone."""

    pipeline: Locator

    def __init__(self) -> None:
        super().__init__("locate")
        parameters, scans = (
            LocateNodeParameters.pick(self.settings),
            LidarParameters.pick(self.settings),
        )
        scan_map = read_map(Path(parameters.map_file).expanduser()) if parameters.map_file else None
        if scan_map:
            warn_if_turned(scan_map)
        laser = "points" not in self.roles and (scan_map is None or scan_map.is_2d)
        self.choose_scanner(laser)
        self.configure(ScanInput(self.frame_ids, laser), Locator(scan_map, scans, self.background))
        self._map_frame = parameters.map_frame
        self._maps = None if scan_map else MapInput(self, "map", scans)
        self._latest: Capture | None = None
        self._wait_reason = self.pipeline.doubt  # empty once a pose has been published
        self._resting_pose, self._motion_time, self._publish_time = np.eye(4), 0.0, -math.inf
        self._has_answer = False
        self._poses = self.create_publisher(PoseWithCovarianceStamped, "initialpose", latched())
        self.create_subscription(PoseWithCovarianceStamped, "amcl_pose", self._on_answer, 1)
        self.create_trigger_service("~/locate", self._search_again)

    def status_report(self, report: Report) -> Report:
        if self._wait_reason and report.state != State.SKIPPED:
            return replace(report, state=State.INITIALISING, doubt=self._wait_reason)
        return Report(State.TRACKING) if report.state == State.PAUSED else report

    def publish(self, capture: Capture, estimate: Estimate) -> None:
        self._latest = capture
        if self.pipeline.latest:
            pose = self.pipeline.latest.T_odom_base
            if displacement(inverse(self._resting_pose) @ pose, TYPICAL_RANGE_M) > _MIN_MOTION_M:
                self._resting_pose, self._motion_time = pose, time.monotonic()

    def poll(self) -> None:
        super().poll()
        self._poll_map()
        is_taken = not self._wait_reason and self._is_localizer_running()
        if is_taken and not self.paused:
            logger.info("a localizer has taken the pose")
            self.pause()
        elif self.paused and not is_taken:
            logger.info("the localizer has gone, so the robot is searched for again")
            self._search_again()
        elif not self.paused:
            with self.pipeline_lock, self.surviving_errors():
                self.pipeline.poll()
                self._publish_if_due()

    def _poll_map(self) -> None:
        if self._maps and (new := self._maps.poll()):
            with self.pipeline_lock:
                self.pipeline.set_map(new[0])
                self.pipeline.reset()
            self._map_frame = new[1] or self._map_frame
            if self.paused:  # a SLAM's map changes all the time
                notice = "the map has changed; if it is of another place, call %s"
                warn_throttled(notice, self.resolve_service_name("~/locate"))
            else:
                self._wait_reason, self._publish_time = self.pipeline.doubt, -math.inf

    def _on_answer(self, _: PoseWithCovarianceStamped) -> None:
        self._has_answer = True

    def _is_localizer_running(self) -> bool:
        self._has_answer &= self.count_publishers(self.resolve_topic_name("amcl_pose")) > 0
        tree, stamp = self.sensor.tree, self._latest.stamp if self._latest else 0
        children = tree.children(self._map_frame)
        is_on_tf = any(self._map_frame in tree.parents(each, stamp) for each in children)
        return self._has_answer or is_on_tf

    def _search_again(self) -> str:
        """Forgets the earlier scans, as the robot may have been kidnapped."""
        with self.pipeline_lock:
            self.pipeline.restart()
            self.pipeline.reset()
            self._wait_reason, self._publish_time = self.pipeline.doubt, -math.inf
            self.resume()
        return "searching; the pose will come on initialpose, and ~/status says what it waits for"

    def _publish_if_due(self) -> None:
        if reason := self._reason_to_wait():
            if self._wait_reason not in ("", reason):
                logger.info("waiting: %s", reason)
                self._wait_reason = reason
        elif time.monotonic() - self._publish_time > _REPEAT_PERIOD_S and self.pipeline.latest:
            header = to_header(self.pipeline.latest.stamp, self._map_frame)
            pose, covariance = self.pipeline.pose, self.pipeline.covariance
            self._poses.publish(to_pose_with_covariance(header, pose, covariance))
            self._wait_reason, self._publish_time, self._has_answer = "", time.monotonic(), False

    def _reason_to_wait(self) -> str:
        if self._maps and self._maps.is_loading:
            return "a new map is being prepared"
        if doubt := self.pipeline.doubt:
            return doubt
        if self._latest is None or self._latest.T_base_sensor is None:
            return "the scanner's mount is unknown; publish it, or set mount"
        if not self._poses.get_subscription_count():  # AMCL would miss it
            return "nothing subscribes to initialpose"
        is_moving = time.monotonic() - self._motion_time < _REST_S
        return "driving on confirms the place" if is_moving and not self.pipeline.has_driven else ""
