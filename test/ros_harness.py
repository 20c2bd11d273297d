"""Runs the real nodes in processes of their own, and talks to them over DDS."""

# ruff: noqa: E402

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

REASON = "ROS 2 and the built package are not sourced; scripts/test does that"
for module in "rclpy", "gtm_ros.msg":
    pytest.importorskip(module, reason=REASON)

from ament_index_python.packages import get_package_prefix
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.serialization import deserialize_message

from gtm_core.io import messages
from gtm_core.io.recordings.opening import open_source

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
BEST_EFFORT = QoSProfile(depth=5, reliability=ReliabilityPolicy.BEST_EFFORT)


def ros_type(name):
    package, folder, message = name.split("/")
    return getattr(__import__(f"{package}.{folder}", fromlist=[message]), message)


def to_rclpy(message):
    """Converts one of gtm_core's messages to rclpy's type."""
    return deserialize_message(messages.serialise(message), ros_type(message.__msgtype__))


def parameter(name, value):
    return Parameter(name, value=value).to_parameter_msg()


def recorded(path, topic):
    """The messages of one topic of a folder or bag."""
    return [to_rclpy(record.message()) for record in open_source(path).records({topic})]


def pose_of(odometry):
    return messages.to_transform(odometry.pose.pose.position, odometry.pose.pose.orientation)


def remap(*rules):
    return "--ros-args", *(word for rule in rules for word in ("-r", rule)), "--"


def command(program, *arguments, namespace="", **parameters):
    path = Path(get_package_prefix("gtm_ros"), "lib", "gtm_ros", program)
    settings = [word for name, value in parameters.items() for word in ("-p", f"{name}:={value}")]
    settings += ["-r", f"__ns:=/{namespace}"]
    return [sys.executable, str(path), *map(str, arguments), "--ros-args", *settings]


class Process(subprocess.Popen):
    def __init__(self, arguments, log, environment=None):
        self._log, self._output_start = log, 0
        with log.open("w") as file:
            super().__init__(
                # A background shell passes SIGINT on as ignored.
                ["env", "--default-signal=INT", *arguments],
                stdout=file,
                stderr=file,
                env=os.environ | (environment or {}),
            )

    @property
    def output(self):
        return self.log[self._output_start :]

    @property
    def log(self):
        return self._log.read_text()

    def clear_output(self):
        self._output_start = len(self.log)

    def memory_mb(self, field="VmRSS"):
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) / 1024


class Harness(Node):
    def __init__(self, folder):
        super().__init__("harness")
        self._folder, self._processes = folder, []
        self._own_publishers, self._received = {}, []
        self._spinner = SingleThreadedExecutor()
        self._spinner.add_node(self)

    def run(self, arguments, environment=None):
        process = Process(arguments, self._folder / f"{len(self._processes)}.log", environment)
        self._processes.append(process)
        return process

    def start(self, node, *arguments, environment=None, **parameters):
        process = self.run(command(node, *arguments, **parameters), environment)
        self.wait(lambda: "ready" in process.output or process.poll() is not None, 180)
        assert process.poll() is None, process.output
        return process

    def play(self, source, node, *arguments, namespace=""):
        """Plays a source in lockstep with the node, to its end."""
        options = "--for", node, "--wait", "--rate", "inf", *arguments
        player = self.run(command("play", source, *options, namespace=namespace))
        self.wait(lambda: player.poll() is not None, 120)
        assert player.returncode == 0, player.output
        self.idle(0.2)

    def listen(self, topic, type_name, qos=200):
        """Returns a list that grows by each message received."""
        received = []
        self._received.append(received)
        self.create_subscription(ros_type(type_name), topic, received.append, qos)
        self.wait(lambda: self.count_publishers(topic))
        self.idle(0.2)
        return received

    def connect(self, topic, message, qos):
        """Creates a publisher unless there is one, and waits for a subscriber."""
        if topic not in self._own_publishers:
            self._own_publishers[topic] = self.create_publisher(type(message), topic, qos)
            self.wait(self._own_publishers[topic].get_subscription_count)
            self.idle(0.4)

    def send(self, topic, message, qos=20):
        if topic not in self._own_publishers:
            self.connect(topic, message, qos)
            self._wait_for_handover(topic, self._own_publishers[topic].qos_profile.reliability)
        self._own_publishers[topic].publish(message)

    def close_publisher(self, topic):
        self.destroy_publisher(self._own_publishers.pop(topic))
        self._wait_for_handover(topic, ReliabilityPolicy.BEST_EFFORT)

    def _wait_for_handover(self, topic, reliability):
        """Waits until the node has adapted its subscription, and has destroyed the old one."""

        def reliabilities():
            found = self.get_subscriptions_info_by_topic(self.resolve_topic_name(topic))
            return [each.qos_profile.reliability for each in found if each.node_name != "harness"]

        self.wait(lambda: reliabilities() == [reliability])

    def feed(self, topic, frames, statuses, qos=20):
        """Sends each frame once the one before it has got its status."""
        for frame in frames:
            expected = len(statuses) + 1
            self.send(topic, frame, qos)
            self.wait(lambda expected=expected: len(statuses) >= expected)
        self.idle(0.1)

    def call(self, service, type_name="std_srvs/srv/Trigger", **fields):
        client = self.create_client(ros_type(type_name), service)
        assert client.wait_for_service(20)
        self.idle(0.2)
        future = client.call_async(ros_type(type_name).Request(**fields))
        self.wait(future.done, 90)
        self.destroy_client(client)
        return future.result()

    def reset(self, node):
        """Resets a shared node, and forgets its messages and output so far."""
        assert self.call(f"{node}/reset").success
        for received in self._received:
            received.clear()
        for process in self._processes:
            process.clear_output()

    def wait(self, condition, seconds=30):
        end = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < end, "\n".join(each.output for each in self._processes)
            self._spinner.spin_once(timeout_sec=0.02)

    def idle(self, seconds):
        end = time.monotonic() + seconds
        while (remaining := end - time.monotonic()) > 0:
            self._spinner.spin_once(timeout_sec=remaining)

    def close(self):
        for process in self._processes:
            process.send_signal(signal.SIGINT)
        for process in self._processes:
            try:
                process.wait(15)
            finally:
                process.kill()
        self.destroy_node()
        for process in self._processes:
            assert "Traceback" not in process.log, process.log
