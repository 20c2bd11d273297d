"""A pipeline compiles all that it needs before its first frame, and says how far it is."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from buildings import messages_of, tour
from lasers import ANGLES, laser_entries, write_laser
from recordings import write_ros2

from gtm_core.io.formats.clouds import read_points, write_points
from gtm_core.io.formats.points import as_records
from gtm_core.io.sensors.clouds import cloud_message

HERE = Path(__file__).parent


def python(*words, **environment):
    paths = {"PYTHONPATH": os.pathsep.join([str(HERE.parent), *sys.path])}
    words = sys.executable, *map(str, words)
    return subprocess.check_output(words, env=os.environ | paths | environment, text=True)


def late_kernels(out, *words):
    return python(HERE / "late_kernels.py", *words, "--out", out / "run")


@pytest.mark.parametrize("command", ["odom", "lidar"])
def test_nothing_compiles_during_a_drive(drive, tmp_path, command):
    assert not late_kernels(tmp_path, command, drive)


def test_nothing_compiles_with_depth_wheels_and_a_gyro(indoor, tmp_path):
    words = "--mode", "depth", "--wheel-odom-topic", "/wheel_odom", "--imu-topic", "/imu"
    assert not late_kernels(tmp_path, "odom", indoor, *words)


@pytest.mark.parametrize("command", ["localize", "map"])
def test_nothing_compiles_during_a_laser_tour(tmp_path, command):
    tour().building.save_map(tmp_path / "map.yaml")
    bag, maps = write_ros2(tmp_path / "bag", messages_of(tour(), 10)), [tmp_path / "map.yaml"]
    assert not late_kernels(tmp_path, command, bag, *maps * (command == "localize"))


def test_nothing_compiles_in_a_map_that_is_a_cloud(drive, tmp_path):
    write_points(tmp_path / "map.pcd", read_points(drive / "velodyne/000000.bin"))
    assert not late_kernels(tmp_path, "localize", drive, tmp_path / "map.pcd")


def test_nothing_compiles_for_a_laser(tmp_path):
    assert not late_kernels(tmp_path, "lidar", write_laser(tmp_path / "bag"))


def test_nothing_compiles_after_the_first_flat_cloud(tmp_path):
    mount, *scans = laser_entries(sweep_s=0)
    beams = np.column_stack([np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES])
    clouds = [
        ("/points", stamp, cloud_message(scan.header, as_records(beams * scan.ranges[:, None])))
        for _, stamp, scan in scans
    ]
    assert not late_kernels(tmp_path, "lidar", write_ros2(tmp_path / "bag", [mount, *clouds]))


@pytest.mark.parametrize("laser", [True, False])
def test_a_scanner_does_not_wait_for_the_kernels_of_the_other_kind(laser):
    program = f"""if True:
        from gtm_core.estimators.field_problem import field_residuals
        from gtm_core.estimators.length_consistency import _score_seeds
        from gtm_core.pipelines.scan.odometry import LidarParameters, ScanOdometry
        ScanOdometry(LidarParameters(), {laser}).warm_up()
        print(bool(field_residuals.signatures), bool(_score_seeds.signatures))"""
    assert python("-c", program) == f"{laser} {not laser}\n"


def test_nothing_compiles_during_a_turn(turn, tmp_path):
    assert not late_kernels(tmp_path, "stitch", *sorted(turn.glob("*.png"))[:4])


def test_a_second_process_takes_some_steps(tmp_path):
    """The first step waits for the second, so it ends only if another process runs that."""
    (tmp_path / "steps.py").write_text(
        """if True:
        import pathlib, time, numpy as np
        from gtm_core.estimators.gauss_newton import product
        from gtm_core.search.boxes import copy
        DONE = pathlib.Path(__file__).with_name("done")
        def first():
            copy(np.ones(1), np.ones(1))
            for _ in range(1200):
                time.sleep(0 if DONE.exists() else 0.1)
        def second():
            product(np.eye(1), np.eye(1))
            DONE.touch()
        """
    )
    program = f"""if True:
        import logging, sys
        sys.path.append({str(tmp_path)!r})
        from gtm_core.runtime.precompile import run_steps
        from steps import *
        logging.basicConfig(level="INFO", stream=sys.stdout)
        run_steps({{"one": first, "two": second}})
        print("loaded", len(product.stats.cache_hits))"""
    cold, warm = (python("-c", program, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert "compiling one (step 1 of 2)" in cold
    assert cold.endswith("loaded 1\n")
    assert warm == "loaded 1\n"
