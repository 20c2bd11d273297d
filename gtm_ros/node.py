"""The shell that all nodes share: inputs, a worker on the newest frame, status and tf."""

import functools
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from nav_msgs.msg import Odometry
from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.task import Future
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, Imu, PointCloud2
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from gtm_core.errors import InputError
from gtm_core.geometry import Array, inverse
from gtm_core.io.messages import frame_name, stamp_of
from gtm_core.io.sensors.inputs import Capture, SensorInput
from gtm_core.log import logger, warn_throttled
from gtm_core.pipelines.pipeline import Estimate, Pipeline, Report, State
from gtm_core.settings import ON_REQUEST, ROLES, MountParameters, NodeParameters
from gtm_ros.conversions import to_header, to_status, to_tf
from gtm_ros.health import Health, forward_logs
from gtm_ros.mailbox import Mailbox
from gtm_ros.msg import Status
from gtm_ros.parameters import declare_parameters
from gtm_ros.subscriptions import MatchedSubscription, is_named, published_topic

_TYPES: dict[str, list[type]] = {
    "image": [Image, CompressedImage],
    "camera_info": [CameraInfo],
    "depth": [Image, CompressedImage],
    "wheel_odom": [Odometry],
    "imu": [Imu],
    "points": [PointCloud2],
}


def latched(depth: int = 1) -> QoSProfile:
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class PipelineNode(Node, ABC):
    """Callbacks only sort messages. One worker thread owns the pipeline, so services answer."""

    sensor: SensorInput[Any]
    pipeline: Pipeline[Any]

    def __init__(self, kind: str) -> None:
        super().__init__(kind, automatically_declare_parameters_from_overrides=True)
        forward_logs(self)
        self.values = declare_parameters(self, kind)
        self.frames = MountParameters.pick(self.values)
        self._settings = NodeParameters.pick(self.values)
        self._unasked = [role for role in ON_REQUEST[kind] if not self._is_wanted(role)]
        self.roles = tuple(role for role in ROLES[kind] if role not in self._unasked)
        self.paused = False
        self.restart_wanted, self._background = threading.Event(), ThreadPoolExecutor(1)
        self._link = "", ""  # the one that this node publishes on tf, with its latest stamps
        self._sent: deque[int] = deque(maxlen=200)
        self._status = self.create_publisher(Status, "~/status", 10)
        self._tf = (
            self.create_publisher(TFMessage, "/tf", 100) if self._settings.publish_tf else None
        )

    def _is_wanted(self, role: str) -> bool:
        return is_named(self, role) or self.values.get("mode") == role

    def adopt(self, sensor: SensorInput[Any], pipeline: Pipeline[Any]) -> None:
        self.sensor, self.pipeline = sensor, pipeline
        logger.info("preparing the solver before subscribing")
        pipeline.warm_up()

    def start(self) -> None:
        self._health, self._mailbox = Health(self), Mailbox(self._work)
        for topic, qos in ("/tf", 100), ("/tf_static", latched(100)):
            self.create_subscription(TFMessage, topic, functools.partial(self._receive, topic), qos)
        self.inputs = {
            role: MatchedSubscription(
                self,
                role,
                _TYPES[role.rpartition("/")[2]],
                functools.partial(self._receive, role),
                self._settings,
            )
            for role in self.roles
        }
        self.every(0.1, self.refresh_inputs)
        self.every(1.0, self._report_health)
        self.every(2.0, self._offer_inputs)
        logger.info("ready, and listening on %s", self.inputs[self.sensor.primary].topic)

    def stop(self) -> bool:
        """Whether every thread has ended."""
        return self._mailbox.close(1.0)

    def every(self, seconds: float, callback: Callable[[], None]) -> None:
        """A timer that also runs while simulated time stands still."""
        self.create_timer(seconds, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def trigger(self, name: str, action: Callable[[], None]) -> None:
        def respond(_: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
            action()
            response.success = True
            return response

        self.create_service(Trigger, f"~/{name}", respond)

    def slow_service(self, kind: type, name: str, work: Callable[[Any, Any], None]) -> None:
        """A service that fills in its response in a thread, while frames keep coming."""

        async def respond(request: Any, response: Any) -> Any:
            done = Future(executor=self.executor)
            job = self._background.submit(work, request, response)
            job.add_done_callback(lambda _: done.set_result(None))
            await done
            if error := job.exception():
                logger.error("%s failed", name, exc_info=error)
                response.message = f"internal error: {error!r}"
            return response

        self.create_service(kind, name, respond, callback_group=MutuallyExclusiveCallbackGroup())

    def refresh_inputs(self) -> None:
        for subscription in self.inputs.values():
            subscription.refresh()

    def send_tf(self, stamp: int, parent: str, child: str, T_parent_child: Array) -> None:
        if self._settings.invert_tf:
            parent, child, T_parent_child = child, parent, inverse(T_parent_child)
        if not self._tf:
            return
        if others := self.sensor.tree.parents(child) - {parent}:
            warn_throttled(
                "%s also has the parent %s on tf; set publish_tf:=false or invert_tf:=true",
                child,
                ", ".join(sorted(others)),
            )
        self._sent.append(stamp)
        self._link = parent, child
        self._tf.publish(to_tf(stamp, parent, child, T_parent_child))

    def _check_sole_owner(self, message: TFMessage) -> None:
        for link in message.transforms:
            ours = (frame_name(link.header.frame_id), frame_name(link.child_frame_id)) == self._link
            if ours and stamp_of(link) not in self._sent:
                warn_throttled(
                    "another node also publishes %s -> %s on tf; set publish_tf:=false", *self._link
                )

    @abstractmethod
    def publish(self, capture: Capture, frame: Any, estimate: Estimate) -> None:
        """Called in the worker thread, for every frame that the pipeline saw."""

    def _receive(self, role: str, message: Any) -> None:
        if role == "/tf":
            self._check_sole_owner(message)
        try:
            for capture in self.sensor.accept(role, message):
                self._mailbox.put(capture)
        except InputError as error:
            self._health.bad_message(self.resolve_topic_name(role), error)

    def _work(self, capture: Capture) -> None:
        report, seconds = Report(State.PAUSED if self.paused else State.SKIPPED), 0.0
        if self.restart_wanted.is_set():
            self.restart_wanted.clear()
            self.pipeline.restart()
        try:
            if not self.paused:
                frame = self.sensor.frame(capture)
                estimate = self.pipeline.process(frame)
                report, seconds = estimate.report, estimate.seconds
                self.publish(capture, frame, estimate)
        except InputError as error:
            self._health.bad_message(self.inputs[self.sensor.primary].topic, error)
        except Exception:  # a robot is better off with a lost frame than with a silent node
            logger.exception("failed on a frame; tracking starts again")
            self.pipeline.restart()
        status = to_status(to_header(capture.stamp, capture.sensor_frame), report, seconds)
        self._health.note(status, report.doubt)
        status.dropped_frames = self._mailbox.dropped
        status.skipped_frames = self._health.totals["skipped_frames"]
        self._status.publish(status)

    def _offer_inputs(self) -> None:
        """Once, when the robot is up and running."""
        if self._unasked and self._health.totals["frames"]:
            found = {role: published_topic(self, role, _TYPES[role]) for role in self._unasked}
            self._unasked = []
            if offers := [f"{role}:={topic}" for role, topic in found.items() if topic]:
                logger.info("this robot also allows %s", ", ".join(offers))

    def _report_health(self) -> None:
        inputs = {
            each.topic: f"{self.sensor.received[role]} messages, {each.publishers} publishers"
            for role, each in self.inputs.items()
        }
        self._health.publish(inputs, self._mailbox.dropped)
