"""The scan odometry node, with its service for loop closures."""

from concurrent.futures import Future
from dataclasses import replace

import numpy as np
from sensor_msgs.msg import PointCloud2

from gtm_core.errors import InputError
from gtm_core.geometry import Array, apply
from gtm_core.io.files import reading
from gtm_core.io.formats.points import points_and_times
from gtm_core.io.messages import frame_name
from gtm_core.io.sensors.clouds import cloud_records
from gtm_core.io.sensors.inputs import Capture
from gtm_core.io.sensors.scan_input import ScanInput
from gtm_core.pipelines.pipeline import Estimate, Report, State
from gtm_core.pipelines.scan.odometry import ScanOdometry
from gtm_core.pipelines.scan.prediction import Gravity
from gtm_core.pipelines.scan.registration import register
from gtm_core.runtime.log import logger
from gtm_core.settings.groups import LidarParameters
from gtm_ros.conversions import to_cloud, to_header, to_pose, to_status
from gtm_ros.odometry_node import OdometryNode
from gtm_ros.srv import Register

_LASER_FALLBACK_REFRESHES = 15  # 1.5 s, for a point cloud driver that starts late
_UNKNOWN_COVARIANCE = 1e6 * np.eye(6)


class ScanRegistrationNode(OdometryNode):
    pipeline: ScanOdometry
    live_parameters = ("min_range", "max_range")

    def __init__(self) -> None:
        super().__init__("scan_registration")
        self._scan_parameters = LidarParameters.pick(self.settings)
        if laser := "scan" in self.roles:
            self.roles = tuple(role for role in self.roles if role != "points")
        self.configure(ScanInput(self.frame_ids, laser), ScanOdometry(self._scan_parameters, laser))
        self._laser_only_refreshes = 0
        self._laser_warm_up: Future[None] | None = None
        self._points_publisher = self.create_publisher(PointCloud2, "~/aligned_points", 1)
        self.create_background_service(Register, "~/register", self._register)

    def apply_parameters(self) -> None:
        super().apply_parameters()
        self.pipeline.set_range(self.settings["min_range"], self.settings["max_range"])

    def refresh_inputs(self) -> None:
        """Unless the user chose: uses point clouds if any are published, and else a 2-D laser."""
        super().refresh_inputs()
        subscriptions = self.inputs.subscriptions
        if "points" not in subscriptions:
            return
        if subscriptions["points"].publisher_count or self.sensor.received["points"]:
            self.sensor.primary = "points"
        elif "scan" not in subscriptions:
            has_laser = self.count_publishers(self.resolve_topic_name("scan"))
            self._laser_only_refreshes = self._laser_only_refreshes + 1 if has_laser else 0
            if self._laser_only_refreshes > _LASER_FALLBACK_REFRESHES:
                self._fall_back_to_laser()

    def _fall_back_to_laser(self) -> None:
        if self._laser_warm_up is None:  # in a thread, so that Ctrl-C need not wait
            self._laser_warm_up = self.background.submit(self.pipeline.warm_up_for, is_2d=True)
        elif self._laser_warm_up.done():
            self.inputs.subscribe("scan")
            self.sensor.primary = "scan"
            logger.info("no clouds, so listening on %s", self.inputs.primary_topic)

    def publish(self, capture: Capture, estimate: Estimate) -> None:
        super().publish(capture, estimate)
        if (mount := self.sensor.configured_mount) is not None:  # Nav2 reads the scans too
            self.tf.send_mount(self.frame_ids.base_frame, capture.sensor_frame, mount)
        is_aligned = estimate.motion and estimate.report.state != State.LOST
        if (
            is_aligned
            and self.T_odom_sensor is not None
            and self._points_publisher.get_subscription_count()
        ):
            points = apply(self.T_odom_sensor, self.pipeline.points)
            self._points_publisher.publish(
                to_cloud(to_header(capture.stamp, self.frame_ids.odom_frame), points)
            )

    def _register(self, request: Register.Request, response: Register.Response) -> None:
        try:
            parameters = replace(self._scan_parameters, voxel=request.voxel)
            clouds = (
                _decode_cloud("source", request.source),
                _decode_cloud("target", request.target),
            )
            result = register(*clouds, parameters, self._gravity(request))
        except InputError as error:
            response.message, response.pose.covariance = str(error), _UNKNOWN_COVARIANCE.ravel()
            response.status = to_status(request.source.header, Report(State.SKIPPED), 0.0)
            return
        response.reliable, response.message = result.reliable, result.doubt
        response.overlap = result.overlap
        response.pose.pose = to_pose(result.T_target_source)
        response.pose.covariance = result.covariance.ravel()
        state = State.TRACKING if result.reliable else State.LOST
        report = Report(state, result.matches, result.inliers, result.certificate)
        response.status = to_status(request.source.header, report, result.seconds)

    def _gravity(self, request: Register.Request) -> Gravity | None:
        """The clouds' mounts, which give the vertical, if both frames are on the robot."""
        source, target = (
            self.sensor.lookup_mount(frame_name(cloud.header.frame_id))
            for cloud in (request.source, request.target)
        )
        return None if source is None or target is None else (source, target)


def _decode_cloud(name: str, cloud: PointCloud2) -> Array:
    with reading(name):
        return points_and_times(cloud_records(cloud))[0]
