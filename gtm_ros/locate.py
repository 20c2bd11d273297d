"""The node that finds the robot in a map, and tells Nav2 or a SLAM where it is."""

from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid

from gtm_core.errors import InputError
from gtm_core.geometry import planar_pose
from gtm_core.io.formats.maps import from_occupancies, read_map
from gtm_core.io.messages import to_transform
from gtm_core.io.sensors.inputs import Capture, ScanInput
from gtm_core.pipelines.localization.locator import Locator, QueryResult
from gtm_core.pipelines.pipeline import Estimate, Report, State
from gtm_core.runtime.log import logger, warn_throttled
from gtm_core.settings.groups import LidarParameters, LocateNodeParameters
from gtm_ros.conversions import to_header, to_pose
from gtm_ros.node import PipelineNode, latched


class LocateNode(PipelineNode):
    """The search runs in a thread of its own, while odometry keeps up with the robot."""

    pipeline: Locator

    def __init__(self) -> None:
        super().__init__("locate")
        own, self._lidar = LocateNodeParameters.pick(self.values), LidarParameters.pick(self.values)
        self._map = read_map(Path(own.map_file).expanduser()) if own.map_file else None
        laser = "points" not in self.roles and (self._map is None or self._map.is_2d)
        aids = (role for role in self.roles if role not in ("scan", "points"))
        self.roles = "scan" if laser else "points", *aids
        self._map_frame = own.map_frame
        self.adopt(ScanInput(self.frames, laser), Locator(self._lidar))
        self._job: Future[QueryResult] | None = None
        self._latest: Capture | None = None
        self._waiting = "the search has not ended" if self._map else "there is no map yet"
        self._output = self.create_publisher(PoseWithCovarianceStamped, "initialpose", latched())
        if not self._map:
            self.create_subscription(OccupancyGrid, "map", self._on_map, latched())
        self.trigger("locate", self._start_again)
        self.every(0.05, self._advance)

    def reported(self, report: Report) -> Report:
        if self._waiting and report.state != State.SKIPPED:
            return replace(report, state=State.INITIALISING, doubt=self._waiting)
        return report

    def publish(self, capture: Capture, estimate: Estimate) -> None:
        if estimate.motion:
            self._latest = capture

    def _on_map(self, grid: OccupancyGrid) -> None:
        info = grid.info
        try:
            if len(grid.data) != info.width * info.height:
                raise InputError("its size does not match its data")
            percent = np.frombuffer(grid.data, np.int8).reshape(info.height, info.width)
            origin = to_transform(info.origin.position, info.origin.orientation)
            self._map = from_occupancies(percent, info.resolution, origin)
        except InputError as error:
            warn_throttled("ignored a map: %s", error)
            return
        self._map_frame = grid.header.frame_id or self._map_frame
        if self._waiting and self._job is None:
            with self.pipeline_lock:
                self.pipeline.repeat_query()

    def _start_again(self) -> None:
        """From the next scan alone, as the robot may have been carried."""
        with self.pipeline_lock:
            self.pipeline.restart()
            self._job, self._waiting = None, "the search has not ended"

    def _advance(self) -> None:
        if not self._waiting or self._map is None or (self._job and not self._job.done()):
            return
        with self.pipeline_lock:
            if self._job:
                self._conclude(self._job)
            elif query := self.pipeline.next_query():
                self._job = self.background.submit(query.search, self._map, self._lidar)

    def _conclude(self, job: Future[QueryResult]) -> None:
        if error := job.exception():
            if not isinstance(error, InputError):
                logger.error("the search failed", exc_info=error)
            return self._wait(str(error), True)
        if doubt := job.result().match.doubt:
            return self._wait(doubt, True)
        latest = self._latest
        if latest is None or latest.T_base_sensor is None:
            return self._wait("the scanner's mount is unknown; publish it, or set mount", True)
        if not self._output.get_subscription_count():  # AMCL would miss it
            return self._wait("nothing subscribes to initialpose", False)
        if not (location := self.pipeline.location(job.result())).reliable:
            return self._wait(location.doubt, True)
        message = PoseWithCovarianceStamped(header=to_header(latest.stamp, self._map_frame))
        message.pose.pose = to_pose(location.T_map_base)
        message.pose.covariance = location.covariance.ravel()
        self._output.publish(message)
        logger.info(
            "found the robot at x %.2f, y %.2f, yaw %.2f", *planar_pose(location.T_map_base)
        )
        self._job, self._waiting = None, ""

    def _wait(self, reason: str, search_again: bool) -> None:
        if reason != self._waiting:
            logger.info("waiting: %s", reason)
        self._waiting = reason
        if search_again:
            self._job = None
