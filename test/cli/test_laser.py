"""`gtm lidar` and `gtm register` with a 2-D laser."""

import json

import numpy as np
import pytest
from helpers import assert_close, metres_between, poses_in, table_in
from lasers import ANGLES, MOUNT, TRUTH, laser_entries, write_laser
from recordings import entries_of, write_ros2

from gtm_core.geometry import inverse, rotation_from_vector, transform
from gtm_core.io.sensors.laser import laser_points


@pytest.fixture
def run(gtm, tmp_path):
    def run(bag, *words):
        status, _, run.errors = gtm("lidar", bag, "--out", tmp_path, "--pose-frame", "base", *words)
        assert status == 0, run.errors
        return poses_in(tmp_path)

    return run


def holed(ranges):
    for start, value in enumerate([0, np.nan, np.inf, -np.inf, 12.0, 13.0, 0.05]):
        ranges[start::23] = value
    return ranges


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mount": MOUNT @ transform(rotation_from_vector((np.pi, 0, 0)))},
        {"mount": MOUNT @ transform(rotation_from_vector((0, 0, np.pi)))},
        {"angles": ANGLES[::-1]},
        {"angles": ANGLES[60:300]},
        {"change": holed},
    ],
    ids=["plain", "upside down", "backwards", "clockwise", "240 degrees", "holes"],
)
def test_lasers_of_every_kind(run, tmp_path, options):
    poses = run(write_laser(tmp_path / "bag", **options))
    assert_close(poses[-2], TRUTH[-2], 0.04, 0.8)
    assert np.mean([row["certified"] == "1" for row in table_in(tmp_path)[1:]]) > 0.8


def test_deskewing_matters(run, tmp_path):
    bag = write_laser(tmp_path / "bag")
    deskewed, skewed = (
        np.mean(list(map(metres_between, run(bag, word), TRUTH)))
        for word in ("--deskew", "--no-deskew")
    )
    assert deskewed < 0.025 < skewed / 2


def test_a_scan_that_comes_late_is_skipped_and_costs_nothing(run, tmp_path):
    entries = laser_entries()
    entries[6], entries[7] = (*entries[6][:2], entries[7][2]), (*entries[7][:2], entries[6][2])
    assert_close(run(write_ros2(tmp_path / "bag", entries))[-2], TRUTH[-2], 0.04, 0.8)
    assert [row["state"] for row in table_in(tmp_path)[5:8]] == ["tracking", "skipped", "tracking"]


def test_the_search_finds_a_turn_that_nothing_predicts(run, tmp_path):
    entries = laser_entries()
    poses = run(write_ros2(tmp_path / "bag", entries[:9] + entries[20:]))
    assert_close(poses[-1], TRUTH[-1], 0.04, 0.8)


def test_a_tilted_laser_is_refused(refused, tmp_path):
    words = "lidar", write_laser(tmp_path / "bag"), "--out", tmp_path, "--mount", "0 0 1 0 0.6 0"
    assert "tilted" in refused(*words)


def test_clouds_come_first_where_a_bag_has_both(run, drive, tmp_path):
    clouds = [each for each in entries_of(drive) if each[0] == "/points"][:3]
    bag = write_ros2(tmp_path / "bag", clouds + laser_entries())
    assert len(run(bag)) == 3
    assert "also allows --scan-topic /scan" in run.errors
    assert len(run(bag, "--scan-topic", "/scan")) == len(TRUTH)


def test_2d_clouds_are_registered_at_any_rotation(gtm, tmp_path):
    scans = [entry[2] for entry in laser_entries()]
    turn = transform(rotation_from_vector((0, 0, 2.5)), (30, -8, 0))
    source, target = (laser_points(scans[index])[0] for index in (6, 1))
    np.savetxt(tmp_path / "a.xyz", source @ turn[:3, :3].T + turn[:3, 3])
    np.savetxt(tmp_path / "b.xyz", target)
    status, output, _ = gtm("register", tmp_path / "a.xyz", tmp_path / "b.xyz", "--json")
    assert status == 0
    assert_close(
        json.loads(output)["T_target_source"] @ turn, inverse(TRUTH[0]) @ TRUTH[5], 0.15, 1
    )
