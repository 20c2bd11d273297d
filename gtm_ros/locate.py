"""The global localization node, which publishes initialpose for AMCL or a SLAM."""

from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid

from gtm_core.errors import InputError
from gtm_core.geometry import planar_pose
from gtm_core.io.formats.maps import map_from_occupancies, read_map
from gtm_core.io.messages import to_transform
from gtm_core.io.sensors.inputs import Capture
from gtm_core.io.sensors.scan_input import ScanInput
from gtm_core.pipelines.localization.locator import Locator, QueryResult
from gtm_core.pipelines.pipeline import Estimate, Report, State
from gtm_core.runtime.log import logger, warn_throttled
from gtm_core.settings.groups import LidarParameters, LocateNodeParameters
from gtm_ros.conversions import to_header, to_pose
from gtm_ros.middleware import latched
from gtm_ros.node import PipelineNode

_SEARCH_POLL_PERIOD_S = 0.05


class LocateNode(PipelineNode):
    """The search runs in a thread of its own, while scan odometry tracks the robot."""

    pipeline: Locator

    def __init__(self) -> None:
        super().__init__("locate")
        parameters = LocateNodeParameters.pick(self.settings)
        self._scan_parameters = LidarParameters.pick(self.settings)
        self._map = (
            read_map(Path(parameters.map_file).expanduser()) if parameters.map_file else None
        )
        laser = "points" not in self.roles and (self._map is None or self._map.is_2d)
        motion_roles = (role for role in self.roles if role not in ("scan", "points"))
        self.roles = "scan" if laser else "points", *motion_roles
        self._map_frame = parameters.map_frame
        self.configure(ScanInput(self.frame_ids, laser), Locator(self._scan_parameters))
        self._search: Future[QueryResult] | None = None
        self._latest_capture: Capture | None = None
        # Why no pose has been published yet. Empty once one has.
        self._wait_reason = "the search has not ended" if self._map else "there is no map yet"
        self._pose_publisher = self.create_publisher(
            PoseWithCovarianceStamped, "initialpose", latched()
        )
        if not self._map:
            self.create_subscription(OccupancyGrid, "map", self._on_map, latched())
        self.create_trigger_service("~/locate", self._relocalize)
        self.create_wall_timer(_SEARCH_POLL_PERIOD_S, self._poll_search)

    def status_report(self, report: Report) -> Report:
        if self._wait_reason and report.state != State.SKIPPED:
            return replace(report, state=State.INITIALISING, doubt=self._wait_reason)
        return report

    def publish(self, capture: Capture, estimate: Estimate) -> None:
        if estimate.motion:
            self._latest_capture = capture

    def _on_map(self, grid: OccupancyGrid) -> None:
        info = grid.info
        try:
            if len(grid.data) != info.width * info.height:
                raise InputError("its size does not match its data")
            occupancy = np.frombuffer(grid.data, np.int8).reshape(info.height, info.width)
            origin = to_transform(info.origin.position, info.origin.orientation)
            self._map = map_from_occupancies(occupancy, info.resolution, origin)
        except InputError as error:
            warn_throttled("ignored a map: %s", error)
            return
        self._map_frame = grid.header.frame_id or self._map_frame
        if self._wait_reason and self._search is None:
            with self.pipeline_lock:
                self.pipeline.repeat_query()

    def _relocalize(self) -> None:
        """Forgets the earlier scans, as the robot may have been kidnapped."""
        with self.pipeline_lock:
            self.pipeline.restart()
            self._search, self._wait_reason = None, "the search has not ended"

    def _poll_search(self) -> None:
        """Starts a search, or handles the result of one that has ended."""
        if not self._wait_reason or self._map is None or (self._search and not self._search.done()):
            return
        with self.pipeline_lock:
            if self._search:
                self._publish_if_reliable(self._search)
            elif query := self.pipeline.next_query():
                self._search = self.background.submit(
                    query.search, self._map, self._scan_parameters
                )

    def _publish_if_reliable(self, search: Future[QueryResult]) -> None:
        if error := search.exception():
            if not isinstance(error, InputError):
                logger.error("the search failed", exc_info=error)
            return self._wait(str(error))
        if doubt := search.result().match.doubt:
            return self._wait(doubt)
        latest = self._latest_capture
        if latest is None or latest.T_base_sensor is None:
            return self._wait("the scanner's mount is unknown; publish it, or set mount")
        if not self._pose_publisher.get_subscription_count():  # AMCL would miss it
            return self._wait("nothing subscribes to initialpose", search_again=False)
        if not (location := self.pipeline.location(search.result())).reliable:
            return self._wait(location.doubt)
        message = PoseWithCovarianceStamped(header=to_header(latest.stamp, self._map_frame))
        message.pose.pose = to_pose(location.T_map_base)
        message.pose.covariance = location.covariance.ravel()
        self._pose_publisher.publish(message)
        logger.info(
            "found the robot at x %.2f, y %.2f, yaw %.2f", *planar_pose(location.T_map_base)
        )
        self._search, self._wait_reason = None, ""

    def _wait(self, reason: str, search_again: bool = True) -> None:
        if reason != self._wait_reason:
            logger.info("waiting: %s", reason)
        self._wait_reason = reason
        if search_again:
            self._search = None
