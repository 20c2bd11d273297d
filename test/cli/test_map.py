"""`gtm map`, and `Mapper`."""

import errno
import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import assert_close, before_release, table_in
from lasers import MOUNT, TRUTH, laser_entries, write_laser

import gtm_core
from benchmarks.mapping import errors_after_fit
from gtm_core.io.formats.maps import read_occupancies
from gtm_core.io.formats.trajectories import read_trajectory
from gtm_core.io.sensors.laser import laser_points
from gtm_core.io.sensors.scan_input import ScanInput


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    return write_laser(tmp_path_factory.mktemp("laser") / "bag")


def test_the_map_suits_nav2_and_our_localizer(gtm, bag, tmp_path):
    assert gtm("map", bag, "--out", tmp_path, "--resolution", 0.04)[0] == 0
    content = yaml.safe_load((tmp_path / "map.yaml").read_text())
    assert (content["resolution"], content["free_thresh"], content["origin"][2]) == (0.04, 0.196, 0)
    assert {"image", "negate", "occupied_thresh"} < content.keys()
    assert set(np.unique(read_occupancies(tmp_path / "map.yaml")[1])) == {-1, 0, 100}
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["held_back"], summary["warnings"], summary["complete"]) == ([], [], True)
    assert (tmp_path / "map.png").exists()
    poses = read_trajectory(tmp_path).poses
    assert errors_after_fit(poses, TRUTH).max() < 0.05

    assert gtm("localize", bag, tmp_path / "map.yaml", "--out", tmp_path / "again")[0] == 0
    assert_close(read_trajectory(tmp_path / "again").poses[-1], poses[-1], 0.03, 1)


def test_an_earlier_map_is_kept(gtm, bag, tmp_path):
    gtm("map", bag, "--out", tmp_path, "--resolution", 0.1)
    earlier = read_occupancies(tmp_path / "map.yaml")[1]
    assert "map_1.yaml" in gtm("map", bag, "--out", tmp_path)[2]
    assert np.array_equal(read_occupancies(tmp_path / "map_1.yaml")[1], earlier)
    assert read_occupancies(tmp_path / "map.yaml")[0].cell == 0.05


def test_a_full_disk_loses_no_map(gtm, refused, bag, tmp_path, monkeypatch):
    gtm("map", bag, "--out", tmp_path, "--resolution", 0.1)
    before = {each: each.read_bytes() for each in tmp_path.glob("map.*[lm]")}

    def half_write(path, data):
        path.write_text("P5")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", half_write)
    assert "No space" in refused("map", bag, "--out", tmp_path)
    assert {each: each.read_bytes() for each in tmp_path.glob("*map*.*[lm]")} == before


def test_an_interrupted_run_writes_what_it_has(gtm, bag, tmp_path, monkeypatch):
    decode = ScanInput.frame

    def interrupted(sensor, capture):
        if capture.stamp >= 3 * 10**9:
            raise KeyboardInterrupt
        return decode(sensor, capture)

    monkeypatch.setattr(ScanInput, "frame", interrupted)
    assert gtm("map", bag, "--out", tmp_path)[0] == 130
    assert len(read_trajectory(tmp_path).poses) == len(table_in(tmp_path)) == 15
    assert read_occupancies(tmp_path / "map.yaml")[0].square_metres > 10
    assert not json.loads((tmp_path / "summary.json").read_text())["complete"]


def test_a_3d_lidar_is_told_what_to_do(refused, drive, tmp_path):
    assert "pointcloud_to_laserscan" in refused("map", drive, "--out", tmp_path)
    with pytest.raises(gtm_core.InputError, match="2-D laser"):
        gtm_core.Mapper().process(np.random.default_rng(0).normal(size=(500, 3)), 0)


def test_from_python(tmp_path):
    mapper = gtm_core.Mapper(mount=MOUNT, resolution=0.1)
    with pytest.raises(gtm_core.NoResultError, match="no map yet"):
        mapper.save(tmp_path)
    for _, stamp, message in laser_entries()[1:]:
        points, times = laser_points(message)
        result = mapper.process(points, stamp / 1e9, times=times)
    assert_close(result.pose, TRUTH[-1], 0.06, 1.5)
    assert errors_after_fit(mapper.finish(), TRUTH).max() < 0.05
    assert mapper.save(tmp_path / "floor 1.5: \u00e9") == []
    assert read_occupancies(tmp_path / "floor 1.5: \u00e9.yaml")[0].cell == 0.1


@pytest.mark.parametrize(
    ("name", "metres", "degrees"),
    [("freiburg", 0.043, 0.5), before_release("intel_drive", 0.016, 0.3)],
)
def test_real_logs(gtm, data, tmp_path, name, metres, degrees):
    folder = data / "laser" / name
    assert gtm("map", folder / "bag", "--wheel-odom-topic", "/odom", "--out", tmp_path)[0] == 0
    result = json.loads(gtm("eval", tmp_path, folder / "relations.txt", "--relations", "--json")[1])
    assert result["translation_mean_m"] < metres
    assert result["rotation_mean_degrees"] < degrees
