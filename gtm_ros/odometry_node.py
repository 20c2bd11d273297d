"""The base class of the odometry nodes: odom, tf, the path, and their four services."""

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
from gtm_core.pipelines.frames import SECOND
from gtm_core.pipelines.motion.base_motion import BaseMotion, BaseState
from gtm_core.pipelines.odometry import Odometry as OdometryPipeline
from gtm_core.pipelines.pipeline import Estimate, Pipeline
from gtm_core.runtime.log import warn_throttled
from gtm_core.settings.groups import OdometryNodeParameters
from gtm_ros.conversions import set_components, to_header, to_pose
from gtm_ros.node import POLL_PERIOD_S, PipelineNode
from gtm_ros.srv import SetPose

# How long the first transforms wait for the robot's tf tree, unless that already gave the mount.
_TF_DELAY_WITH_MOUNT_PARAMETER_S = 1.0
_TF_DELAY_WITHOUT_MOUNT_S = 2.0
_START_UP_NS = 2 * SECOND  # in which the wheels and the mount may still be on their way
_CORRECTION_LEAD_NS = round(2 * POLL_PERIOD_S * SECOND)  # covers the wheels until the next poll
_PATH_PERIOD_S = 0.5


class OdometryNode(PipelineNode):
    pipeline: OdometryPipeline[Any]

    def configure(self, sensor: SensorInput[Any], pipeline: Pipeline[Any]) -> None:
        output = self.resolve_topic_name("odom")
        if "wheel_odom" in self.roles and self.resolve_topic_name("wheel_odom") == output:
            raise InputError(
                f"wheel_odom is {output}, which is this node's own output; "
                "give that another name, as with odom:=gtm/odom"
            )
        super().configure(sensor, pipeline)
        self._base_motion = BaseMotion(pipeline.default_mount)
        self.T_odom_sensor: Array | None = None  # None until a pose has been published
        self._lock = threading.Lock()
        self._sensor_frame: str | None = None
        self._stamp = 0  # of the latest pose
        self._first_stamp: int | None = None
        self._wheel_stamp: int | None = None  # for which the correction was last repeated
        self._tf_fault = ""
        self._awaits_wheel_pose = bool(self.frame_ids.wheel_frame)
        self._path: deque[PoseStamped] = deque()
        self._odom_publisher = self.create_publisher(Odometry, "odom", 50)
        self._path_publisher = self.create_publisher(Path, "~/path", 1)
        self.create_wall_timer(_PATH_PERIOD_S, self._publish_path)
        self.create_trigger_service("~/reset", self._reset)
        self.create_trigger_service("~/pause", self.pause)
        self.create_trigger_service("~/resume", self.resume)
        self.create_service(SetPose, "~/set_pose", self._on_set_pose)

    def apply_parameters(self) -> None:
        super().apply_parameters()
        outputs = OdometryNodeParameters.pick(self.settings)
        with self._lock:
            self._base_motion.covariance_scale = outputs.covariance_scale
            self._base_motion.twist_covariance_seconds = outputs.twist_covariance_seconds
            self._path = deque(self._path, outputs.path_length)

    def poll(self) -> None:
        """tf2's latest pose is as old as its oldest link, so the correction follows the wheels."""
        super().poll()
        stamp = self.sensor.latest_wheel_stamp()
        if self.frame_ids.wheel_frame and stamp is not None and stamp != self._wheel_stamp:
            self._wheel_stamp = stamp
            self.tf.repeat(stamp + _CORRECTION_LEAD_NS)

    def output_faults(self) -> dict[str, str]:
        faults, base = super().output_faults(), self.frame_ids.base_frame
        if self._tf_fault and self.settings["publish_tf"]:
            faults["tf"] = self._tf_fault
        if len(parents := self.sensor.tree.parents(base, self._stamp)) > 1:
            faults["base_frame"] = (
                f"{base} has the parents {' and '.join(sorted(parents))} on tf; the node that "
                f"publishes the odometry must take {self.sensor.tree.root(base)} as its child"
            )
        if self.count_publishers(topic := self.resolve_topic_name("odom")) > 1:
            faults["odom"] = (
                f"another node also publishes the topic {topic}; "
                "give ours another name, as with odom:=gtm/odom"
            )
        return faults

    def tf_conflict_advice(self) -> str:
        if self.frame_ids.wheel_frame:
            return f"give that node {self.frame_ids.odom_frame} as its odometry frame"
        return (
            "if that is wheel odometry, set wheel_frame to its frame and odom_frame to another, "
            f"or else {super().tf_conflict_advice()}"
        )

    def publish(self, capture: Capture, estimate: Estimate) -> None:
        if estimate.motion is None:
            return
        mount, child = self.pipeline.T_base_sensor, capture.base
        if mount is None:
            child = capture.sensor_frame or "sensor"
        if self._first_stamp is None:
            self._first_stamp = capture.stamp
        is_starting = abs(capture.stamp - self._first_stamp) < _START_UP_NS
        problem = self._tf_problem(capture, child, has_mount=mount is not None)
        self._tf_fault = "" if is_starting else problem
        if problem and is_starting and self._awaits_wheel_pose:
            return  # a pose at the origin would be followed by a jump
        if mount is None:
            warn_throttled(
                "no transform from %s to the sensor's frame '%s' on /tf_static or /tf; publishing "
                "the motion of that frame meanwhile. Publish one, or set mount or base_frame",
                self.frame_ids.base_frame,
                capture.sensor_frame,
            )
        with self._lock:
            if self._sensor_frame not in (None, capture.sensor_frame):
                self._base_motion.change_sensor()
            self._sensor_frame, self._stamp = capture.sensor_frame, capture.stamp
            state = self._base_motion.update(estimate.pose, estimate.motion, mount, child)
            if self._awaits_wheel_pose and capture.wheels and not problem:
                # The correction starts as the identity, so a restart does not move the robot.
                self._awaits_wheel_pose = False
                self._base_motion.set_pose(capture.wheels.pose, np.zeros((6, 6)))
                state = self._base_motion.update(estimate.pose, estimate.motion, mount, child)
            self.T_odom_sensor = self._base_motion.T_odom_sensor
            message = self._odometry_message(capture.stamp, child, state)
            self._path.append(PoseStamped(header=message.header, pose=message.pose.pose))
        if not problem:
            self._send_tf(capture, child, state.pose, has_mount=mount is not None)
        self._odom_publisher.publish(message)

    def _tf_problem(self, capture: Capture, child: str, has_mount: bool) -> str:
        """Why this pose gives no transform, or an empty string."""
        tree, base, wheels = self.sensor.tree, self.frame_ids.base_frame, self.frame_ids.wheel_frame
        if not has_mount:
            # A sensor's tree may not be the robot's, so its root must not get a parent.
            if wheels or (tree.root(child) != child and not self.settings["invert_tf"]):
                return (
                    f"nothing is published on tf, as '{child}' is not connected to {base}; "
                    "publish that transform, or set mount or base_frame"
                )
        elif wheels and not capture.wheels:
            root, children = tree.root(base), tree.children(wheels)
            if children and root not in children:
                return (
                    f"no correction for {wheels}, which leads to {min(children)} on tf, "
                    f"and not to {base}; set base_frame:={min(children)}"
                )
            return (
                f"no correction for {wheels}, as there is no {wheels} -> {root} at the sensor's "
                "stamp; check wheel_frame, and the wheels' driver and clock"
            )
        return ""

    def _send_tf(self, capture: Capture, child: str, pose: Array, has_mount: bool) -> None:
        """Sends odom -> the tree's root, or with `wheel_frame` a correction, as AMCL does."""
        tree, wheel_frame = self.sensor.tree, self.frame_ids.wheel_frame
        delay_s = 0.0 if self.sensor.configured_mount is None else _TF_DELAY_WITH_MOUNT_PARAMETER_S
        if not has_mount:
            delay_s = _TF_DELAY_WITHOUT_MOUNT_S
        if wheel_frame and capture.wheels:
            child, pose = wheel_frame, pose @ inverse(capture.wheels.pose)
        elif not self.settings["invert_tf"] and (root := tree.root(child)) != child:
            child, pose = root, pose @ tree.lookup(child, root)
        self.tf.send(capture.stamp, self.frame_ids.odom_frame, child, pose, delay_s)

    def _odometry_message(self, stamp: int, child: str, state: BaseState) -> Odometry:
        message = Odometry(header=to_header(stamp, self.frame_ids.odom_frame), child_frame_id=child)
        message.pose.pose = to_pose(state.pose)
        set_components(message.twist.twist.linear, state.twist[:3])
        set_components(message.twist.twist.angular, state.twist[3:])
        message.pose.covariance = state.pose_covariance.ravel()
        message.twist.covariance = state.twist_covariance.ravel()
        return message

    def _publish_path(self) -> None:
        if self._path_publisher.get_subscription_count():
            with self._lock:
                poses = list(self._path)
            header = poses[-1].header if poses else to_header(0, self.frame_ids.odom_frame)
            self._path_publisher.publish(Path(header=header, poses=poses))

    def _set_pose(self, pose: Array, covariance: Array) -> None:
        with self._lock:
            self._base_motion.set_pose(pose, covariance)
            self._path.clear()
            self._awaits_wheel_pose = False

    def _reset(self) -> None:
        self.restart_requested.set()
        self._set_pose(np.eye(4), np.zeros((6, 6)))

    def _on_set_pose(
        self, request: SetPose.Request, response: SetPose.Response
    ) -> SetPose.Response:
        requested = request.pose.pose.pose
        covariance = np.reshape(request.pose.pose.covariance, (6, 6))
        try:
            if frame_name(request.pose.header.frame_id) not in ("", self.frame_ids.odom_frame):
                raise InputError(f"give the pose in the frame {self.frame_ids.odom_frame}")
            if not np.isfinite(covariance).all() or np.linalg.eigvalsh(covariance)[0] < -1e-9:
                raise InputError("the covariance must be finite and not negative")
            tree, base = self.sensor.tree, self.frame_ids.base_frame
            pose = to_transform(requested.position, requested.orientation)
            self._set_pose(pose @ tree.lookup(base, tree.footprint_frame(base)), covariance)
            response.success = True
        except InputError as error:
            response.message = str(error)
        return response
