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
    package, kind, message = name.split("/")
    return getattr(__import__(f"{package}.{kind}", fromlist=[message]), message)


def native(message):
    """A message of gtm_core's as rclpy's."""
    return deserialize_message(messages.serialise(message), ros_type(message.__msgtype__))


def parameter(name, value):
    return Parameter(name, value=value).to_parameter_msg()


def recorded(path, topic):
    return [native(record.message()) for record in open_source(path).records({topic})]


def pose_of(odometry):
    return messages.to_transform(odometry.pose.pose.position, odometry.pose.pose.orientation)


def command(program, *words, namespace="", **parameters):
    path = Path(get_package_prefix("gtm_ros"), "lib", "gtm_ros", program)
    settings = [word for name, value in parameters.items() for word in ("-p", f"{name}:={value}")]
    settings += ["-r", f"__ns:=/{namespace}"]
    return [sys.executable, str(path), *map(str, words), "--ros-args", *settings]


class Process(subprocess.Popen):
    def __init__(self, words, log, environment=None):
        self._log = log
        with log.open("w") as file:
            super().__init__(
                ["env", "--default-signal=INT", *words],  # a background shell passes it on ignored
                stdout=file,
                stderr=file,
                env=os.environ | (environment or {}),
            )

    @property
    def output(self):
        return self._log.read_text()

    @property
    def megabytes(self):
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.split("VmRSS:")[1].split()[0]) / 1024


class Harness(Node):
    def __init__(self, folder):
        super().__init__("harness")
        self._folder, self._processes, self._senders = folder, [], {}
        self._spinner = SingleThreadedExecutor()
        self._spinner.add_node(self)

    def run(self, words, environment=None):
        process = Process(words, self._folder / f"{len(self._processes)}.log", environment)
        self._processes.append(process)
        return process

    def start(self, node, *words, environment=None, **parameters):
        process = self.run(command(node, *words, **parameters), environment)
        self.wait(lambda: "ready" in process.output or process.poll() is not None, 180)
        assert process.poll() is None, process.output
        return process

    def play(self, source, node, *words, namespace=""):
        """Plays a source in step with the node, to its end."""
        options = "--for", node, "--wait", "--rate", "inf", *words
        player = self.run(command("play", source, *options, namespace=namespace))
        self.wait(lambda: player.poll() is not None, 120)
        assert player.returncode == 0, player.output
        self.idle(0.2)

    def listen(self, topic, kind, qos=200):
        heard = []
        self.create_subscription(ros_type(kind), topic, heard.append, qos)
        self.wait(lambda: self.count_publishers(topic))
        self.idle(0.2)
        return heard

    def send(self, topic, message, qos=20):
        if topic not in self._senders:
            self._senders[topic] = self.create_publisher(type(message), topic, qos)
            self.wait(self._senders[topic].get_subscription_count)
            self.idle(0.4)
        self._senders[topic].publish(message)

    def hang_up(self, topic):
        self.destroy_publisher(self._senders.pop(topic))

    def feed(self, topic, frames, statuses, qos=20):
        """Sends each frame once the one before it was answered."""
        for frame in frames:
            answered = len(statuses) + 1
            self.send(topic, frame, qos)
            self.wait(lambda answered=answered: len(statuses) >= answered)
        self.idle(0.1)

    def call(self, service, kind="std_srvs/srv/Trigger", **fields):
        client = self.create_client(ros_type(kind), service)
        assert client.wait_for_service(20)
        self.idle(0.2)
        answer = client.call_async(ros_type(kind).Request(**fields))
        self.wait(answer.done, 90)
        self.destroy_client(client)
        return answer.result()

    def wait(self, condition, seconds=30):
        end = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < end, "\n".join(each.output for each in self._processes)
            self._spinner.spin_once(timeout_sec=0.02)

    def idle(self, seconds):
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            self._spinner.spin_once(timeout_sec=left)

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
            assert "Traceback" not in process.output, process.output
