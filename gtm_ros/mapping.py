"""The mapping node, which stands in for slam_toolbox."""

import time
from concurrent.futures import Future
from pathlib import Path

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import PointCloud2

from gtm_core.errors import InputError, NoResultError
from gtm_core.io.results.map_files import save_map, yaml_path
from gtm_core.io.sensors.inputs import Capture
from gtm_core.io.sensors.scan_input import ScanInput
from gtm_core.pipelines.frames import SECOND, Frame
from gtm_core.pipelines.mapping.mapper import NEEDS_2D_LASER, Mapper
from gtm_core.pipelines.mapping.submaps import Submap
from gtm_core.pipelines.pipeline import Estimate
from gtm_core.runtime.log import logger, warn_throttled
from gtm_core.settings.nav2 import (
    MappingParameters,
    MapScanParameters,
    SlamFrameParameters,
    SlamParameters,
)
from gtm_ros.conversions import to_header, to_pose_with_covariance
from gtm_ros.map_display import MapDisplay
from gtm_ros.map_node import MapNode
from gtm_ros.srv import SaveMap
from gtm_ros.subscriptions import find_topic

_WHEELS_WAIT_S = 2.0  # for the wheels' first transform, so that the map starts in their frame


class MappingNode(MapNode):
    """Loops are closed, and maps are drawn and saved, in one thread beside the tracking."""

    pipeline: Mapper
    frame_parameters = SlamFrameParameters

    def __init__(self) -> None:
        super().__init__("mapping")
        self._slam, mapping = (
            SlamParameters.pick(self.settings),
            MappingParameters.pick(self.settings),
        )
        self.settings["autostart_node"] &= not self._slam.use_lifecycle_manager
        self.choose_scanner(laser := "points" not in self.roles)
        scans = mapping.with_laser_limits(MapScanParameters.pick(self.settings))
        sensor = ScanInput(self.frame_ids, laser, finds_base=True)
        self.configure(sensor, Mapper(scans, mapping, self.background))
        self._display = MapDisplay(self, self._slam.map_name, mapping)
        self._drawing: Future[None] | None = None
        self._stamp = 0  # of the latest scan
        self._first_scan_time, self._draw_time = 0.0, -np.inf
        self._published = self._drawn = self._saved = 0  # counts of keyframes
        self._poses = self.create_publisher(PoseWithCovarianceStamped, "pose", 10)
        self.create_background_service(SaveMap, "~/save", self._on_save)
        if period_s := self._slam.transform_publish_period:
            self.create_wall_timer(period_s, self._repeat_correction)

    def apply_parameters(self) -> None:
        self.tf.set_enabled(self._slam.transform_publish_period > 0)

    def stop(self) -> bool:
        has_ended = super().stop()
        if self.pipeline.keyframe_count > self._saved:
            path = yaml_path(Path(self.settings["map_file"]))
            self.background.submit(
                self._save_unsaved, path.with_stem(f"{path.stem}_unsaved")
            ).result()
        return has_ended

    def decode(self, capture: Capture) -> Frame | None:
        """Scans that are put in the base by a wrong mount would stay in the map for good."""
        if capture.parts and not self.paused:
            self._first_scan_time = self._first_scan_time or time.monotonic()
            is_starting = time.monotonic() - self._first_scan_time < _WHEELS_WAIT_S
            if capture.T_base_sensor is None or (
                is_starting and not (capture.wheels or self.pipeline.has_map)
            ):
                return None
        return super().decode(capture)

    def output_faults(self) -> dict[str, str]:
        faults = super().output_faults()
        if not self.sensor.received[self.sensor.primary] and find_topic(
            self, "points", [PointCloud2]
        ):
            faults["scan"] = f"only clouds are published, and {NEEDS_2D_LASER}"
        return faults

    def poll(self) -> None:
        super().poll()
        is_due = time.monotonic() - self._draw_time > self._slam.map_update_interval
        is_idle = self._drawing is None or self._drawing.done()
        if is_due and is_idle and self.pipeline.keyframe_count > self._drawn:
            self._draw_time, self._drawn = time.monotonic(), self.pipeline.keyframe_count
            self._drawing = self.background.submit(self._draw)

    def publish(self, capture: Capture, estimate: Estimate) -> None:
        if self.paused or not capture.parts:
            return
        self.check_frames(capture)
        if estimate.motion and capture.T_base_sensor is not None:
            self._stamp, lead = capture.stamp, round(self._slam.transform_timeout * SECOND)
            self.send_correction(capture, estimate.pose, capture.stamp + lead)
            if self.pipeline.keyframe_count > self._published:
                self._published = self.pipeline.keyframe_count
                header, pose = (
                    to_header(capture.stamp, self.frame_ids.odom_frame),
                    estimate.pose @ self.T_footprint_base(),
                )
                self._poses.publish(to_pose_with_covariance(header, pose, self.pipeline.covariance))

    def _repeat_correction(self) -> None:
        if not self.paused:
            self.tf.repeat()

    def _submaps(self) -> list[Submap]:
        with self.pipeline_lock:
            return self.pipeline.submaps()

    def _draw(self) -> None:
        try:
            state = self.pipeline.state_with(self._submaps(), close_loops=False)
            self._display.publish(to_header(self._stamp, self.frame_ids.odom_frame), state)
        except InputError as error:
            warn_throttled("could not publish the map: %s", error)
        except Exception:  # nothing else would tell of it
            logger.exception("failed to draw the map")

    def _save(self, path: Path) -> str:
        count, finished = self.pipeline.keyframe_count, self.pipeline.finish(self._submaps())
        warnings = save_map(finished, path := path.resolve())
        logger.info("saved the map as %s", path)
        self._saved = count
        return "; ".join([f"saved the map as {path}", *warnings])

    def _on_save(self, request: SaveMap.Request, response: SaveMap.Response) -> None:
        try:
            response.message = self._save(
                yaml_path(Path(request.path or self.settings["map_file"]))
            )
            response.success = True
        except (InputError, NoResultError) as error:
            response.message = str(error)

    def _save_unsaved(self, path: Path) -> None:
        try:
            self._save(path)
        except InputError as error:
            logger.error("could not save the map: %s", error)
