import csv
import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import assert_close, poses_in, true_poses

from gtm_core.geometry import transform
from gtm_core.io.formats.trajectories import kitti_row, read_trajectory
from gtm_core.io.results.metrics import drift


def test_writes_every_file(gtm, drive, tmp_path):
    assert gtm("odom", drive, "--out", tmp_path)[0] == 0
    poses, summary = poses_in(tmp_path), json.loads((tmp_path / "summary.json").read_text())
    assert np.array_equal(poses[0], np.eye(4))
    assert_close(poses[-1], true_poses(drive)[-1], 0.1, 0.2)
    assert (summary["frames"], summary["lost"], summary["mode"]) == (24, 0, "stereo")
    assert summary["ms_per_frame"] > 0
    tum = read_trajectory(tmp_path / "poses_tum.txt")
    assert np.allclose(tum.poses, poses, atol=1e-7)
    assert np.allclose(tum.seconds, np.arange(24) / 10)
    rows = list(csv.DictReader((tmp_path / "frames.csv").read_text().splitlines()))
    assert [row["state"] for row in rows] == ["initialising"] + ["tracking"] * 23
    assert int(rows[-1]["inliers"]) > 100
    assert 0 <= float(rows[-1]["gap"]) < 1e-4
    assert (tmp_path / "trajectory.png").read_bytes().startswith(b"\x89PNG")


def test_options_override_the_parameter_file(gtm, drive, tmp_path):
    file = tmp_path / "robot.yaml"
    file.write_text(
        "/**:\n  ros__parameters:\n    mode: mono\n    camera_height: 9\n    invert_tf: true\n"
    )
    assert (
        gtm("odom", drive, "--out", tmp_path, "--params-file", file, "--camera-height", 0.825)[0]
        == 0
    )
    assert np.allclose(2 * poses_in(tmp_path)[-1, :3, 3], true_poses(drive)[-1, :3, 3], atol=0.3)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("camera_hieght: 1", "did you mean camera_height"),
        ("threshold: 7", "from 1e-05 to 1"),
        ("[", "YAML"),
    ],
)
def test_a_bad_parameter_file_is_refused(refused, drive, tmp_path, line, cause):
    (tmp_path / "robot.yaml").write_text(f"planar_odom:\n  ros__parameters:\n    {line}\n")
    message = refused("odom", drive, "--out", tmp_path, "--params-file", tmp_path / "robot.yaml")
    assert "robot.yaml" in message
    assert cause in message


def test_bad_arguments(refused, drive, tmp_path):
    assert "nowhere" in refused("odom", tmp_path / "nowhere", "--out", tmp_path)
    assert "no images" in refused("odom", tmp_path, "--out", tmp_path / "out")
    assert "camera_height" in refused("odom", drive, "--out", tmp_path, "--camera-height", -1)
    assert "mount" in refused("odom", drive, "--out", tmp_path, "--mount", "1 2")
    assert "--out" in refused("odom", drive)
    assert "no right camera" in refused(
        "odom", drive / "image_0", "--out", tmp_path, "--mode", "stereo"
    )
    assert "is an input" in refused("odom", drive, "--out", drive / "image_0")
    assert "calib.txt" in refused("odom", drive, "--out", drive / "calib.txt")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_keeps_its_poses(drive, tmp_path, number):
    words = ["odom", drive, "--out", tmp_path, "--features", "sift", "--method", "direct"]
    process = subprocess.Popen(
        [sys.executable, "-m", "gtm_core", *words], stderr=subprocess.PIPE, text=True
    )
    table = tmp_path / "frames.csv"
    while process.poll() is None and not (table.exists() and table.read_text().count("\n") > 3):
        time.sleep(0.01)
    process.send_signal(number)
    process.send_signal(number)
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 128 + number
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert not summary["complete"]
    assert 3 <= summary["frames"] == len(poses_in(tmp_path)) < 24


def straight_line(path, metres, scale=1.0):
    path.write_text(
        "".join(
            kitti_row(transform(None, (0, 0, z * scale))) + "\n" for z in np.arange(0, metres, 0.1)
        )
    )
    return path


@pytest.mark.parametrize(("metres", "lengths"), [(350, [100, 200, 300]), (60, [25]), (7, [5])])
def test_eval_measures_a_known_drift(gtm, tmp_path, metres, lengths):
    files = (
        straight_line(tmp_path / "a.txt", metres, 1.02),
        straight_line(tmp_path / "b.txt", metres),
    )
    result = json.loads(gtm("eval", *files, "--json")[1])
    assert result["translation_percent"] == pytest.approx(2, abs=0.05)
    assert result["segment_lengths"] == lengths
    assert (tmp_path / "a_eval.png").exists()


def test_eval_refuses_what_it_cannot_compare(gtm, refused, tmp_path):
    long, short = straight_line(tmp_path / "a.txt", 9), straight_line(tmp_path / "b.txt", 0.5)
    assert "only 5" in refused("eval", long, short)
    assert gtm("eval", short, short)[0] == 1
    short.write_text(long.read_text().replace("1.0", "7.0"))
    assert "not a pose" in refused("eval", short, long)


@pytest.mark.parametrize(
    ("sequence", "mode", "percent"), [("00", "mono", 3), ("01", "mono", 3), ("01", "stereo", 1)]
)
def test_kitti(gtm, data, tmp_path, sequence, mode, percent):
    assert (
        gtm("odom", data / "kitti/sequences" / sequence, "--out", tmp_path, "--mode", mode)[0] == 0
    )
    truth = read_trajectory(data / f"kitti/poses/{sequence}.txt").poses
    assert drift(poses_in(tmp_path), truth, [25]).translation < percent


def test_kitti_standstill(gtm, data, tmp_path):
    assert gtm("odom", data / "kitti/standstill", "--out", tmp_path)[0] == 0
    assert np.abs(poses_in(tmp_path)[:, :3, 3]).max() < 0.01
    assert (tmp_path / "frames.csv").read_text().count("stationary") == 7
