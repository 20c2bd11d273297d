"""`gtm localize`."""

import json

import numpy as np
import pytest
from buildings import KIDNAP_S, messages_of, tour
from helpers import table_in
from lasers import twin_rooms, write_laser
from recordings import write_ros2

from gtm_core.io import messages
from gtm_core.io.formats.trajectories import read_trajectory


def errors_of(out, truth):
    """Metres, at the stamps that both have."""
    ours = read_trajectory(out)
    nearest = np.abs(truth.seconds[:, None] - ours.seconds).argmin(axis=0)
    errors = np.linalg.norm((ours.poses - truth.poses[nearest])[:, :2, 3], axis=1)
    return errors[np.abs(truth.seconds[nearest] - ours.seconds) < 0.06]


def test_the_files_of_a_run_with_a_kidnap(gtm, tmp_path):
    tour().building.save_map(tmp_path / "map.yaml")
    bag = write_ros2(tmp_path / "bag", messages_of(tour(), 20))
    for out in "a", "b":
        status, _, errors = gtm("localize", bag, tmp_path / "map.yaml", "--out", tmp_path / out)
        assert (status, "also allows" in errors) == (0, False)  # the wheels are on tf
    out = tmp_path / "a"
    assert (out / "poses_tum.txt").read_text() == (tmp_path / "b/poses_tum.txt").read_text()
    assert {each.name for each in out.iterdir()} == {
        "frames.csv", "poses_tum.txt", "summary.json", "trajectory.png"
    }  # fmt: skip
    first, second = json.loads((out / "summary.json").read_text())["relocalizations"]
    assert (first["jump_m"], second["jump_m"] > 10, second["margin"] >= 0.1) == (None, True, True)
    assert 0 <= second["stamp"] - tour().stamps[0] / 1e9 - KIDNAP_S < 6
    rows, poses = table_in(out), read_trajectory(out).poses
    assert len(rows) == 200
    assert len(poses) == sum(each["state"] != "initialising" for each in rows)
    assert np.allclose(poses[-1], tour().poses[199], atol=0.05)


def test_the_base_is_the_frame_that_leads_to_the_laser(gtm, tmp_path):
    """A TurtleBot 4 has base_footprint beside base_link, and not below it."""
    entries, poses = twin_rooms(tmp_path)
    frames = {("odom", "base_footprint"): np.eye(4), ("odom", "base_link"): np.eye(4)}
    tf = [("/tf", stamp, messages.tf_message(stamp, frames)) for _, stamp, _ in entries[-3:]]
    scans = [(topic, stamp, message) for topic, stamp, message in entries[-3:]]
    bag = write_ros2(tmp_path / "bag", sorted([entries[0], *tf, *scans], key=lambda each: each[1]))
    status, _, errors = gtm("localize", bag, tmp_path / "map.yaml", "--out", tmp_path / "out")
    assert (status, "no mount" in errors) == (0, False)
    assert np.allclose(read_trajectory(tmp_path / "out").poses[0], poses[-3], atol=0.08)


def test_a_robot_that_is_never_found(gtm, tmp_path):
    twin_rooms(tmp_path)
    files = write_laser(tmp_path / "bag"), tmp_path / "map.yaml"
    status, _, errors = gtm("localize", *files, "--out", tmp_path / "out")
    assert (status, "never found" in errors) == (1, True)
    assert {each["state"] for each in table_in(tmp_path / "out")} == {"initialising"}
    assert not (tmp_path / "out/poses_tum.txt").read_text()


NAV2_FILE = """
amcl:
  ros__parameters:
    {alpha1: 0.2, z_hit: 0.5, base_frame_id: base_link, laser_max_range: 100,
     set_initial_pose: true, initial_pose: {x: 4, y: 3.0, yaw: 0.0}}
bt_navigator:
  ros__parameters: {global_frame: map}
"""


def test_an_initial_pose_as_an_option_or_in_nav2s_file(gtm, refused, tmp_path):
    bag = write_ros2(tmp_path / "bag", twin_rooms(tmp_path)[0][:5])
    (tmp_path / "nav2.yaml").write_text(NAV2_FILE)
    words = "localize", bag, tmp_path / "map.yaml", "--out", tmp_path / "out"
    for option, value, x in (
        ("--initial-pose", "10, 3, -10deg", 10.2),
        ("--params-file", tmp_path / "nav2.yaml", 4.2),
    ):
        assert gtm(*words, option, value)[0] == 0
        assert read_trajectory(tmp_path / "out").poses[0, 0, 3] == pytest.approx(x, abs=0.06)
    assert "X Y YAW" in refused(*words, "--initial-pose", "1 2")


@pytest.mark.parametrize("run", ["run1", "run3"])
def test_wean_hall(gtm, data, tmp_path, run):
    """Its reference is itself up to a metre out, along the corridor."""
    folder = data / "laser/wean"
    files = folder / run / "bag", folder / "map.yaml", "--wheel-odom-topic", "/odom"
    assert gtm("localize", *files, "--out", tmp_path)[0] == 0
    errors = errors_of(tmp_path, read_trajectory(folder / run / "reference.txt"))
    assert (len(errors) > 300, np.quantile(errors, 0.9) < 0.6) == (True, True)
    assert gtm("locate", *files)[0] == 0


def test_the_neatos_maze(gtm, data, tmp_path):
    folder = data / "laser/neato"
    files = folder / "ac109_3_demo.bag", folder / "ac109_3.yaml", "--scan-topic", "/stable_scan"
    assert gtm("localize", *files, "--out", tmp_path)[0] == 0
    errors = errors_of(tmp_path, read_trajectory(folder / "ac109_3_truth.txt"))
    assert table_in(tmp_path)[0]["state"] != "initialising"
    assert errors.max() < 0.2


@pytest.mark.parametrize(("bag", "place"), [("point1", (3.96, -2.30)), ("point2", (3.15, -2.99))])
def test_a_turtlebot_in_its_maze_and_not_in_another(gtm, data, tmp_path, bag, place):
    folder = data / "laser/mazes"
    assert gtm("localize", folder / bag, folder / "map_maze_1.yaml", "--out", tmp_path)[0] == 1
    assert gtm("localize", folder / bag, folder / "map_maze_2.yaml", "--out", tmp_path)[0] == 0
    assert read_trajectory(tmp_path).poses[-1, :2, 3] == pytest.approx(place, abs=0.05)
