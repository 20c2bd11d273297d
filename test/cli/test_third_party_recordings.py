"""Folders and bags from other tools and drivers give the same poses as the KITTI sequence."""

import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import zstandard
from helpers import assert_close, poses_in
from recordings import FRAMES, START, entries_of, shortened, write_ros2
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from gtm_core.cli.main import main
from gtm_core.geometry import rotation_from_vector, transform
from gtm_core.io import messages
from gtm_core.io.formats.calibration_files import read_calibration
from gtm_core.io.formats.points import points_and_times
from gtm_core.io.recordings.opening import open_source
from gtm_core.io.sensors.clouds import cloud_records
from gtm_core.pipelines.frames import R_BASE_OPTICAL
from gtm_core.scene.street import BASELINE, T_BASE_CAMERA

T_LEFT_RIGHT = transform(None, (BASELINE, 0, 0))
T_BASE_BODY = T_BASE_CAMERA @ transform(R_BASE_OPTICAL.T)


@pytest.fixture(scope="module")
def short_drive(drive, tmp_path_factory):
    return shortened(drive, tmp_path_factory.mktemp("short") / "drive")


@pytest.fixture(scope="module")
def reference_pose(short_drive):
    assert main(["odom", str(short_drive), "--out", str(short_drive.parent / "out")]) == 0
    return poses_in(short_drive.parent / "out")[-1]


@pytest.fixture
def run_odom(gtm, reference_pose, tmp_path):
    """Runs `gtm odom`, checks that it ends at the reference pose, and returns its stderr."""

    def run(*arguments, metres=0.01):
        status, _, errors = gtm("odom", *arguments, "--out", tmp_path / "out")
        assert status == 0, errors
        assert_close(poses_in(tmp_path / "out")[-1], reference_pose, metres, 0.2)
        return errors

    return run


def stereo_bag(short_drive, path, baseline=BASELINE, mounts=None):
    """Writes a stereo bag whose cameras have the frames `left` and `right`."""
    entries = [("/tf_static", 0, messages.tf_message(0, mounts))] if mounts else []
    for topic, time, message in entries_of(short_drive):
        if topic.endswith(("image", "camera_info")):
            side = "right" if "right" in topic else "left"
            message = replace(message, header=messages.header(START + time, side))
            if topic == "/right/camera_info":
                message.p = np.where(np.arange(12) == 3, -message.p[0] * baseline, message.p)
            entries.append((topic, START + time, message))
    return write_ros2(path, entries)


def test_left_and_right_folders(short_drive, run_odom, tmp_path):
    for number, side in enumerate(("left", "right")):
        shutil.copytree(short_drive / f"image_{number}", tmp_path / "pair" / side)
    shutil.copy(short_drive / "calib.txt", tmp_path / "pair")
    assert "taken as 10 Hz" in run_odom(tmp_path / "pair")


def test_a_euroc_folder(short_drive, run_odom, tmp_path):
    camera = read_calibration(short_drive / "calib.txt").matrix
    for number, pose in enumerate((T_BASE_CAMERA, T_BASE_CAMERA @ T_LEFT_RIGHT)):
        folder = tmp_path / f"room/mav0/cam{number}"
        (folder / "data").mkdir(parents=True)
        for index, file in enumerate(sorted((short_drive / f"image_{number}").iterdir())):
            shutil.copy(file, folder / f"data/{START + index * 10**8}.png")
        (folder / "sensor.yaml").write_text(
            f"T_BS:\n  data: {pose.ravel().tolist()}\nrate_hz: 10\n"
            f"intrinsics: {camera.ravel()[[0, 4, 2, 5]].tolist()}\n"
        )
    run_odom(tmp_path / "room")
    assert np.loadtxt(tmp_path / "out/poses_tum.txt")[1, 0] == START / 1e9 + 0.1


def test_the_baseline_can_come_from_tf(short_drive, run_odom, tmp_path):
    run_odom(stereo_bag(short_drive, tmp_path / "bag", 0, {("left", "right"): T_LEFT_RIGHT}))


@pytest.mark.parametrize(
    ("factor", "cause"), [(1000, "in millimetres"), (-1, "swap the cameras"), (0, "0 for the left")]
)
def test_impossible_baselines(short_drive, refused, tmp_path, factor, cause):
    bag = stereo_bag(short_drive, tmp_path / "bag", factor * BASELINE)
    assert cause in refused("odom", bag, "--mode", "stereo", "--out", tmp_path / "out")


def test_images_in_a_non_optical_frame(short_drive, run_odom, tmp_path):
    bag = stereo_bag(short_drive, tmp_path / "bag", mounts={("base_link", "left"): T_BASE_BODY})
    assert "'left' is not optical" in run_odom(bag, "--mode", "mono", metres=0.2)


def test_the_height_is_measured_from_the_footprint(short_drive, run_odom, tmp_path):
    axle = transform(None, (0, 0, 0.55))
    mounts = {
        ("base_footprint", "base_link"): axle,
        ("base_link", "left"): np.linalg.solve(axle, T_BASE_CAMERA),
    }
    run_odom(stereo_bag(short_drive, tmp_path / "bag", mounts=mounts), "--mode", "mono", metres=0.2)


def test_a_camera_that_looks_at_the_sky_is_refused(short_drive, refused, tmp_path):
    T_base_camera = T_BASE_CAMERA @ transform(rotation_from_vector((1.0, 0, 0)))
    bag = stereo_bag(short_drive, tmp_path / "bag", mounts={("base_link", "left"): T_base_camera})
    assert "looks at the sky" in refused("odom", bag, "--out", tmp_path / "out")


def test_a_bag_of_the_realsense_viewer(short_drive, run_odom, tmp_path):
    prefix, entries = "/device_0/sensor_1/Color_0", entries_of(short_drive)
    info = next(message for topic, _, message in entries if topic == "/camera_info")
    info = replace(info, distortion_model="Inverse Brown Conrady", d=np.array([1e-4, 0, 0, 0, 0]))
    images = [(f"{prefix}/image/data", *rest) for topic, *rest in entries if topic == "/image"]
    bag = write_ros2(tmp_path / "bag", [(f"{prefix}/info/camera_info", 0, info), *images])
    run_odom(bag, "--camera-height", T_BASE_CAMERA[2, 3], metres=0.2)


def test_a_bag_beside_its_decompressed_copy_is_read_once(short_drive, tmp_path):
    scans = [entry for entry in entries_of(short_drive) if entry[0] == "/points"]
    bag = write_ros2(tmp_path / "bag", scans, "SQLITE3")
    (bag / "bag.db3.zstd").write_bytes(zstandard.compress((bag / "bag.db3").read_bytes()))
    assert len(list(open_source(bag).records({"/points"}))) == FRAMES


@pytest.mark.parametrize("ros1", [False, True])
@pytest.mark.parametrize("frame", ["livox_frame", "mid"])
def test_livox_messages_are_clouds_with_point_times(tmp_path, ros1, frame):
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    point, msgtype = (f"livox_ros_driver2/msg/Custom{name}" for name in ("Point", "Msg"))
    fields = (
        "uint32 offset_time,float32 x,float32 y,float32 z,uint8 reflectivity,uint8 tag,uint8 line"
    )
    store.register(get_types_from_msg(fields.replace(",", "\n"), point))
    fields = "std_msgs/Header header,uint64 timebase,uint32 point_num,uint8 lidar_id,uint8[3] rsvd"
    store.register(
        get_types_from_msg(fields.replace(",", "\n") + "\nCustomPoint[] points", msgtype)
    )
    positions, offsets = np.arange(1.0, 16).reshape(5, 3), np.arange(5) * 20_000_000
    points = [
        store.types[point](int(t), *p, 9, 0, 0) for t, p in zip(offsets, positions, strict=True)
    ]
    stamp = store.types["builtin_interfaces/msg/Time"](START // 10**9, 0)
    header = store.types["std_msgs/msg/Header"](*[0] * ros1, stamp, frame)
    message = store.types[msgtype](header, START, 5, 0, np.zeros(3, np.uint8), points)
    path = tmp_path / ("livox.bag" if ros1 else "livox")
    with rosbag1.Writer(path) if ros1 else rosbag2.Writer(path, version=8) as writer:
        data = (store.serialize_ros1 if ros1 else store.serialize_cdr)(message, msgtype)
        writer.write(writer.add_connection("/livox/lidar", msgtype, typestore=store), START, data)
    (record,) = open_source(path).records({"/livox/lidar"})
    found, times = points_and_times(cloud_records(record.message()), START)
    assert (record.message().header.frame_id, found.tolist()) == (frame, positions.tolist())
    assert np.allclose(times - times[0], offsets / 1e9)


def test_control_characters_in_topic_names_are_escaped(short_drive, refused, tmp_path):
    _, time, image = next(entry for entry in entries_of(short_drive) if entry[0] == "/image")
    bag = write_ros2(tmp_path / "bag", [("/a\x1b[2J\nb", time, image)])
    assert "/a\\x1b[2J b" in refused("lidar", bag, "--out", tmp_path / "out")


def test_running_out_of_memory_gives_a_one_line_error(tmp_path):
    with (tmp_path / "huge.bin").open("wb") as file:
        file.truncate(300 << 20)
    program = (
        "import resource, sys, gtm_core.cli.register; from gtm_core.cli.main import main;"
        "used = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize();"
        "resource.setrlimit(resource.RLIMIT_AS, (used + (150 << 20),) * 2); sys.exit(main())"
    )
    command = [sys.executable, "-c", program, "register", *[tmp_path / "huge.bin"] * 2]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1), result.stderr
    assert "out of memory" in result.stderr
