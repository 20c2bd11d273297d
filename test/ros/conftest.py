import os
from contextlib import contextmanager

import pytest


@contextmanager
def harness(log_folder):
    import rclpy
    from ros_harness import Harness

    from gtm_ros.middleware import init_ros

    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    os.environ["ROS_DOMAIN_ID"] = str(20 + (os.getppid() + worker) % 80)
    init_ros([])  # the test's own images and clouds need the larger shared memory too
    node = Harness(log_folder)
    yield node
    try:
        node.close()
    finally:
        rclpy.shutdown()


@pytest.fixture
def ros(tmp_path):
    """The test's own node, which also starts and stops the processes under test."""
    with harness(tmp_path) as node:
        yield node


@pytest.fixture(scope="class")
def shared_ros(tmp_path_factory):
    """As `ros`, for a class whose tests share one node process and must pass in any order.

    A node's tf tree, calibration and read-only parameters outlast its reset service, so a test
    that needs other ones takes `ros`, outside the class.
    """
    with harness(tmp_path_factory.mktemp("shared")) as node:
        yield node
