"""The base class of all nodes: the lifecycle, the worker thread that runs the pipeline, and status.

A message goes from `Inputs` to `_enqueue`, is decoded in one thread, and is processed in another:
`_process` hands it to the pipeline, and the estimate to the subclass's `publish`.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager
from typing import Any, NamedTuple

from rcl_interfaces.msg import SetParametersResult
from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.task import Future
from std_srvs.srv import Trigger

from gtm_core.errors import InputError
from gtm_core.io.sensors.inputs import Capture, SensorInput
from gtm_core.pipelines.frames import Frame
from gtm_core.pipelines.pipeline import Estimate, Pipeline, Report, State
from gtm_core.runtime.log import logger, warn_throttled
from gtm_core.settings.groups import InputParameters, MountParameters
from gtm_core.settings.nodes import ON_REQUEST, ROLES, ros_name
from gtm_ros.conversions import to_header, to_status
from gtm_ros.diagnostics import Diagnostics
from gtm_ros.inputs import Inputs
from gtm_ros.log_forwarding import forward_logs
from gtm_ros.msg import Status
from gtm_ros.parameters import declare_parameters
from gtm_ros.subscriptions import is_remapped
from gtm_ros.tf_broadcaster import TfBroadcaster
from gtm_ros.worker import Worker

POLL_PERIOD_S = 0.05
_DISCOVERY_PERIOD_S = 0.1
_DIAGNOSTICS_PERIOD_S = 1.0
_SUGGESTION_PERIOD_S = 2.0
_STOP_TIMEOUT_S = 1.0


class _Job(NamedTuple):
    """A capture, which is being decoded while the worker processes the one before it."""

    capture: Capture
    frame: futures.Future[Any]

    def cancel(self) -> None:
        self.frame.cancel()


class PipelineNode(Node, ABC):
    """The pipeline runs in a worker thread, so that callbacks and services never wait for it.

    A subclass calls `configure` in its constructor and implements `publish`.
    """

    sensor: SensorInput[Any]
    pipeline: Pipeline[Any]
    live_parameters: tuple[str, ...] = ()  # that this node applies at run time, unlike others

    def __init__(self, name: str) -> None:
        super().__init__(ros_name(name), automatically_declare_parameters_from_overrides=True)
        forward_logs(self)
        self.settings = declare_parameters(self, name, self.live_parameters)
        self.frame_ids = self.mount_parameters()
        self._unrequested = [role for role in ON_REQUEST[name] if not self._is_requested(role)]
        self.roles = tuple(role for role in ROLES[name] if role not in self._unrequested)
        self.paused = False
        self.pipeline_lock = threading.Lock()
        self.restart_requested = threading.Event()
        self._was_paused = False
        self.background = futures.ThreadPoolExecutor(1)
        self._decoder = futures.ThreadPoolExecutor(1)
        self._status_publisher = self.create_publisher(Status, "~/status", 10)
        self.add_on_set_parameters_callback(self._on_set_parameters)

    def mount_parameters(self) -> MountParameters:
        return MountParameters.pick(self.settings)

    def choose_scanner(self, laser: bool) -> None:
        motion_roles = (role for role in self.roles if role not in ("scan", "points"))
        self.roles = "scan" if laser else "points", *motion_roles

    def configure(self, sensor: SensorInput[Any], pipeline: Pipeline[Any]) -> None:
        """Sets the pipeline and its sensor, and compiles the kernels before any frame arrives."""
        self.sensor, self.pipeline = sensor, pipeline
        inverted = self.settings.get("invert_tf", False)
        self.tf = TfBroadcaster(self, sensor.tree, inverted, self.tf_conflict_advice())
        logger.info("preparing the solver before subscribing")
        pipeline.warm_up()

    def start(self) -> None:
        self._diagnostics = Diagnostics(self)
        self._worker = Worker(self._process, _Job.cancel)
        self.apply_parameters()
        self.inputs = Inputs(
            self,
            self.sensor,
            InputParameters.pick(self.settings),
            on_capture=self._enqueue,
            filter_transforms=self.tf.from_other_nodes,
            on_bad_message=self._diagnostics.record_bad_message,
        )
        self.sensor.expect(filter(self._is_requested, self.roles))
        for role in self.roles:
            self.inputs.subscribe(role, self.settings.get(f"{role}_topic", role))
        self.create_wall_timer(_DISCOVERY_PERIOD_S, self.refresh_inputs)
        self.create_wall_timer(POLL_PERIOD_S, self.poll)
        self.create_wall_timer(_DIAGNOSTICS_PERIOD_S, self._publish_diagnostics)
        self.create_wall_timer(_SUGGESTION_PERIOD_S, self._suggest_inputs)
        logger.info("ready, and listening on %s", self.inputs.primary_topic)

    def stop(self) -> bool:
        """Stops the threads, and returns whether all have ended."""
        return self._worker.stop(_STOP_TIMEOUT_S)

    def pause(self) -> None:
        """Ignores the sensor. If there are wheels, they carry the pose."""
        self.paused = self._was_paused = True

    def resume(self) -> None:
        self.paused = False

    @abstractmethod
    def publish(self, capture: Capture, estimate: Estimate) -> None:
        """Publishes one frame's result. It is called in the worker thread, also while paused."""

    def status_report(self, report: Report) -> Report:
        """The report that goes into ~/status, given the pipeline's."""
        return report

    def output_faults(self) -> dict[str, str]:
        """Why an output is missing or ambiguous, by its name. They are logged and diagnosed."""
        return {"tf": self.tf.fault} if self.tf.fault else {}

    def tf_conflict_advice(self) -> str:
        """What the user can do if the child of this node's transform has a parent already."""
        return "set invert_tf:=true or publish_tf:=false"

    def poll(self) -> None:
        """Reads the wheels, the gyro and tf, and sends the transforms that were held back."""
        self.inputs.poll()
        self.tf.flush()
        self.tf.refresh_mount()

    def refresh_inputs(self) -> None:
        """Adapts the subscriptions to the publishers that exist now."""
        self.inputs.refresh()

    def apply_parameters(self) -> None:
        """Applies the parameters that can change at run time."""
        self.tf.set_enabled(self.settings.get("publish_tf", False))

    def set_parameters_atomically(self, parameters: list[Parameter]) -> SetParametersResult:
        """Takes an integer for a float, as `ros2 param set` cannot know which is meant."""
        parameters = [
            Parameter(each.name, value=float(each.value))
            if type(each.value) is int and type(self.settings.get(each.name)) is float
            else each
            for each in parameters
        ]
        return super().set_parameters_atomically(parameters)

    def create_wall_timer(self, period_s: float, callback: Callable[[], None]) -> None:
        """Creates a timer that also runs while simulated time stands still."""
        self.create_timer(period_s, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def create_trigger_service(self, name: str, action: Callable[[], str | None]) -> None:
        """`action` may return a message for the caller."""

        def respond(_: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
            response.success, response.message = True, action() or ""
            return response

        self.create_service(Trigger, name, respond)

    def create_background_service(
        self, service_type: type, name: str, handler: Callable[[Any, Any], None]
    ) -> None:
        """Creates a service whose handler runs in a thread, while frames keep arriving."""

        async def respond(request: Any, response: Any) -> Any:
            done = Future(executor=self.executor)
            job = self.background.submit(handler, request, response)
            job.add_done_callback(lambda _: done.set_result(None))
            await done
            if error := job.exception():
                logger.error("%s failed", name, exc_info=error)
                response.message = f"internal error: {error!r}"
            return response

        group = MutuallyExclusiveCallbackGroup()
        self.create_service(service_type, name, respond, callback_group=group)

    @contextmanager
    def surviving_errors(self) -> Iterator[None]:
        """For work on the pipeline. A robot is better off with a lost frame than a silent node."""
        try:
            yield
        except InputError as error:
            warn_throttled("%s", error)
        except Exception:
            logger.exception("failed on a frame; tracking starts again")
            self.pipeline.restart()

    def _enqueue(self, capture: Capture) -> None:
        self._worker.submit(_Job(capture, self._decoder.submit(self.decode, capture)))

    def decode(self, capture: Capture) -> Frame | None:
        return self.sensor.frame(capture) if capture.parts and not self.paused else None

    def _process(self, job: _Job) -> None:
        capture = job.capture
        report, seconds, paused = Report(State.SKIPPED), 0.0, self.paused
        with self.pipeline_lock:
            if self.restart_requested.is_set():
                self.restart_requested.clear()
                self.pipeline.restart()
            with self.surviving_errors():
                estimate = self.pipeline.skip(capture.readings) if paused else self._estimate(job)
                self.publish(capture, estimate)
                report = self.status_report(Report(State.PAUSED) if paused else estimate.report)
                seconds = estimate.seconds
        if capture.parts or report.state == State.LOST:  # a sensor's frame, or dead reckoning
            self._publish_status(capture, report, seconds)

    def _estimate(self, job: _Job) -> Estimate:
        try:
            if frame := job.frame.result():
                if self._was_paused:  # the robot may be anywhere, so only its wheels are believed
                    self._was_paused = self.paused
                    self.pipeline.skip(job.capture.readings)
                    self.pipeline.restart()
                return self.pipeline.process(frame)
        except InputError as error:
            self._diagnostics.record_bad_message(self.inputs.primary_topic, error)
        return self.pipeline.skip(job.capture.readings)

    def _publish_status(self, capture: Capture, report: Report, seconds: float) -> None:
        status = to_status(to_header(capture.stamp, capture.sensor_frame), report, seconds)
        self._diagnostics.record_status(status, report.doubt, has_sensor_data=bool(capture.parts))
        status.dropped_frames = self._worker.dropped
        status.skipped_frames = self._diagnostics.totals["skipped_frames"]
        self._status_publisher.publish(status)

    def _publish_diagnostics(self) -> None:
        statistics, faults = self.inputs.statistics(), self.output_faults()
        for fault in faults.values():
            warn_throttled(fault)
        self._diagnostics.publish(statistics, self._worker.dropped, faults | self.pipeline.faults)

    def _is_requested(self, role: str) -> bool:
        return is_remapped(self, role) or self.settings.get("mode") == role

    def _would_use(self, role: str) -> bool:
        if role == "wheel_odom":
            return not self.frame_ids.wheel_frame
        return role != "depth" or self.settings["mode"] == "auto"

    def _suggest_inputs(self) -> None:
        """Runs once, after the first frame, when the robot's other drivers are up as well."""
        if self._unrequested and self._diagnostics.totals["frames"]:
            if remappings := self.inputs.possible_remappings(
                filter(self._would_use, self._unrequested)
            ):
                logger.info("this robot also allows %s", ", ".join(remappings))
            self._unrequested = []

    def _on_set_parameters(self, parameters: list[Parameter]) -> SetParametersResult:
        """rclpy has checked their types and ranges, and that they are not read-only."""
        changes = {each.name: each.value for each in parameters if each.name in self.settings}
        has_nan = any(each.value != each.value for each in parameters)
        if has_nan or None in changes.values():
            return SetParametersResult(successful=False, reason="the parameter needs a value")
        self.settings |= changes
        self.apply_parameters()
        return SetParametersResult(successful=True)
