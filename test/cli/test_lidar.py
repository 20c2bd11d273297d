import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_close, poses_in, table_in, true_poses
from recordings import entries_of, write_ros2

from gtm_core.geometry import apply, inverse
from gtm_core.io import messages
from gtm_core.io.formats.clouds import read_points
from gtm_core.io.formats.trajectories import read_trajectory
from gtm_core.scene.street import T_BASE_CAMERA, T_BASE_LIDAR

T_CAMERA_LIDAR = inverse(T_BASE_CAMERA) @ T_BASE_LIDAR


def test_a_kitti_folder_gives_camera_poses_and_a_plain_one_the_scanners(gtm, drive, tmp_path):
    truth = true_poses(drive)[-1]
    for source, expected in (
        (drive, truth),
        (drive / "velodyne", inverse(T_CAMERA_LIDAR) @ truth @ T_CAMERA_LIDAR),
    ):
        assert gtm("lidar", source, "--out", tmp_path, "--search", "on_demand")[0] == 0
        assert np.array_equal(poses_in(tmp_path)[0], np.eye(4))
        assert_close(poses_in(tmp_path)[-1], expected, 0.02, 0.05)


def test_kitti(gtm, data, tmp_path):
    assert gtm("lidar", data / "kitti/sequences/01", "--out", tmp_path)[0] == 0
    assert_close(
        poses_in(tmp_path)[20], read_trajectory(data / "kitti/poses/01.txt").poses[20], 0.2, 0.3
    )


def test_register_prints_and_saves(gtm, drive, tmp_path):
    source, target = drive / "velodyne/000008.bin", drive / "velodyne/000000.bin"
    files = "--aligned", tmp_path / "moved.ply", "--picture", tmp_path / "both.png"
    status, output, _ = gtm("register", source, target, "--json", "--voxel", 0.7, *files)
    result = json.loads(output)
    pose = np.array(result["T_target_source"])
    assert (status, result["reliable"], result["voxel"]) == (0, True, 0.7)
    assert result["seconds"] > 0
    assert_close(pose, inverse(T_CAMERA_LIDAR) @ true_poses(drive)[8] @ T_CAMERA_LIDAR, 0.02, 0.05)
    assert np.allclose(
        read_points(tmp_path / "moved.ply"), apply(pose, read_points(source)), atol=1e-4
    )
    assert (tmp_path / "both.png").exists()


def test_an_unreliable_result_has_status_1(gtm, tmp_path):
    np.savetxt(
        tmp_path / "floor.xyz", np.random.default_rng(0).uniform(0, 1, (3000, 3)) * (9, 9, 0)
    )
    status, output, errors = gtm(
        "register", tmp_path / "floor.xyz", tmp_path / "floor.xyz", "--json"
    )
    assert (status, json.loads(output)["reliable"]) == (1, False)
    assert "open" in errors


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("empty.bin", b"", "usable"),
        ("cut.bin", b"123", "cut off"),
        ("tiny.xyz", b"1 2 3\n4 5 6\n", "only 2"),
        ("void.csv", b"nan,nan,nan\n", "usable"),
        ("words.ply", b"hello", "not a valid"),
        ("scan.las", b"LASF", "not a valid .las"),
    ],
)
def test_unusable_clouds(refused, drive, tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    message = refused("register", tmp_path / name, drive / "velodyne/000000.bin")
    assert name in message
    assert cause in message


def test_no_input_is_overwritten(refused, drive):
    scan = drive / "velodyne/000000.bin"
    assert "is an input" in refused("register", scan, scan, "--aligned", scan)


def test_wheels_carry_the_pose_over_empty_scans(gtm, drive, tmp_path):
    entries, truth = [], T_BASE_CAMERA @ true_poses(drive) @ inverse(T_BASE_CAMERA)
    for topic, time, message in entries_of(drive):
        if topic == "/points" and (index := time // 10**8) < 8:
            wheels = messages.odometry_message(
                messages.header(time, "w"), "base_link", truth[index]
            )
            cloud = replace(message, width=0) if index > 3 else message
            entries += [("/odom", time, wheels), (topic, time + 1, cloud)]
        elif topic == "/tf_static":
            entries.append((topic, time, message))
    words = "lidar", write_ros2(tmp_path / "bag", entries), "--out", tmp_path / "run"
    assert "also allows --wheel-odom-topic /odom" in gtm(*words)[2]
    assert gtm(*words, "--wheel-odom-topic", "/odom", "--pose-frame", "base")[0] == 0
    assert [row["state"] for row in table_in(tmp_path / "run")[4:]] == ["lost"] * 4
    assert_close(poses_in(tmp_path / "run")[-1], inverse(truth[0]) @ truth[7], 0.05, 0.2)
