"""What the two odometry nodes publish, and their four services."""

import threading
from collections import deque
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry, Path

from gtm_core.errors import InputError
from gtm_core.geometry import Array, inverse
from gtm_core.io.messages import frame_name, to_transform
from gtm_core.io.sensors.inputs import Capture, SensorInput
from gtm_core.pipelines.motion.base_motion import BaseMotion, BaseState
from gtm_core.pipelines.odometry import Odometry as OdometryPipeline
from gtm_core.pipelines.pipeline import Estimate, Pipeline
from gtm_core.runtime.log import warn_throttled
from gtm_core.settings.groups import OdometryNodeParameters
from gtm_ros.conversions import fill, to_header, to_pose
from gtm_ros.node import PipelineNode
from gtm_ros.srv import SetPose

# Seconds for the robot's tree to turn up: if the mount is a parameter, and if it is unknown.
_GIVEN_HOLD, _UNMOUNTED_HOLD = 1.0, 2.0


class OdometryNode(PipelineNode):
    pipeline: OdometryPipeline[Any]

    def adopt(self, sensor: SensorInput[Any], pipeline: Pipeline[Any]) -> None:
        output = self.resolve_topic_name("odom")
        if "wheel_odom" in self.roles and self.resolve_topic_name("wheel_odom") == output:
            raise InputError(
                f"wheel_odom is {output}, which is this node's own output; "
                "give that another name, as with odom:=gtm/odom"
            )
        super().adopt(sensor, pipeline)
        self._base = BaseMotion(pipeline.default_mount)
        self._lock = threading.Lock()
        self._sensor_frame: str | None = None
        self._trail: deque[PoseStamped] = deque()
        self._odom = self.create_publisher(Odometry, "odom", 50)
        self._path = self.create_publisher(Path, "~/path", 1)
        self.every(0.5, self._publish_path)
        self.trigger("reset", self._reset)
        self.trigger("pause", lambda: setattr(self, "paused", True))
        self.trigger("resume", self._resume)
        self.create_service(SetPose, "~/set_pose", self._on_set_pose)

    def apply_parameters(self) -> None:
        super().apply_parameters()
        outputs = OdometryNodeParameters.pick(self.values)
        with self._lock:
            self._base.covariance_scale = outputs.covariance_scale
            self._base.twist_covariance_seconds = outputs.twist_covariance_seconds
            self._trail = deque(self._trail, outputs.path_length)

    def publish(self, capture: Capture, estimate: Estimate) -> None:
        if estimate.motion is None:
            return
        mount, child = self.pipeline.T_base_sensor, capture.base
        if mount is None:
            child = capture.sensor_frame or "sensor"
            warn_throttled(
                "no transform from %s to the sensor's frame '%s' on /tf_static or /tf; publishing "
                "the motion of that frame meanwhile. Publish one, or set mount or base_frame",
                self.frames.base_frame,
                capture.sensor_frame,
            )
        with self._lock:
            if self._sensor_frame not in (None, capture.sensor_frame):
                self._base.change_sensor()
            self._sensor_frame = capture.sensor_frame
            state = self._base.update(estimate.pose, estimate.motion, mount, child)
            self.T_odom_sensor = self._base.T_odom_sensor
            message = self._odometry(capture.stamp, child, state)
            self._trail.append(PoseStamped(header=message.header, pose=message.pose.pose))
        self._send_tf(capture, child, state.pose, mounted=mount is not None)
        self._odom.publish(message)

    def _send_tf(self, capture: Capture, child: str, pose: Array, mounted: bool) -> None:
        tree, wheel_frame = self.sensor.tree, self.frames.wheel_frame
        hold = _GIVEN_HOLD * (self.sensor.given_mount is not None) if mounted else _UNMOUNTED_HOLD
        if wheel_frame:
            if not (mounted and capture.wheels):
                warn_throttled("no correction for %s without its odometry and a mount", wheel_frame)
                return
            child, pose = wheel_frame, pose @ inverse(capture.wheels.pose)
        elif not self.values["invert_tf"] and (root := tree.root(child)) != child:
            if not mounted:  # the sensor hangs in a tree that is not known to be the robot's
                return
            child, pose = root, pose @ tree.lookup(child, root)
        self.tf.send(capture.stamp, self.frames.odom_frame, child, pose, hold)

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
            tree, base = self.sensor.tree, self.frames.base_frame
            pose = to_transform(given.position, given.orientation)
            self._place(pose @ tree.lookup(base, tree.footing(base)), covariance)
            response.success = True
        except InputError as error:
            response.message = str(error)
        return response
