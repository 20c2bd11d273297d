"""Long runs with a publisher that restarts, a recording that loops, and too much input."""

import itertools

import numpy as np
import pytest
from helpers import slow
from ros_harness import LATCHED, recorded

from gtm_core.pipelines.pipeline import State
from gtm_ros.conversions import to_time

SHORT = [slow("planar_odom", 120), ("scan_registration", 120), slow("panorama", 120)]
LONG = [
    pytest.param(kind, 10_000, marks=pytest.mark.soak)
    for kind in ("planar_odom", "scan_registration", "panorama")
]


@pytest.mark.parametrize(("kind", "count"), SHORT + LONG)
def test_memory_stays_flat(ros, drive, turn, kind, count):
    scans = kind == "scan_registration"
    node = ros.start(kind)
    topic = "points" if scans else "image"
    statuses = ros.listen(f"{kind}/status", "gtm_ros/msg/Status")
    recording = recorded(turn if kind == "panorama" else drive, f"/{topic}")
    if kind == "planar_odom":
        ros.send("/tf_static", recorded(drive, "/tf_static")[0], LATCHED)
        ros.send("camera_info", recorded(drive, "/camera_info")[0])
    there_and_back = itertools.cycle(
        recording if kind == "panorama" else recording + recording[-2:0:-1]
    )

    def frames(number):
        """Each batch begins at the same time, as a looping bag does."""
        for index, frame in zip(range(number), there_and_back, strict=False):
            frame.header.stamp = to_time((100 + index) * 10**8)
            yield frame

    memory = []
    for batch in range(4):
        ros.feed(topic, frames(count // 4), statuses)
        memory.append(node.memory_mb())
        if batch == 1:
            ros.close_publisher(topic)
    assert np.mean([each.state == State.TRACKING for each in statuses]) > 0.95

    period = np.median([each.frame_ms for each in statuses]) / 3000
    for frame in frames(max(count // 10, 40)):
        ros.send(topic, frame)
        ros.idle(period)
    ros.wait(lambda: statuses[-1].header.stamp == frame.header.stamp)
    ros.feed(topic, frames(10), statuses)
    print(
        f"{kind}: {np.round([*memory, node.memory_mb()])} MB, {statuses[-1].dropped_frames} dropped"
    )
    assert statuses[-1].dropped_frames > 0
    assert statuses[-1].state == State.TRACKING
    assert max(*memory, node.memory_mb()) < min(memory[1] + (40 if count > 1000 else 150), 1000)
