"""Long runs with a publisher that restarts, a recording that loops, and too much input."""

import itertools

import numpy as np
import pytest
from buildings import tour
from helpers import before_release
from ros_harness import LATCHED, command, recorded

from benchmarks.locating import amid_mirror_images
from gtm_core.io.formats.map_writer import write_map
from gtm_core.pipelines.pipeline import State
from gtm_core.scene.building_tour import BAG
from gtm_ros.conversions import to_time

NODES = "planar_odom", "scan_registration", "panorama"
SHORT = [
    before_release("planar_odom", 120),
    ("scan_registration", 120),
    before_release("panorama", 120),
]
LONG = [pytest.param(node, 10_000, marks=pytest.mark.soak) for node in NODES]

# A node must share a 2 GB computer with Nav2 for an eight-hour shift, or 288,000 frames at 10 Hz.
# So it may take a quarter of that memory, and grow by less than 300 MB more.
MAX_PEAK_MB = 500
MAX_GROWTH_MB_PER_FRAME = 0.001
# A short run cannot resolve that. It still fails if the node keeps a fifth of each frame, as the
# smallest has 0.2 MB.
RESOLUTION_MB = 3
# glibc otherwise raises this threshold as it goes, and keeps freed images in its heap, which would
# look like a leak of up to 20 MB.
RETURN_FREED_BUFFERS = {"MALLOC_MMAP_THRESHOLD_": "131072"}


@pytest.mark.parametrize(("name", "count"), SHORT + LONG)
def test_memory_stays_flat(ros, drive, turn, name, count):
    node = ros.start(name, environment=RETURN_FREED_BUFFERS)
    topic = "points" if name == "scan_registration" else "image"
    statuses = ros.listen(f"{name}/status", "gtm_ros/msg/Status")
    recording = recorded(turn if name == "panorama" else drive, f"/{topic}")
    if name == "planar_odom":
        ros.send("/tf_static", recorded(drive, "/tf_static")[0], LATCHED)
        ros.send("camera_info", recorded(drive, "/camera_info")[0])
    lap = recording if name == "panorama" else recording + recording[-2:0:-1]  # there and back
    laps = itertools.cycle(lap)

    def frames(number):
        """Each batch begins at the same time, as a looping bag does."""
        for index, frame in zip(range(number), laps, strict=False):
            frame.header.stamp = to_time((100 + index) * 10**8)
            yield frame

    def heap_at_rest():
        """The minimum over a second leaves out the buffers of work that is still under way."""
        return min(ros.idle(0.1) or node.memory_mb("RssAnon") for _ in range(10))

    # Whole laps, so that the local map is of the same place at both measurements. The second batch
    # is the longer, to show also what piles up only until tracking restarts.
    batch = round(count / 3 / len(lap)) * len(lap)
    ros.feed(topic, frames(batch), statuses)
    baseline = heap_at_rest()
    ros.close_publisher(topic)
    ros.feed(topic, frames(2 * batch), statuses)
    after_laps = heap_at_rest()
    assert np.mean([each.state == State.TRACKING for each in statuses]) > 0.95

    period = np.median([each.frame_ms for each in statuses]) / 3000  # three times too fast
    for frame in frames(max(count // 10, 40)):
        ros.send(topic, frame)
        ros.idle(period)
    ros.wait(lambda: statuses[-1].header.stamp == frame.header.stamp)
    ros.feed(topic, frames(10), statuses)
    growth, peak = max(after_laps, heap_at_rest()) - baseline, node.memory_mb("VmHWM")
    dropped = statuses[-1].dropped_frames
    print(f"{name}: peak {peak:.0f} MB, growth {growth:.1f} MB, {dropped} dropped")
    assert dropped > 0
    assert statuses[-1].state == State.TRACKING
    assert peak < MAX_PEAK_MB
    assert growth < max(MAX_GROWTH_MB_PER_FRAME * 2 * batch, RESOLUTION_MB)


# At an unlimited rate, hundreds of scans pass during one search. So the healthy share of a short
# run would measure the computer's speed. The long run cannot afford a limit.
@pytest.mark.parametrize(
    ("count", "rate"),
    [before_release(4000, 2), pytest.param(100_000, "inf", marks=pytest.mark.soak)],
)
def test_localization_in_a_map_of_200_metres(ros, tmp_path, count, rate):
    """Each lap has a kidnap, and ends with another as the recording starts again."""
    tour().write(tmp_path)
    percent, origin = tour().building.occupancy_grid()
    write_map(large := tmp_path / "large.yaml", amid_mirror_images(percent), 0.05, (*origin, 0))
    node = ros.start("localization", environment=RETURN_FREED_BUFFERS, map_file=large)
    statuses = ros.listen("amcl/status", "gtm_ros/msg/Status")
    options = "--for=localization", "--wait", f"--rate={rate}", "--loop"
    ros.run(command("play", tmp_path / BAG, *options))
    heaps, lap = [], len(tour().stamps)
    for scans in range(lap - 100, count, lap):
        ros.wait(lambda scans=scans: len(statuses) >= scans, 600)
        heaps.append(node.memory_mb("RssAnon"))
    healthy, peak = np.mean([not each.degraded for each in statuses]), node.memory_mb("VmHWM")
    print(f"peak {peak:.0f} MB, heap {heaps[0]:.1f} to {heaps[-1]:.1f} MB, {healthy:.0%} healthy")
    assert healthy > 0.5
    assert peak < MAX_PEAK_MB
    assert heaps[-1] - heaps[0] < max(MAX_GROWTH_MB_PER_FRAME * count, RESOLUTION_MB)
