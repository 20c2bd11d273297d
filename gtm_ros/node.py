"""The shell that all nodes share: inputs, a worker on the newest frame, status and tf."""

import functools
import logging
import threading
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from concurrent import futures
from typing import Any, NamedTuple

from nav_msgs.msg import Odometry
from rcl_interfaces.msg import SetParametersResult
from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.task import Future
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, Imu, LaserScan, PointCloud2
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from gtm_core.errors import InputError
from gtm_core.io.messages import stamp_of
from gtm_core.io.sensors.inputs import TF_ROLES, Capture, SensorInput
from gtm_core.io.sensors.links import links_of
from gtm_core.pipelines.frames import Frame
from gtm_core.pipelines.pipeline import Estimate, Pipeline, Report, State
from gtm_core.runtime.log import log_once, logger
from gtm_core.settings.groups import ON_REQUEST, ROLES, InputParameters, MountParameters
from gtm_ros.batches import Batches
from gtm_ros.conversions import to_header, to_status
from gtm_ros.health import Health, forward_logs
from gtm_ros.mailbox import Mailbox
from gtm_ros.msg import Status
from gtm_ros.parameters import declare_parameters
from gtm_ros.subscriptions import MatchedSubscription, is_named, published_topic
from gtm_ros.tf_output import TfOutput

_TYPES: dict[str, list[type]] = {
    "image": [Image, CompressedImage],
    "camera_info": [CameraInfo],
    "depth": [Image, CompressedImage],
    "wheel_odom": [Odometry],
    "imu": [Imu],
    "points": [PointCloud2],
    "scan": [LaserScan],
}
_BATCHED = ("/tf", "imu", "wheel_odom", "camera_info", "right/camera_info")


def latched(depth: int = 1) -> QoSProfile:
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class _Job(NamedTuple):
    """A capture is decoded while the worker is still busy with the one before it."""

    capture: Capture
    frame: futures.Future[Any]

    def drop(self) -> None:
        self.frame.cancel()


class PipelineNode(Node, ABC):
    """Callbacks only sort messages. One worker thread owns the pipeline, so services answer."""

    sensor: SensorInput[Any]
    pipeline: Pipeline[Any]

    def __init__(self, kind: str) -> None:
        super().__init__(kind, automatically_declare_parameters_from_overrides=True)
        forward_logs(self)
        self.values = declare_parameters(self, kind)
        self.frames = MountParameters.pick(self.values)
        self._settings = InputParameters.pick(self.values)
        self._unasked = [role for role in ON_REQUEST[kind] if not self._is_wanted(role)]
        self.roles = tuple(role for role in ROLES[kind] if role not in self._unasked)
        self.paused, self.pipeline_lock = False, threading.Lock()
        self.restart_wanted, self.background = threading.Event(), futures.ThreadPoolExecutor(1)
        self._decoder, self._batches = futures.ThreadPoolExecutor(1), Batches()
        self._unstamped: Counter[str] = Counter()  # messages in a row, by role
        self._status = self.create_publisher(Status, "~/status", 10)
        self.add_on_set_parameters_callback(self._on_parameters)

    def _is_wanted(self, role: str) -> bool:
        return is_named(self, role) or self.values.get("mode") == role

    def adopt(self, sensor: SensorInput[Any], pipeline: Pipeline[Any]) -> None:
        self.sensor, self.pipeline = sensor, pipeline
        self.tf = TfOutput(self, sensor.tree, self.values.get("invert_tf", False))
        logger.info("preparing the solver before subscribing")
        pipeline.warm_up()

    def start(self) -> None:
        self._health, self._mailbox = Health(self), Mailbox(self._work, _Job.drop)
        self.apply_parameters()
        for topic, qos in ("/tf", 100), ("/tf_static", latched(100)):
            receive = functools.partial(self._receive, topic)
            group = self._batches if topic in _BATCHED else None
            self.create_subscription(TFMessage, topic, receive, qos, callback_group=group, raw=True)
        self.inputs = {role: self.subscribe(role) for role in self.roles}
        self.every(0.1, self.refresh_inputs)
        self.every(0.05, self._catch_up)
        self.every(1.0, self._report_health)
        self.every(2.0, self._offer_inputs)
        logger.info("ready, and listening on %s", self.inputs[self.sensor.primary].topic)

    def subscribe(self, role: str) -> MatchedSubscription:
        kinds, receive = _TYPES[role.rpartition("/")[2]], functools.partial(self._receive, role)
        batches = self._batches if role in _BATCHED else None
        return MatchedSubscription(self, role, kinds, receive, self._settings, batches)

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
            job = self.background.submit(work, request, response)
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

    def apply_parameters(self) -> None:
        """Takes up those that may change while the node runs."""
        self.tf.switch(self.values.get("publish_tf", False))

    def _on_parameters(self, parameters: list[Parameter]) -> SetParametersResult:
        """rclpy has checked their types and ranges, and that they may change."""
        changes = {each.name: each.value for each in parameters if each.name in self.values}
        if any(each.value != each.value for each in parameters) or None in changes.values():
            return SetParametersResult(successful=False, reason="the parameter needs a value")
        self.values |= changes
        self.apply_parameters()
        return SetParametersResult(successful=True)

    def reported(self, report: Report) -> Report:
        """What the status is to say of a frame."""
        return report

    @abstractmethod
    def publish(self, capture: Capture, estimate: Estimate) -> None:
        """Called in the worker thread, for every frame while the node is not paused."""

    def _catch_up(self) -> None:
        """Silence is judged before the wheels are read, so that a waiting frame can refute it."""
        self._submit(self.sensor.stand_in())
        self._batches.deliver(self)
        self.tf.flush()

    def _submit(self, captures: list[Capture]) -> None:
        for capture in captures:
            self._mailbox.put(_Job(capture, self._decoder.submit(self._decode, capture)))

    def _receive(self, role: str, message: Any) -> None:
        if role not in _BATCHED:
            self._batches.deliver(self)
        try:
            self._submit(self._sort(role, message))
        except InputError as error:
            self._health.bad_message(self.resolve_topic_name(role), error)

    def _sort(self, role: str, message: Any) -> list[Capture]:
        if role not in TF_ROLES:
            self._unstamped[role] = 0 if stamp_of(message) else self._unstamped[role] + 1
            if self._unstamped[role] > 1 and not role.endswith("camera_info"):
                notice = "%s has no stamps, so its times of arrival are used"
                log_once(notice, self.inputs[role].topic, level=logging.WARNING)
                message.header.stamp = self.get_clock().now().to_msg()
            return self.sensor.accept(role, message)
        links, static = links_of(message), role == "/tf_static"
        self.sensor.accept_links(links, static)
        self.tf.hear(links, static)
        return []

    def _decode(self, capture: Capture) -> Frame | None:
        return self.sensor.frame(capture) if capture.parts and not self.paused else None

    def _estimate(self, job: _Job) -> Estimate:
        try:
            if frame := job.frame.result():
                return self.pipeline.process(frame)
        except InputError as error:
            self._health.bad_message(self.inputs[self.sensor.primary].topic, error)
        return self.pipeline.skip(job.capture.readings)

    def _work(self, job: _Job) -> None:
        capture = job.capture
        report, seconds = Report(State.PAUSED if self.paused else State.SKIPPED), 0.0
        with self.pipeline_lock:
            if self.restart_wanted.is_set():
                self.restart_wanted.clear()
                self.pipeline.restart()
            try:
                if not self.paused:
                    estimate = self._estimate(job)
                    report, seconds = self.reported(estimate.report), estimate.seconds
                    self.publish(capture, estimate)
            except Exception:  # a robot is better off with a lost frame than with a silent node
                logger.exception("failed on a frame; tracking starts again")
                self.pipeline.restart()
        if not capture.parts and report.state != State.LOST:
            return
        status = to_status(to_header(capture.stamp, capture.sensor_frame), report, seconds)
        self._health.note(status, report.doubt, heard=bool(capture.parts))
        status.dropped_frames = self._mailbox.dropped
        status.skipped_frames = self._health.totals["skipped_frames"]
        self._status.publish(status)

    def _offer_inputs(self) -> None:
        """Once, when the robot is up and running."""
        if self._unasked and self._health.totals["frames"]:
            found = {
                role: published_topic(self, role, _TYPES[role])
                for role in self._unasked
                if role not in self.inputs
            }
            self._unasked = []
            if offers := [f"{role}:={topic}" for role, topic in found.items() if topic]:
                logger.info("this robot also allows %s", ", ".join(offers))

    def _report_health(self) -> None:
        inputs = {
            each.topic: f"{self.sensor.received[role]} messages, "
            + (each.wrong_type or f"{each.publishers} publishers")
            for role, each in self.inputs.items()
        }
        self._health.publish(inputs, self._mailbox.dropped)
