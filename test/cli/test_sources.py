"""Every kind of source gives the poses of the folder that it was made from."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_close, poses_in, true_poses
from mcap.writer import Writer as McapWriter
from recordings import (
    FRAMES,
    converted,
    entries_of,
    shortened,
    write_raw_drive,
    write_ros1,
    write_ros2,
)
from rosbags.highlevel import AnyReader

from gtm_core.cli.main import main
from gtm_core.io import messages
from gtm_core.io.formats.clouds import read_points
from gtm_core.io.recordings.opening import open_source, open_trajectory
from gtm_core.io.sensors.images import ImageDecoder

# A known mount enables the gravity-aligned search, which starts ICP from a different pose.
MOUNT_TOLERANCE = 1e-4


@pytest.fixture(scope="module")
def short_drive(drive, tmp_path_factory):
    return shortened(drive, tmp_path_factory.mktemp("short") / "drive")


@pytest.fixture(scope="module")
def expected(short_drive):
    def run(name, *arguments):
        assert main([*map(str, arguments), "--out", str(short_drive.parent / name)]) == 0
        return poses_in(short_drive.parent / name)

    return {
        "stereo": run("stereo", "odom", short_drive),
        "mono": run("mono", "odom", short_drive, "--mode", "mono"),
        "lidar": run("lidar", "lidar", short_drive / "velodyne"),
    }


@pytest.fixture
def run_poses(gtm, tmp_path):
    """Runs the command and returns its poses. Its stderr is kept in the attribute `errors`."""

    def run(*arguments):
        status, _, run.errors = gtm(*arguments, "--out", tmp_path / "out")
        assert status == 0, run.errors
        return poses_in(tmp_path / "out")

    return run


def write_split_bag(path, entries):
    path.mkdir()
    for number, part in (2, entries[:9]), (10, entries[9:]):
        next(write_ros2(path.parent / f"part{number}", part).glob("*.mcap")).rename(
            path / f"drive_{number}.mcap"
        )
    return path


def write_ros1_mcap(path, entries):
    with path.with_suffix(".mcap").open("wb") as file:
        writer, channels = McapWriter(file), {}
        writer.start("ros1")
        for topic, time, message in entries:
            kind = message.__msgtype__
            if topic not in channels:
                schema = writer.register_schema(kind.replace("/msg", ""), "ros1msg", b"")
                channels[topic] = writer.register_channel(topic, "ros1", schema)
            data = bytes(messages.typestore().cdr_to_ros1(messages.serialise(message), kind))
            writer.add_message(channels[topic], time, data, time)
        writer.finish()
    return path.with_suffix(".mcap")


BAGS = {
    "mcap": write_ros2,
    "bare mcap": lambda path, entries: next(write_ros2(path, entries).glob("*.mcap")),
    "mcap, chunks compressed": lambda path, entries: write_ros2(path, entries, "MCAP", "STORAGE"),
    "db3": lambda path, entries: write_ros2(path, entries, "SQLITE3"),
    "bare db3": lambda path, entries: next(write_ros2(path, entries, "SQLITE3").glob("*.db3")),
    "db3, file compressed": lambda path, entries: write_ros2(path, entries, "SQLITE3", "FILE"),
    "db3, messages compressed": lambda path, entries: write_ros2(
        path, entries, "SQLITE3", "MESSAGE"
    ),
    "split": write_split_bag,
    "ros 1": lambda path, entries: write_ros1(path.with_suffix(".bag"), entries),
    "ros 1, lz4": lambda path, entries: write_ros1(path.with_suffix(".bag"), entries, "LZ4"),
    "ros 1 profile": write_ros1_mcap,
}


@pytest.mark.parametrize("kind", BAGS)
def test_bags(short_drive, expected, run_poses, tmp_path, kind):
    bag = BAGS[kind](tmp_path / "my bag ü 1", entries_of(short_drive))
    assert np.array_equal(run_poses("odom", bag), expected["stereo"])
    assert "warning" not in run_poses.errors


@pytest.mark.parametrize("kind", ["bare mcap", "bare db3", "ros 1", "ros 1, lz4", "ros 1 profile"])
def test_a_truncated_bag_is_read_up_to_its_end(short_drive, expected, run_poses, tmp_path, kind):
    bag = BAGS[kind](tmp_path / "bag", entries_of(short_drive))
    bag.write_bytes(bag.read_bytes()[: bag.stat().st_size * 3 // 4])
    found = run_poses("odom", bag)
    assert 3 <= len(found) < FRAMES
    assert np.array_equal(found[:3], expected["stereo"][:3])
    assert f"{bag.name} is cut off" in run_poses.errors


@pytest.mark.parametrize("name", ["bag", "bag.mcap"])
def test_gtm_bag(gtm, refused, short_drive, expected, run_poses, tmp_path, name):
    assert gtm("bag", short_drive, tmp_path / name)[0] == 0
    assert np.array_equal(run_poses("odom", tmp_path / name, "--mode", "mono"), expected["mono"])
    assert np.allclose(run_poses("lidar", tmp_path / name), expected["lidar"], atol=MOUNT_TOLERANCE)
    with AnyReader([tmp_path / name]) as reader:
        static = next(each for each in reader.connections if each.topic == "/tf_static")
        assert static.ext.offered_qos_profiles[0].durability.name == "TRANSIENT_LOCAL"
        assert reader.message_count == 5 * FRAMES + 1
    assert "already exists" in refused("bag", short_drive, tmp_path / name)


@pytest.mark.parametrize("layout", ["kitti2bag raw", "kitti2bag odometry", "kitti_to_rosbag"])
def test_converted_kitti_bags(short_drive, expected, run_poses, tmp_path, layout):
    bag = write_ros1(tmp_path / "kitti.bag", converted(short_drive, layout))
    assert np.allclose(run_poses("odom", bag), expected["stereo"], atol=1e-4)
    assert np.allclose(run_poses("odom", bag, "--mode", "mono"), expected["mono"], atol=2e-3)
    assert ("camera_height" in run_poses.errors) == (layout != "kitti2bag raw")
    if "odometry" not in layout:
        assert np.allclose(run_poses("lidar", bag), expected["lidar"], atol=MOUNT_TOLERANCE)


def test_a_raw_drive_with_its_oxts_as_ground_truth(
    gtm, refused, short_drive, expected, run_poses, tmp_path
):
    folder = write_raw_drive(short_drive, tmp_path / "2011_09_26")
    assert np.allclose(open_trajectory(folder).poses, true_poses(short_drive)[:FRAMES], atol=1e-4)
    assert_close(run_poses("lidar", folder)[-1], true_poses(short_drive)[FRAMES - 1], 0.01, 0.03)
    assert np.array_equal(run_poses("odom", folder), expected["stereo"])
    assert (tmp_path / "out/poses_tum.txt").read_text().startswith("1317042145.000000001 ")
    for estimate in "poses_kitti.txt", "poses_tum.txt":
        metrics = json.loads(gtm("eval", tmp_path / "out" / estimate, folder, "--json")[1])
        assert metrics["translation_percent"] < 1
    (folder.parent / "calib_cam_to_cam.txt").unlink()
    assert "one folder up" in refused("odom", folder, "--out", tmp_path)


def test_a_folder_of_images(refused, short_drive, expected, run_poses, tmp_path):
    folder = tmp_path / "frames"
    folder.mkdir()
    for file, name in zip(
        sorted((short_drive / "image_0").iterdir()), [1, 2, 9, 10, 11, 100], strict=True
    ):
        shutil.copy(file, folder / f"{name}.PNG")
    (folder / "._1.PNG").write_text("left by macOS")
    assert "calibration_file" in refused("odom", folder, "--out", tmp_path)
    (folder / "calib.txt").write_text(
        (short_drive / "calib.txt").read_text().splitlines()[0] + "\n", "utf-8-sig", newline="\r\n"
    )
    assert np.allclose(
        run_poses("odom", folder, "--camera-height", 1.65), expected["mono"], atol=2e-3
    )
    assert "10 Hz" in run_poses.errors

    (folder / "9.PNG").write_bytes(b"\x89PNG")
    found = run_poses("odom", folder, "--camera-height", 1.65)
    assert "9.PNG: not a whole" in run_poses.errors
    assert (len(found), np.array_equal(found[1], found[2])) == (FRAMES, True)
    assert_close(found[-1], expected["mono"][-1], 0.1, 0.2)


def test_a_folder_of_eth_scans(short_drive, expected, run_poses, tmp_path):
    for index, file in enumerate(sorted((short_drive / "velodyne").iterdir())[:3]):
        table = np.pad(read_points(file), ((0, 0), (1, 1)), constant_values=7)
        np.savetxt(
            tmp_path / f"Hokuyo_{index}.csv",
            table,
            "%.9g",
            ",",
            header="Time_in_sec,x,y,z,Intensities",
            comments="",
        )
        (tmp_path / f"Gravity_{index}.csv").write_text("x,y,z\n0,0,-9.8\n")
    (tmp_path / "pose_scanner_leica.csv").write_text("poseId,timestamp\n0,1\n")
    assert np.allclose(run_poses("lidar", tmp_path), expected["lidar"][:3], atol=2e-3)


def test_several_topics_are_listed_and_one_can_be_chosen(
    refused, short_drive, expected, run_poses, tmp_path
):
    entries = entries_of(short_drive)
    bag = write_ros2(
        tmp_path / "bag",
        [*entries, *((f"/rear{t}", s, m) for t, s, m in entries if t in ("/image", "/points"))],
    )
    assert "/image, /rear/image with --image-topic" in refused("odom", bag, "--out", tmp_path)
    assert "/points, /rear/points with --points-topic" in refused("lidar", bag, "--out", tmp_path)
    assert "/rear/points (" in refused("lidar", bag, "--out", tmp_path, "--points-topic", "front")
    assert np.array_equal(run_poses("odom", bag, "--image-topic", "image"), expected["stereo"])


def test_invalid_bags_and_empty_clouds_are_rejected(refused, short_drive, tmp_path):
    for name in "text.bag", "text.mcap", "text.db3":
        (tmp_path / name).write_text("nothing of the kind, whatever its name says")
        assert f"{name}: not a readable bag" in refused(
            "odom", tmp_path / name, "--out", tmp_path / "out"
        )
    empty = [
        (topic, time, replace(cloud, width=0))
        for topic, time, cloud in entries_of(short_drive)
        if topic == "/points"
    ]
    assert "/points: the cloud is empty" in refused(
        "lidar", write_ros2(tmp_path / "bag", empty), "--out", tmp_path / "out"
    )


@pytest.mark.parametrize("kind", ["mcap", "db3", "ros 1"])
def test_memory_does_not_grow_with_the_bag(short_drive, tmp_path, kind):
    scan = next(message for topic, _, message in entries_of(short_drive) if topic == "/points")
    program = (
        "import sys, pathlib; from gtm_core.io.recordings.opening import open_source\n"
        "records = open_source(pathlib.Path(sys.argv[1])).records({'/points'})\n"
        "assert all(each.message() for each in records)\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    bags = (
        BAGS[kind](tmp_path / f"bag{count}", [("/points", i, scan) for i in range(count)])
        for count in (10, 100)
    )
    small, large = (
        int(subprocess.check_output([sys.executable, "-c", program, bag])) for bag in bags
    )
    assert large - small < 10_000  # kilobytes, of 90,000 more in the bag


def test_real_spot_bags(refused, data, tmp_path):
    raw, compressed = (
        open_source(data / f"bags/spot_{kind}.bag") for kind in ("raw", "compressed")
    )
    for topic in raw.topics:
        first, second = (
            ImageDecoder().decode(next(s.first_messages(t)))
            for s, t in ((raw, topic), (compressed, f"{topic}/compressed"))
        )
        assert np.abs(first.astype(int) - second).mean() < 6
    assert "/spot/camera/hand_color/image" in refused("odom", raw.path, "--out", tmp_path)
    assert "camera_info" in refused("odom", raw.path, "--out", tmp_path, "--image-topic", topic)


def test_a_real_ros_1_profile_mcap(data, run_poses):
    assert_close(run_poses("lidar", data / "bags/ouster_ros1_profile.mcap")[1], np.eye(4), 2, 5)


def test_a_real_bag_of_raw_packets(refused, data, tmp_path):
    assert "decode the raw packets" in refused(
        "lidar", data / "bags/velodyne_packets", "--out", tmp_path
    )
