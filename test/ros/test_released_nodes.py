from pathlib import Path

import pytest
import surface
from ros_harness import deserialize_message, ros_type

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("node", ["planar_odom", "scan_registration", "panorama", "locate"])
def test_topics_and_services_are_kept(ros, node):
    files = sorted(ROOT.glob(f"test/released/*/config/{node}.yaml"))
    options = [word for file in files for word in ("--params-file", file)]
    ros.start(node, "--ros-args", *options, "--")
    ros.wait(lambda: node in ros.get_node_names())
    wanted = surface.released(ROOT, f"node {node}")
    ros.wait(lambda: wanted <= set(surface.graph_lines(ros, node)))


def test_a_recorded_status_opens():
    data = (ROOT / "test/released/v1/status.cdr").read_bytes()
    status = deserialize_message(data, ros_type("gtm_ros/msg/Status"))
    assert (status.state, status.matches, status.inliers, status.nodes) == (1, 700, 606, 337)
    assert status.frame_ms == pytest.approx(16.084, abs=1e-3)
