"""The localization node, which stands in for Nav2's AMCL and map_server."""

import threading
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid
from std_srvs.srv import Empty

from gtm_core.errors import InputError
from gtm_core.geometry import Array, inverse, planar_pose
from gtm_core.io.formats.clouds import CLOUD_SUFFIXES
from gtm_core.io.formats.maps import read_map, read_occupancies
from gtm_core.io.formats.saved_pose import write_saved_pose
from gtm_core.io.sensors.inputs import Capture
from gtm_core.io.sensors.scan_input import ScanInput
from gtm_core.pipelines.frames import SECOND
from gtm_core.pipelines.localization.hypothesis import Doubt
from gtm_core.pipelines.localization.initial_pose import InitialPose
from gtm_core.pipelines.localization.localizer import Localizer
from gtm_core.pipelines.pipeline import Estimate, State
from gtm_core.pipelines.scan.match import PriorMap
from gtm_core.runtime.log import logger, warn_throttled
from gtm_core.settings.nav2 import AmclFrameParameters, AmclParameters, MapScanParameters
from gtm_ros.conversions import to_grid, to_header, to_pose_with_covariance
from gtm_ros.initial_poses import configured_initial_pose, listen_for_initial_poses
from gtm_ros.map_input import MapInput, warn_if_turned
from gtm_ros.map_node import MapNode
from gtm_ros.middleware import latched
from gtm_ros.msg import LocalizationStatus

_STATES = {Doubt.LOST: LocalizationStatus.SEARCHING, Doubt.OFF_MAP: LocalizationStatus.OFF_MAP}


class LocalizationNode(MapNode):
    pipeline: Localizer
    frame_parameters = AmclFrameParameters

    def __init__(self) -> None:
        super().__init__("localization")
        self._amcl = amcl = AmclParameters.pick(self.settings)
        self._map_frame, self._grid = self.frame_ids.odom_frame, None
        scans = amcl.with_laser_limits(MapScanParameters.pick(self.settings))
        scan_map = self._read_map(Path(amcl.map_file).expanduser()) if amcl.map_file else None
        self._maps = None if scan_map else MapInput(self, amcl.map_topic, scans)
        laser = "points" not in self.roles and (scan_map is None or scan_map.is_2d)
        self.choose_scanner(laser)
        sensor = ScanInput(self.frame_ids, laser, finds_base=True)
        self.configure(sensor, Localizer(scan_map, scans, self.background))
        self._latest: Capture | None = None  # whose scan the pipeline has last taken
        self._published: tuple[Array, Any] | None = None  # the pose, and what else calls for one
        self._update_requested = threading.Event()
        self._poses = self.create_publisher(PoseWithCovarianceStamped, "amcl_pose", latched())
        self._statuses = self.create_publisher(LocalizationStatus, "~/localization_status", 10)
        self._create_services()
        self._start_over()

    def _read_map(self, path: Path) -> PriorMap:
        if path.suffix.lower() in CLOUD_SUFFIXES:
            return read_map(path)
        scan_map, percent = read_occupancies(path)
        warn_if_turned(scan_map)
        header = to_header(self.get_clock().now().nanoseconds, self._map_frame)
        self._grid = to_grid(header, percent, scan_map.cell, scan_map.T_map_grid)
        self._grids = self.create_publisher(OccupancyGrid, self._amcl.map_topic, latched())
        return scan_map

    def _create_services(self) -> None:
        listen_for_initial_poses(self, self._map_frame, self._on_initial_pose)
        for name, action in (
            ("reinitialize_global_localization", self._forget),
            ("request_nomotion_update", self._update_requested.set),
        ):
            self.create_service(Empty, name, lambda _, reply, act=action: act() or reply)
        if self._amcl.initialize_at_saved_pose and self._amcl.save_pose_rate > 0:
            self.create_wall_timer(1 / self._amcl.save_pose_rate, self._save_pose)

    def apply_parameters(self) -> None:
        self._amcl = AmclParameters.pick(self.settings)
        self.tf.set_enabled(self._amcl.tf_broadcast)

    def on_transition(self, label: str) -> None:
        super().on_transition(label)
        if label == "activate" and self._grid:
            self._grids.publish(self._grid)
            self._grid = None  # the publisher keeps it
        elif label == "cleanup" and self._amcl.always_reset_initial_pose:
            self._start_over()

    def poll(self) -> None:
        """Takes a new map, and the result of a search that has ended between two scans."""
        super().poll()
        if self._maps and (new := self._maps.poll()):
            self._on_map(*new)
        if self._latest and not self.paused and self.pipeline_lock.acquire(blocking=False):
            with self.surviving_errors():
                if estimate := self.pipeline.poll():
                    self.publish(self._latest, estimate)
            self.pipeline_lock.release()

    def publish(self, capture: Capture, estimate: Estimate) -> None:
        """Without a scan nothing is put on tf, so that Nav2 stops as it would with AMCL."""
        if self.paused:
            return
        self.check_frames(capture)
        if capture.parts and estimate.report.state != State.SKIPPED:
            self._latest = capture
        if capture.parts and estimate.motion and capture.T_base_sensor is not None:
            lead = round(self._amcl.transform_tolerance * SECOND)
            self.send_correction(capture, estimate.pose, capture.stamp + lead)
            self._publish_pose_if_due(capture.stamp, estimate)
        self._publish_localization_status(capture.stamp, estimate)

    def _publish_pose_if_due(self, stamp: int, estimate: Estimate) -> None:
        pose = estimate.pose @ self.T_footprint_base()
        events = estimate.report.doubt, self.pipeline.relocalizations
        is_requested = self._update_requested.is_set() and not self.pipeline.has_hint
        if self._published and self._published[1] == events and not is_requested:
            x, y, yaw = planar_pose(inverse(self._published[0]) @ pose)
            if np.hypot(x, y) < self._amcl.update_min_d and abs(yaw) < self._amcl.update_min_a:
                return
        if is_requested:
            self._update_requested.clear()
        self._published, header = (pose, events), to_header(stamp, self._map_frame)
        self._poses.publish(to_pose_with_covariance(header, pose, self.pipeline.covariance))

    def _publish_localization_status(self, stamp: int, estimate: Estimate) -> None:
        current = self.pipeline.current
        doubt = self.frame_fault or self.tf.fault or estimate.report.doubt
        doubt = doubt or "the scan could not be used" * (estimate.motion is None)
        status = LocalizationStatus(header=to_header(stamp, self._map_frame), doubt=doubt)
        status.relocalizations = self.pipeline.relocalizations
        if current:
            state = LocalizationStatus.DOUBTFUL if doubt else LocalizationStatus.TRACKING
            status.state, status.fit = _STATES.get(current.doubt, state), current.agreement.hits
        self._statuses.publish(status)

    def _on_map(self, scan_map: PriorMap, frame: str) -> None:
        is_first = self.pipeline.map is None
        if self._amcl.first_map_only and not is_first:
            return logger.info("ignored a new map, as first_map_only is set")
        if frame not in ("", self._map_frame):
            warn_throttled(
                "the map is in the frame %s, but global_frame_id is %s", frame, self._map_frame
            )
        with self.pipeline_lock:
            self.pipeline.set_map(scan_map)
        logger.info("took a map")
        if self._amcl.always_reset_initial_pose and not is_first:
            self._start_over()

    def _start_over(self) -> None:
        with self.pipeline_lock:
            self.pipeline.reset()
        if hint := configured_initial_pose(self._amcl, self._map_frame):
            self._on_initial_pose(hint)

    def _on_initial_pose(self, hint: InitialPose) -> None:
        T_map_footprint = hint.T_map_base @ inverse(self.T_footprint_base())
        with self.pipeline_lock:
            self.pipeline.suggest(replace(hint, T_map_base=T_map_footprint))
            self._update_requested.set()

    def _forget(self) -> None:
        with self.pipeline_lock:
            self.pipeline.forget()

    def _save_pose(self) -> None:
        published, latest = self._published, self._latest
        if published and latest and not published[1][0]:
            try:
                path = Path(self._amcl.saved_pose_filepath)
                write_saved_pose(path, latest.stamp, self._map_frame, published[0])
            except InputError as error:
                warn_throttled("could not save the pose: %s", error)
