from dataclasses import replace

import numpy as np
import pytest
from blinding import KINDS, blind_scans, with_wheels
from helpers import assert_close, degrees_between, relative
from scans import CORRIDOR, POSES, bare, scans, track

from gtm_core.geometry import apply, exp, inverse, log, transform
from gtm_core.pipelines.frames import SECOND, Frame, Reading, Scan
from gtm_core.pipelines.pipeline import State
from gtm_core.scene.room import Room
from gtm_core.scene.street import T_BASE_LIDAR, Street, drive


@pytest.fixture(scope="module")
def curve():
    return scans(POSES[34:50])


@pytest.mark.parametrize("search", ["always", "on_demand"])
def test_starts_at_speed_and_survives_a_gap(curve, search):
    estimates = track(curve[:5] + curve[13:], search=search)
    assert_close(estimates[-1].pose, relative(POSES[34:50])[-1], 0.02, 0.05)
    searched = [each.report.certificate is not None for each in estimates]
    assert searched == (
        [False] + [True] * 7 if search == "always" else [i in (1, 5) for i in range(8)]
    )


@pytest.mark.parametrize("search", ["always", "on_demand"])
def test_a_sudden_sharp_turn(search):
    poses = [*POSES[:4], POSES[4] @ exp(np.array([0, 0, 0, 0, 0, 1.5]))]
    assert_close(track(scans(poses), search=search)[-1].pose, relative(poses)[-1], 0.02, 0.05)


def test_a_known_mount_lets_the_search_take_all_matches(curve):
    tilted = exp(np.array([0, 0, 0, 0.3, 0.6, 0]))
    frames = [
        replace(
            each, points=apply(inverse(tilted), each.points), T_base_sensor=T_BASE_LIDAR @ tilted
        )
        for each in curve[:9:4]
    ]
    last = track(frames)[-1]
    assert_close(tilted @ last.pose @ inverse(tilted), relative(POSES[34:50])[8], 0.03, 0.1)
    unmounted = track([replace(each, T_base_sensor=None) for each in frames])[-1]
    assert last.report.certificate.cost > 3 * unmounted.report.certificate.cost  # it has more terms


def test_rounding_does_not_build_up_over_a_long_drive():
    estimates = track(scans(POSES), search="on_demand")
    assert_close(estimates[-1].pose, relative(POSES)[-1], 0.03, 0.05)


def test_every_tenth_scan():
    assert_close(track(scans(POSES, step=10))[-1].pose, relative(POSES)[60], 0.05, 0.1)


def test_clouds_that_come_minutes_apart(curve):
    estimates = track([replace(each, stamp=each.stamp * 300) for each in curve[:13:4]])
    assert [each.report.state for each in estimates[1:]] == [State.TRACKING] * 3
    assert_close(estimates[-1].pose, relative(POSES[34:50])[12], 0.05, 0.1)


def test_deskews_with_point_times():
    street, poses, frames = Street(), POSES[38:47], []
    for index, pose in enumerate(poses[:-1]):
        twist = log(inverse(pose) @ poses[index + 1])
        moving = np.repeat([pose @ exp(twist * share) for share in np.arange(128) / 128], 8, axis=0)
        points, columns = street.scan(moving)
        frames.append(Scan(stamp=index * SECOND // 10, points=points, times=columns / 10240))
    deskewed, skewed = (
        log(inverse(track(frames, deskew=on)[-1].pose) @ relative(poses)[7]) for on in (True, False)
    )
    assert np.linalg.norm(deskewed[:3]) < min(0.02, np.linalg.norm(skewed[:3]) / 2)


def test_standing_still_gives_no_twist():
    estimates = track(scans(POSES[[0] * 4]))
    assert [each.report.state for each in estimates[1:]] == [State.STATIONARY] * 3
    assert not estimates[-1].motion.twist.any()


@pytest.mark.parametrize("search", ["always", "on_demand"])
@pytest.mark.parametrize("kind", KINDS)
def test_blind_scans_are_lost_and_tracking_recovers(curve, kind, search):
    blind = zip(curve[3:8], blind_scans(kind, np.random.default_rng(1)), strict=False)
    frames = [*curve[:3], *(replace(scan, points=points) for scan, points in blind), *curve[8:10]]
    estimates = track(frames, search=search)
    assert [each.report.state for each in estimates[3:]] == [State.LOST] * 5 + [State.TRACKING] * 2
    assert_close(estimates[-1].pose, relative(POSES[34:50])[9], 0.03, 0.1)


def test_another_place_is_followed_and_the_covariance_covers_the_gap(curve):
    later = [replace(each, stamp=each.stamp + SECOND) for each in scans(POSES[:6], Street(seed=5))]
    estimates = track(curve[:3] + later)
    assert [each.report.state for each in estimates[3:]] == [State.LOST] * 3 + [State.TRACKING] * 3
    missed = 9.0  # metres in the second between the last pose and the new start
    assert missed / 2 < np.sqrt(estimates[6].motion.step_covariance[0, 0]) < 3 * missed
    assert estimates[6].motion.twist[0] == pytest.approx(9, rel=0.02)


def test_wheels_measure_the_distance_along_a_corridor():
    distances = np.cumsum([0, 0.1, 0.1, 0.3, 0.3, 0.0, -0.2, 0.1, 0.3])
    poses, mount = [transform(None, (x, 0, 0)) for x in distances], transform(None, (0, 0, 0.6))
    frames = [replace(each, T_base_sensor=mount) for each in scans(poses @ mount, bare(*CORRIDOR))]
    estimates = track(with_wheels(frames, poses))
    assert np.allclose([each.pose[0, 3] for each in estimates], 1.02 * distances, atol=0.02)
    assert estimates[-1].report.degraded
    assert 0.005 < np.sqrt(estimates[-1].motion.step_covariance[0, 0]) < 0.1


def test_slipping_wheels_do_not_drag_the_scans_along(curve):
    frames = [replace(each, T_base_sensor=T_BASE_LIDAR) for each in curve[:6]]
    estimates = track(with_wheels(frames, drive(70)[34:40], radius=2.5), search="on_demand")
    assert_close(estimates[-1].pose, relative(POSES[34:50])[5], 0.02, 0.05)


def test_a_gyro_deskews_sweeps_when_the_yaw_rate_changes():
    rates, street, frames = [0, 0, 0, 2, 2, -1, 0], Street(), []
    headings = np.cumsum([0, 0, *rates, 0]) / 10  # from a sweep before the first

    def turned(heading):
        return exp(np.array([0, 0, 0, 0, 0, heading]))

    for index, rate in enumerate(rates):
        angles = headings[index + 1] + rate * np.arange(128) / 1280
        points, columns = street.scan(np.repeat([POSES[0] @ turned(a) for a in angles], 8, axis=0))
        before, now, after = (
            Frame(stamp=(index + k) * SECOND // 10, gyro=Reading(turned(headings[index + k + 1])))
            for k in (-1, 0, 1)
        )
        frames.append(
            Scan(**vars(now), points=points, times=columns / 10240, around=(before, after))
        )

    def worst(frames):
        poses = (each.pose for each in track(frames))
        return max(map(degrees_between, poses, map(turned, headings[1:])))

    assert worst(frames) < 0.1 < 1 < worst([replace(f, gyro=None, around=None) for f in frames])


def laser_scan(index, ranges, angles):
    points = (ranges * np.array([np.cos(angles), np.sin(angles), 0 * angles])).T
    return Scan(stamp=index * SECOND // 10, points=points[ranges < 10])


def test_wheels_carry_a_2d_laser_along_a_corridor():
    angles, random = np.linspace(-3, 3, 400), np.random.default_rng(0)
    frames = [
        laser_scan(i, 1 / abs(np.sin(angles)) + random.normal(0, 0.01, 400), angles)
        for i in range(12)
    ]
    poses = [transform(None, (0.08 * index, 0, 0)) for index in range(12)]
    alone, with_odometry = track(frames)[-1], track(with_wheels(frames, poses))[-1]
    assert (alone.report.degraded, alone.motion.step_covariance[0, 0] > 1) == (True, True)
    assert_close(with_odometry.pose, transform(None, (0.88 * 1.02, 0, 0)), 0.02, 0.3)


@pytest.mark.parametrize("max_range", [1.0, 3.0, 8.0])
def test_spray_on_a_2d_laser_is_lost(max_range):
    angles, random, room = np.linspace(-3, 3, 400), np.random.default_rng(0), Room()
    ranges = [room.ranges(transform(None, (0.1 * i, 0, 0.2)), angles) for i in range(12)]
    ranges[3:10] = random.uniform(0.3, max_range, (7, 400))
    estimates = track([laser_scan(index, each, angles) for index, each in enumerate(ranges)])
    assert [each.report.state for each in estimates[3:]] == [State.LOST] * 7 + [State.TRACKING] * 2
    assert_close(estimates[-1].pose, transform(None, (1.1, 0, 0)), 0.02, 0.3)
