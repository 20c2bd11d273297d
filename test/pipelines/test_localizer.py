"""The localizer finds the robot, follows it, and is never healthy at a wrong place."""

import copy
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cv2
import numpy as np
import pytest
from buildings import KIDNAP_SCAN, grid_of, scans_of, tour
from helpers import assert_close, before_release, metres_between
from lasers import twin_rooms

import gtm_core
from benchmarks.crowds import with_crowd
from benchmarks.localizer_trials import Drive, Log, is_healthy, kidnap, new_localizer
from gtm_core.geometry import apply, planar_transform
from gtm_core.io.sensors.laser import laser_points
from gtm_core.pipelines.localization.hypothesis import Doubt
from gtm_core.pipelines.localization.initial_pose import InitialPose
from gtm_core.pipelines.localization.localizer import Localizer
from gtm_core.pipelines.pipeline import Report, State
from gtm_core.pipelines.scan.voxels import downsample
from gtm_core.scene.building import Building
from gtm_core.scene.street import T_BASE_LIDAR, Street, drive
from gtm_core.settings.nav2 import MapScanParameters

SCANS = 260


def follow(scan_map, scans=None):
    """The localizer, and for each scan its error in metres and whether it was healthy."""
    localizer = new_localizer(scan_map)
    estimates = [localizer.process(each) for each in scans or scans_of(tour(), SCANS)]
    errors = [metres_between(a.pose, b) for a, b in zip(estimates, tour().poses, strict=False)]
    return localizer, np.array(errors), np.array(list(map(is_healthy, estimates)))


def test_finds_itself_follows_and_recovers_from_a_kidnap():
    localizer, errors, healthy = follow(grid_of(tour().building))
    assert healthy[30:KIDNAP_SCAN].all()
    assert healthy[KIDNAP_SCAN + 60 :].all()
    assert (localizer.relocalizations, localizer.relocalization.jump_m > 10) == (2, True)
    assert np.median(errors[healthy]) < 0.02
    assert errors[healthy].max() < 0.1
    assert errors[-1] < 3 * localizer.covariance[0, 0] ** 0.5 < 0.3


def test_a_robot_that_is_put_down_among_clutter_jumps_without_driving_but_stays_in_doubt():
    def without_some_walls(percent):
        percent[:, np.arange(percent.shape[1]) % 40 < 7] = 0
        return percent

    scans, random = scans_of(tour(), SCANS), np.random.default_rng(0)
    localizer = follow(grid_of(tour().building, without_some_walls), scans[:KIDNAP_SCAN])[0]
    there = replace(scans[KIDNAP_SCAN + 30], wheels=scans[KIDNAP_SCAN - 1].wheels, around=None)
    for stamp in tour().stamps[KIDNAP_SCAN : KIDNAP_SCAN + 60]:
        points = there.points * random.normal(1, 0.001, (len(there.points), 1))
        estimate = localizer.process(replace(there, stamp=stamp, points=points))
    assert_close(estimate.pose, tour().poses[KIDNAP_SCAN + 30], 0.06, 1)
    assert estimate.report.doubt == Doubt.UNCONFIRMED.value


def solid(percent):
    return np.where(percent == 0, 0, 100)


def without_furniture(percent):
    """As an architect would draw it."""
    blocked = (percent != 0).astype(np.uint8)
    walls = [
        cv2.morphologyEx(blocked, cv2.MORPH_OPEN, np.ones(each)) for each in ((1, 35), (35, 1))
    ]
    return np.where(walls[0] | walls[1], 100, 0)


def coarse(percent):
    blocks = percent[:420, :620].reshape(105, 4, 155, 4)
    return blocks.max(axis=(1, 3))


@pytest.mark.parametrize(
    ("change", "cell", "metres"),
    [(solid, 0.05, 0.1), (without_furniture, 0.05, 0.15), (coarse, 0.2, 0.25)],
)
def test_maps_as_people_have_them(change, cell, metres):
    _, errors, healthy = follow(grid_of(tour().building, change, cell))
    assert healthy[-20:].all()
    assert errors[healthy].max() < metres


@pytest.mark.parametrize("seed", [1, 2])
def test_is_never_healthy_in_another_building_of_the_same_kind(seed):
    assert not follow(grid_of(Building(seed)))[2].any()


def test_says_so_off_the_map_and_returns_to_it():
    def with_gap(percent):
        percent[:, 190:400] = -1
        return percent

    scans = scans_of(tour(kidnap_s=None), 620)
    localizer, doubts = new_localizer(grid_of(tour().building, with_gap)), set()
    for scan, truth in zip(scans, tour(kidnap_s=None).poses, strict=False):
        estimate = localizer.process(scan)
        doubts.add(estimate.report.doubt)
        assert estimate.motion is None or metres_between(estimate.pose, truth) < 0.3
    assert Doubt.OFF_MAP.value in doubts
    assert is_healthy(estimate)


def test_a_pose_that_another_place_outscores_is_in_doubt_until_driving_settles_it():
    def twins(worn):
        """The robot's building loses its walls step by step, beside one that keeps them."""
        is_worn = np.arange(620) % 40 < worn
        return grid_of(building, lambda each: np.hstack([np.where(is_worn, 0, each), each]))

    building, scans = tour().building, scans_of(tour(kidnap_s=None), 620)
    localizer, results = follow(grid_of(building), scans[:50])[0], []
    for index, scan in enumerate(scans[50:260]):
        if index in range(2, 25, 2):
            localizer.set_map(twins(index))
        results.append((localizer.process(scan).report.doubt, localizer.relocalizations))
    phases = [each for each, _ in itertools.groupby(results)]
    assert phases == [("", 1), (Doubt.CHALLENGED.value, 1), ("", 2)]


def test_a_laser_that_is_knocked_round_after_a_long_drive_is_doubted_within_a_few_metres():
    scans, knock = scans_of(tour(kidnap_s=None), 620), planar_transform(0, 0, 0.5)
    localizer = new_localizer(grid_of(tour().building))
    assert is_healthy([localizer.process(each) for each in scans[:300]][-1])
    for scan in scans[300:450]:
        estimate = localizer.process(replace(scan, points=apply(knock, scan.points)))
    assert "check the mount's yaw" in estimate.report.doubt


def test_a_search_that_takes_long_holds_up_no_scan():
    scans, release = scans_of(tour(), SCANS), threading.Event()
    with ThreadPoolExecutor(1) as thread:
        localizer = Localizer(grid_of(tour().building), MapScanParameters(), thread)
        thread.submit(release.wait)
        states = {localizer.process(each).report.state for each in scans[:50]}
        release.set()
        thread.submit(bool).result()
        estimate = localizer.poll()
    assert states == {State.INITIALISING}
    assert_close(estimate.pose, tour().poses[49], 0.06, 1)  # where it has driven meanwhile


def test_a_repeated_scan_gets_the_pose_that_the_wheels_have_led_to():
    scans = scans_of(tour(), SCANS)[:60]
    localizer = follow(grid_of(tour().building), scans[:-1])[0]
    estimate = localizer.process(replace(scans[-1], points=scans[-2].points))
    assert (estimate.report.state, bool(estimate.motion)) == (State.SKIPPED, True)
    assert_close(estimate.pose, tour().poses[59], 0.04, 1)


def tracked_until(count):
    """The hypothesis after so many scans, and the observations of the next five."""
    scans = scans_of(tour(), SCANS)
    localizer = follow(grid_of(tour().building), scans[:count])[0]
    hypothesis = copy.deepcopy(localizer.current, {id(localizer.map): localizer.map})
    return hypothesis, [localizer.process(each) and localizer.latest for each in scans[count:][:5]]


@pytest.mark.parametrize("source", ["motion", "wheel_motion"])
@pytest.mark.parametrize("error", [(0.6, 0, 0), (0.3, -0.8, -0.4), (0, 0, 1.2)])
def test_the_map_decides_between_the_scan_odometry_and_the_wheels(source, error):
    hypothesis, (observation, *_) = tracked_until(60)
    wrong = getattr(observation, source) @ planar_transform(*error)
    hypothesis.update(replace(observation, **{source: wrong}))
    assert_close(
        hypothesis.filter.map.T_map_grid @ hypothesis.filter.pose, tour().poses[60], 0.05, 1
    )
    assert hypothesis.doubt is Doubt.NONE


def test_a_pose_is_in_doubt_while_the_scan_odometry_stays_lost():
    (hypothesis, observations), doubts = tracked_until(60), []
    for index, each in enumerate(observations):
        hypothesis.update(replace(each, report=Report(State.LOST)) if index < 4 else each)
        doubts.append(hypothesis.doubt)
    assert doubts == [Doubt.NONE, Doubt.NONE, Doubt.HIDDEN, Doubt.HIDDEN, Doubt.NONE]


def test_a_wrong_hint_does_not_move_a_robot_that_is_found():
    scans = scans_of(tour(), SCANS)
    localizer = follow(grid_of(tour().building), scans[:50])[0]
    localizer.suggest(InitialPose(planar_transform(15, 15, 0)))
    assert_close(localizer.process(scans[50]).pose, tour().poses[50], 0.05, 1)
    assert (localizer.has_hint, localizer.relocalizations) == (False, 1)


@pytest.mark.parametrize(
    ("hint", "is_found"),
    [(None, False), ((4.5, 3.0, 0.2), True), ((7, 6, 0), False), ((0, 0, 0), False)],
)
def test_only_a_hint_that_fits_starts_a_robot_in_one_of_two_like_rooms(tmp_path, hint, is_found):
    entries, poses = twin_rooms(tmp_path)
    localizer = gtm_core.Localizer(tmp_path / "map.yaml", initial_pose=hint)
    for index, (_, stamp, message) in enumerate(entries[1:]):
        result = localizer.process(laser_points(message)[0], stamp / 1e9)
        if index == 3:
            assert (result.pose is not None) == is_found
        if result.pose is not None:
            assert_close(result.pose, poses[index], 0.1, 1.5)
    assert (result.state, result.degraded) == (State.TRACKING, False)


def test_a_lidar_in_a_cloud():
    street, bases = Street(), drive(100)
    poses = bases @ T_BASE_LIDAR

    def scan(index):
        points = street.scan(poses[index])[0]
        return points[np.linalg.norm(points, axis=1) < 35]

    town = downsample(np.vstack([apply(poses[k], scan(k)) for k in range(0, 100, 8)]), 0.2)
    localizer = gtm_core.Localizer(town, mount=T_BASE_LIDAR)
    for tick, index in enumerate([*range(17, 27), *range(70, 86)]):
        result = localizer.process(scan(index), tick / 10)
        if not result.degraded:
            assert_close(result.pose, bases[index], 0.1, 0.5)
        assert not (result.degraded and index in (26, 85)), result.doubt


@pytest.mark.parametrize("crowd", [0, 0.5])
def test_a_slip_is_doubted_only_while_a_crowd_hides_the_map(crowd):
    scans = scans_of(tour(), KIDNAP_SCAN)
    seen = [*scans[:50], *with_crowd(scans[50:], crowd, seed=0)]
    for index, scan in enumerate(seen):
        slip = planar_transform(0.1 * np.clip(index - 70, 0, 8), 0, 0)
        wheels = replace(scan.wheels, pose=slip @ scan.wheels.pose)
        seen[index] = replace(scan, wheels=wheels, around=None)
    localizer = new_localizer(grid_of(tour().building))
    doubts = [localizer.process(each).report.doubt for each in seen]
    assert (Doubt.DISPUTED.value in doubts[70:85]) == (crowd > 0)
    assert Doubt.DISPUTED.value not in doubts[:70] + doubts[95:]


@pytest.mark.parametrize("name", ["intel_drive", before_release("freiburg")])
def test_real_logs_with_half_the_beams_blocked(data, name):
    log = Log.read(data / "laser" / name, 1500)
    run = Drive.of(log, log.map, with_crowd(log.scans, 0.5, seed=0))
    assert run.percent(run.errors < 0.5) > 90
    assert not (run.healthy & (run.errors > 0.5)).any()


def test_a_kidnap_along_a_crowded_corridor_is_not_taken_for_a_slip(data):
    log = Log.read(data / "laser/intel_drive")
    assert not kidnap(log, log.map, True, 0.4, seed=36).wrong_jumps


def test_real_kidnaps(data):
    log = Log.read(data / "laser/freiburg")
    results = [kidnap(log, log.map, True, 0, seed) for seed in range(10)]
    assert not any(each.wrong_jumps or each.healthy_wrong_scans for each in results)
    assert all(each.noticed for each in results)
    assert sum(each.mended_m < 3 for each in results) >= 9
