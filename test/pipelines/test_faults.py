"""Scan odometry with movers, slip, gaps and drivers' faults: never healthy and wrong."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_close, before_release, metres_between
from scans import CORRIDOR, bare, track

from benchmarks.drives import DISTURBANCES, Drive
from benchmarks.faults import follow
from gtm_core.geometry import planar_transform, transform
from gtm_core.pipelines.frames import SECOND, Reading, Scan
from gtm_core.pipelines.pipeline import State
from gtm_core.pipelines.scan.movers import MoverDetector
from gtm_core.scene.raycast import cast

NOTICES = {
    "beams_reversed": "against their order in time",
    "twist_only": "integrating the twist",
    "gyro_reversed": "the gyro turns against the laser",
    "gyro_in_degrees": "check the unit",
}
ANGLES = np.radians(np.arange(360))
MOVERS = {
    "nothing": lambda t, x: [],
    "trolley": lambda t, x: [box(x + 2 + 0.2 * np.sin(0.7 * t), 0, 1, 0.6)],
    "walker": lambda t, x: [
        box(x + 1.5 + s * np.sin(5 * t) / 4, s / 10, 0.1, 0.1) for s in (1, -1)
    ],
    "passing trolley": lambda t, x: [box(4 - 0.8 * t, 0.9, 1, 0.6)],
    "own body": lambda t, x: [box(x - 0.5, 0, 0.2, 0.5)],
    "own posts": lambda t, x: [box(x + a, b, 0.04, 0.04) for a in (-0.3, 0.3) for b in (-0.2, 0.2)],
}


def box(x, y, length, width):
    return [x, y, 1, 0, length / 2, width / 2, 1.2, 0, 1, 1, 1]


def laser_points(boxes, pose, random):
    beams = np.column_stack([np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES])
    origins, rays = np.tile(pose[:3, 3] + (0, 0, 0.2), (360, 1)), beams @ pose[:3, :3].T
    ranges = cast(origins, rays[:, None].copy(), np.array(boxes, float))[0].ravel()
    return (beams * (ranges + random.normal(0, 0.01, 360))[:, None])[ranges < 8]


def along_a_corridor(mover=MOVERS["nothing"], speed=0.5, seed=0):
    """Six seconds of scans, with exact wheels."""
    random, frames = np.random.default_rng(seed), []
    for index in range(60):
        pose = planar_transform(speed * index / 10, 0, 0)
        points = laser_points([*CORRIDOR, *mover(index / 10, pose[0, 3])], pose, random)
        frames.append(Scan(stamp=index * SECOND // 10, points=points, wheels=Reading(pose)))
    return frames


def is_healthy(estimate):
    report = estimate.report
    return report.state in (State.TRACKING, State.STATIONARY) and not report.degraded


@pytest.mark.parametrize("fault", DISTURBANCES)
def test_a_disturbance_leaves_the_pose_right(fault):
    result = follow(Drive(0, (fault,)))
    assert result.metres.max() < 0.15
    assert result.degrees.max() < 2
    assert len(result.warnings) == (fault in NOTICES), result.warnings
    assert all(NOTICES[fault] in each for each in result.warnings)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("mount_reversed", "differ by 180 degrees in direction"),
        ("wheels_backwards", "count backwards"),
        ("mirrored", "turns against the wheels and the gyro; the scan is mirrored"),
        ("other_clock", "s behind those of scan"),
    ],
)
def test_a_misconfiguration_is_named_once_and_degrades_the_pose_for_good(fault, cause):
    result = follow(Drive(1, (fault,)))
    assert not result.healthy_but_wrong
    assert [cause in each for each in result.warnings] == [True]
    assert all(cause in each for each in result.doubts[len(result.doubts) // 3 :])


def test_contradicted_wheels_neither_carry_the_pose_nor_narrow_its_covariance():
    result = follow(Drive(6, ("wheels_backwards",)))
    assert result.metres.max() < 1 < result.sigma_m[-1]


@pytest.mark.parametrize("seed", [5, 33, 87, 107, *map(before_release, range(200, 240))])
def test_mixed_faults(seed):
    result = follow(drive := Drive.mixed(seed))
    assert not result.healthy_but_wrong
    assert drive.faults or not result.warnings


@pytest.mark.parametrize("mover", MOVERS)
def test_one_object_does_not_outvote_the_wheels(mover):
    frames = along_a_corridor(MOVERS[mover], speed=0 if mover == "passing trolley" else 0.5)
    assert_close(track(frames)[-1].pose, frames[-1].wheels.pose, 0.05, 0.5)


@pytest.mark.parametrize("speed", [0.2, 0.6])
def test_the_robots_own_body_does_not_hold_it_beside_a_cupboard(speed):
    cupboard = box(-1, 1.3, 0.6, 0.4)
    frames = along_a_corridor(lambda t, x: [cupboard, *MOVERS["own body"](t, x)], speed)
    assert_close(track(frames)[-1].pose, frames[-1].wheels.pose, 0.05, 0.5)


@pytest.mark.parametrize("mover", ["trolley", "own body"])
def test_without_wheels_one_object_is_a_doubt(mover):
    estimates = track([replace(each, wheels=None) for each in along_a_corridor(MOVERS[mover])])
    assert not any(map(is_healthy, estimates))
    assert estimates[-1].motion.step_covariance[0, 0] > 1


@pytest.mark.parametrize("mover", ["trolley", "own body"])
def test_one_object_does_not_outvote_the_wheels_in_3d(mover):
    street, mount, frames = bare(), transform(None, (0, 0, 0.6)), []
    for index in range(12):
        pose = planar_transform(index / 10, 0, 0)
        street.boxes = np.array([*CORRIDOR, *MOVERS[mover](index / 10, index / 10)], float)
        points, stamp = street.scan(pose @ mount)[0], index * SECOND // 10
        frames.append(Scan(stamp=stamp, points=points, T_base_sensor=mount, wheels=Reading(pose)))
    assert metres_between(track(frames)[-1].pose, frames[-1].wheels.pose) < 0.05


def test_several_objects_that_keep_pace_degrade_the_pose_and_widen_its_covariance():
    frames = along_a_corridor(lambda t, x: [box(x + ahead, 0.2, 0.3, 0.5) for ahead in (1.5, -2)])
    estimates = track(frames)
    sigma = np.sqrt(sum(each.motion.step_covariance[0, 0] for each in estimates))
    assert metres_between(estimates[-1].pose, frames[-1].wheels.pose) < 3 * sigma
    assert not any(map(is_healthy, estimates[6:]))


@pytest.mark.parametrize("seed", range(4))
def test_a_gap_in_a_corridor_does_not_overrule_the_wheels(seed):
    frames = along_a_corridor(seed=seed)
    assert_close(track(frames[:15] + frames[45:])[-1].pose, frames[-1].wheels.pose, 0.05, 0.5)


def test_movers_stay_out_of_a_keyframe_and_own_parts_are_masked():
    detector, random = MoverDetector(), np.random.default_rng(0)
    for x in 0, 0.5:
        boxes = [*CORRIDOR, box(2 + 1.4 * x, 0, 1, 0.6), box(x - 1.1, 0, 0.2, 0.3)]
        points = laser_points(boxes, pose := planar_transform(x, 0, 0), random)
        static = detector.add_keyframe(pose, points)
    on_walls = np.abs(points[:, 1]) > 1.4
    assert np.abs(static[:, 1]).min() > 1.4
    assert len(static) > 0.9 * on_walls.sum()
    assert np.array_equal(detector.is_masked(points), ~on_walls & (points[:, 0] < 0))


def test_a_frozen_driver_is_lost_and_the_wheels_carry_on(caplog):
    frames = along_a_corridor()
    frames[20:] = [replace(each, points=frames[19].points) for each in frames[20:]]
    estimates = track(frames)
    assert {each.report.state for each in estimates[20:]} == {State.SKIPPED, State.LOST}
    assert_close(estimates[-1].pose, frames[-1].wheels.pose, 0.05, 0.5)
    assert "keeps sending the same scan" in caplog.text


def test_a_simulated_scanner_without_noise_may_stand():
    room = [box(0, 3, 9, 0.1), box(0, -2, 9, 0.1), box(4, 0, 0.1, 9), box(-3, 0, 0.1, 9)]
    points = laser_points(room, np.eye(4), np.random.default_rng(0))
    estimates = track([Scan(stamp=index * SECOND // 5, points=points) for index in range(9)])
    assert all(map(is_healthy, estimates[1:]))


def test_a_slip_while_the_laser_is_blind_shows_in_the_covariance():
    room = [box(0, 3, 9, 0.1), box(0, -2, 9, 0.1), box(4, 0, 0.1, 9), box(-3, 0, 0.1, 9)]
    random, frames = np.random.default_rng(0), []
    for index in range(16):
        points = laser_points(room, np.eye(4), random)
        seen = points / np.linalg.norm(points, axis=1)[:, None] / 2 if 3 <= index < 13 else points
        wheels = Reading(planar_transform(0.08 * np.clip(index - 2, 0, 10), 0, 0))
        frames.append(Scan(stamp=index * SECOND // 10, points=seen, wheels=wheels))
    estimates = track(frames)
    sigma = np.sqrt(sum(each.motion.step_covariance[0, 0] for each in estimates))
    assert 0.7 < estimates[-1].pose[0, 3] < 2 * sigma
