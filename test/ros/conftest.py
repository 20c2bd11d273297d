import os

import pytest


@pytest.fixture
def ros(tmp_path):
    """A node of the test's own, which also starts and ends the processes under test."""
    import rclpy
    from ros_harness import Harness

    from gtm_ros.middleware import init_ros

    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    os.environ["ROS_DOMAIN_ID"] = str(20 + (os.getppid() + worker) % 80)
    init_ros([])  # with room for the test's own images and clouds
    harness = Harness(tmp_path)
    yield harness
    try:
        harness.close()
    finally:
        rclpy.shutdown()
