"""The generated building: its map, its scans, its wheels and its true poses agree."""

import numpy as np
import pytest
import yaml
from PIL import Image
from scipy.ndimage import distance_transform_edt

from gtm_core.errors import InputError
from gtm_core.geometry import apply, planar_pose
from gtm_core.io.formats.map_writer import write_map
from gtm_core.io.formats.maps import read_occupancy_map
from gtm_core.io.formats.trajectories import read_trajectory
from gtm_core.io.recordings.opening import open_source
from gtm_core.io.recordings.pose_topics import read_pose_topic
from gtm_core.io.results.metrics import pose_errors
from gtm_core.io.sensors.laser import laser_points
from gtm_core.scene.building import Building
from gtm_core.scene.building_tour import BAG, MAP, T_BASE_LASER, TRUTH, Tour


def wall_distances(map_file):
    """A function of points in the map's frame."""
    grid = read_occupancy_map(map_file)
    metres = distance_transform_edt(~grid.occupied) * grid.cell

    def at(points):
        x, y = ((points - grid.T_map_grid[:3, 3])[:, :2] // grid.cell).astype(int).T
        return metres[y, x]

    return at


def steps(poses):
    return np.linalg.solve(poses[:-1], poses[1:])


def test_the_written_map_is_as_map_saver_writes_it(tmp_path):
    write_map(tmp_path / "a.yaml", np.array([[100, 0, -1], [65, 25, 50]]), 0.1, (1, -2, 0.5))
    assert np.asarray(Image.open(tmp_path / "a.pgm")).tolist() == [[0, 254, 205]] * 2
    write_map(tmp_path / "a.yaml", np.array([[100, 100], [0, -1]]), np.float64(0.1), (1, -2, 0.5))
    assert np.asarray(Image.open(tmp_path / "a.pgm")).tolist() == [[254, 205], [0, 0]]
    content = yaml.safe_load((tmp_path / "a.yaml").read_text())
    assert (content["image"], content["free_thresh"]) == ("a.pgm", 0.196)
    assert (content["resolution"], content["origin"]) == (0.1, [1, -2, 0.5])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.pgm", "a.yaml"]


@pytest.mark.parametrize("seed", range(3))
def test_the_tour_is_smooth_and_goes_round_without_touching(tmp_path, seed):
    tour = Tour(Building(seed))
    tour.building.save_map(tmp_path / MAP)
    assert wall_distances(tmp_path / MAP)(tour.poses[:, :3, 3]).min() > 0.35
    bearings = np.unwrap(np.angle(tour.poses[:, :2, 3] @ [1, 1j] - (15 + 10j)))
    assert bearings[-1] - bearings[0] > 2 * np.pi
    velocities = 10 * np.array([planar_pose(step) for step in steps(tour.poses)])
    assert np.abs(velocities[:, 1]).max() < 0.03  # sideways
    assert np.abs(np.diff(velocities, axis=0)).max() < 0.35


def test_the_recording_agrees_with_its_map_and_its_truth(tmp_path):
    (tour := Tour(Building(), people=0)).write(tmp_path)
    bag, truth = open_source(tmp_path / BAG), read_trajectory(tmp_path / TRUTH)
    distances = wall_distances(tmp_path / MAP)
    records = list(bag.records({"/scan"}))
    assert [record.time / 1e9 for record in records] == pytest.approx(truth.seconds, abs=1e-6)
    for record, pose in zip(records[::50], truth.poses[::50], strict=True):
        points = apply(pose @ T_BASE_LASER, laser_points(record.message())[0])
        assert distances(points).max() < 0.075
    wheels, laser = (read_pose_topic(bag, name) for name in ("/odom", "/tf:odom.laser"))
    assert np.allclose(laser.poses[:, :2], (wheels.poses @ T_BASE_LASER)[:, :2])
    assert np.allclose(wheels.poses[::5][:300], tour.wheels[::2][:300])
    assert 0.5 < pose_errors(tour.poses[0] @ tour.wheels, tour.poses).metres.max() < 3


def test_people_only_shorten_beams():
    empty, crowded = (Tour(Building(), people=count) for count in (0, 30))
    clear, blocked = (
        np.array([tour.ranges(index) for index in range(0, 1500, 50)]) for tour in (empty, crowded)
    )
    assert (blocked <= clear).all()
    assert 0.05 < np.mean(blocked < clear) < 0.5


def test_the_wheels_do_not_notice_a_kidnap():
    tour = Tour(Building(), kidnap_s=40)
    errors = pose_errors(steps(tour.wheels), steps(tour.poses)).metres
    assert np.flatnonzero(errors > 0.01).tolist() == [399]
    assert errors[399] > 10
    with pytest.raises(InputError, match="within the tour"):
        Tour(Building(), kidnap_s=1000)
