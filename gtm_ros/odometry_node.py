"""What the two odometry nodes publish, and their four services."""

import threading
from collections import deque
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry, Path

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.io.messages import frame_name, to_transform
from gtm_core.io.sensors.inputs import Capture, SensorInput
from gtm_core.log import warn_throttled
from gtm_core.pipelines.base_motion import BaseMotion, BaseState
from gtm_core.pipelines.pipeline import Estimate, Pipeline
from gtm_core.settings import OdometryNodeParameters
from gtm_ros.conversions import fill, to_header, to_pose
from gtm_ros.node import PipelineNode
from gtm_ros.srv import SetPose


class OdometryNode(PipelineNode):
    def adopt(self, sensor: SensorInput[Any], pipeline: Pipeline[Any]) -> None:
        super().adopt(sensor, pipeline)
        self._outputs = OdometryNodeParameters.pick(self.values)
        self._base = BaseMotion(pipeline.level_mount, self._outputs.covariance_scale)
        self._lock = threading.Lock()
        self._trail: deque[PoseStamped] = deque(maxlen=self._outputs.path_length)
        self._odom = self.create_publisher(Odometry, "odom", 50)
        self._path = self.create_publisher(Path, "~/path", 1)
        self.every(0.5, self._publish_path)
        self.trigger("reset", self._reset)
        self.trigger("pause", lambda: setattr(self, "paused", True))
        self.trigger("resume", self._resume)
        self.create_service(SetPose, "~/set_pose", self._on_set_pose)

    def publish(self, capture: Capture, frame: Any, estimate: Estimate) -> None:
        if estimate.motion is None:
            return
        odom, child = self.frames.odom_frame, self.frames.base_frame
        if frame.T_base_sensor is None:
            child = capture.sensor_frame or "sensor"
            warn_throttled(
                "no transform from %s to the sensor's frame '%s' on /tf_static or /tf; publishing "
                "the motion of that frame meanwhile. Publish one, or set mount or base_frame",
                self.frames.base_frame,
                capture.sensor_frame,
            )
        with self._lock:
            state = self._base.update(estimate.pose, estimate.motion, frame.T_base_sensor)
            self.T_odom_sensor = self._base.T_odom_sensor
            message = self._odometry(capture.stamp, child, state)
            self._trail.append(PoseStamped(header=message.header, pose=message.pose.pose))
        # An unmounted sensor's frame may already hang in another tree.
        if (
            frame.T_base_sensor is not None
            or self._outputs.invert_tf
            or self.sensor.tree.root(child) == child
        ):
            self.send_tf(capture.stamp, odom, child, state.pose)
        self._odom.publish(message)

    def _odometry(self, stamp: int, child: str, state: BaseState) -> Odometry:
        message = Odometry(header=to_header(stamp, self.frames.odom_frame), child_frame_id=child)
        message.pose.pose = to_pose(state.pose)
        fill(message.twist.twist.linear, state.twist[:3])
        fill(message.twist.twist.angular, state.twist[3:])
        message.pose.covariance = state.pose_covariance.ravel()
        message.twist.covariance = state.twist_covariance.ravel()
        return message

    def _publish_path(self) -> None:
        if self._path.get_subscription_count():
            with self._lock:
                poses = list(self._trail)
            header = poses[-1].header if poses else to_header(0, self.frames.odom_frame)
            self._path.publish(Path(header=header, poses=poses))

    def _place(self, pose: Array, covariance: Array) -> None:
        with self._lock:
            self._base.set_pose(pose, covariance)
            self._trail.clear()

    def _reset(self) -> None:
        self.restart_wanted.set()
        self._place(np.eye(4), np.zeros((6, 6)))

    def _resume(self) -> None:
        if self.paused:
            self.restart_wanted.set()
        self.paused = False

    def _on_set_pose(
        self, request: SetPose.Request, response: SetPose.Response
    ) -> SetPose.Response:
        given, covariance = request.pose.pose.pose, np.reshape(request.pose.pose.covariance, (6, 6))
        try:
            if frame_name(request.pose.header.frame_id) not in ("", self.frames.odom_frame):
                raise InputError(f"give the pose in the frame {self.frames.odom_frame}")
            if not np.isfinite(covariance).all() or np.linalg.eigvalsh(covariance)[0] < -1e-9:
                raise InputError("the covariance must be finite and not negative")
            self._place(to_transform(given.position, given.orientation), covariance)
            response.success = True
        except InputError as error:
            response.message = str(error)
        return response
