"""The base class of the nodes that give Nav2 its `map -> odom`, and obey its lifecycle manager."""

from dataclasses import replace
from typing import cast

from gtm_core.geometry import Array, inverse, planar_pose, planar_transform
from gtm_core.io.sensors.inputs import Capture
from gtm_core.pipelines.pipeline import Report
from gtm_core.settings.groups import MountParameters
from gtm_core.settings.nav2 import FrameParameters, LifecycleParameters
from gtm_ros.heartbeat import Heartbeat
from gtm_ros.lifecycle import Lifecycle
from gtm_ros.node import PipelineNode


class MapNode(PipelineNode):
    """`frame_ids.odom_frame` is the map's frame, and `frame_ids.wheel_frame` the wheels'."""

    frame_parameters: type[FrameParameters]
    frame_fault = ""  # what keeps the latest scan from giving a correction

    def mount_parameters(self) -> MountParameters:
        return self.frame_parameters.pick(self.settings).mounts({})

    def start(self) -> None:
        self.pause()
        super().start()
        parameters = LifecycleParameters.pick(self.settings)
        self.lifecycle, self._heartbeat = Lifecycle(self, self.on_transition), None
        if period_s := parameters.bond_heartbeat_period:
            self._heartbeat = Heartbeat(self, period_s)
            self.create_wall_timer(period_s, self._beat)
        if parameters.autostart_node:
            self.lifecycle.start()

    def on_transition(self, label: str) -> None:
        if self.lifecycle.is_active:
            self.resume()
        else:
            self.pause()
        self._beat()

    def status_report(self, report: Report) -> Report:
        return replace(report, doubt=self.frame_fault or report.doubt)

    def tf_conflict_advice(self) -> str:
        return "stop the other localizer or mapper"

    def output_faults(self) -> dict[str, str]:
        return super().output_faults() | ({"tf": self.frame_fault} if self.frame_fault else {})

    def check_frames(self, capture: Capture) -> None:
        base, wheels = self.sensor.base_frame, self.frame_ids.wheel_frame
        self.frame_fault = ""
        if capture.T_base_sensor is None:
            self.frame_fault = (
                f"tf has no transform from {base} to the scanner's frame "
                f"'{capture.sensor_frame}'; publish one, or set mount"
            )
        elif not capture.wheels:
            self.frame_fault = (
                f"tf has no transform from {wheels} to {base} at the scan's stamp; "
                "check the wheels' driver, its frames and its clock"
            )

    def send_correction(self, capture: Capture, pose: Array, stamp: int) -> None:
        """`pose` is that of the capture's base."""
        if capture.wheels and capture.T_base_sensor is not None:
            frames = self.frame_ids.odom_frame, self.frame_ids.wheel_frame
            self.tf.send(stamp, *frames, pose @ inverse(capture.wheels.pose))
        if (mount := self.sensor.configured_mount) is not None:  # Nav2 reads the scans too
            self.tf.send_mount(self.sensor.base_frame, capture.sensor_frame, mount)

    def T_footprint_base(self) -> Array:
        """The pipeline's poses are the footprint's. Like AMCL, this leaves the height out."""
        tree, base = self.sensor.tree, self.sensor.base_frame
        offset = cast(Array, tree.lookup(tree.footprint_frame(base), base))
        return planar_transform(*planar_pose(offset))

    def _beat(self) -> None:
        if self._heartbeat:
            self._heartbeat.beat(self.lifecycle.is_active)
