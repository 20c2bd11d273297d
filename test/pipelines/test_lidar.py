from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from blinding import KINDS, blind_scans, with_wheels
from helpers import assert_close, degrees_between, relative, slow
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from gtm_core.errors import InputError
from gtm_core.geometry import apply, exp, inverse, log, transform
from gtm_core.io.formats.clouds import read_points
from gtm_core.pipelines.frames import SECOND, Frame, Reading, Scan
from gtm_core.pipelines.pipeline import State
from gtm_core.pipelines.scan.cloud.surface import NORMAL, VARIANCE, Surface
from gtm_core.pipelines.scan.odometry import ScanOdometry
from gtm_core.pipelines.scan.registration import register
from gtm_core.pipelines.scan.voxels import downsample
from gtm_core.scene.room import Room
from gtm_core.scene.street import T_BASE_LIDAR, Street, drive
from gtm_core.settings.groups import LidarParameters, RegistrationParameters

POSES = drive(70) @ T_BASE_LIDAR
DEFAULTS = RegistrationParameters()


def scans(poses, street=None, step=1):
    street = street or Street()
    return [
        Scan(stamp=i * SECOND // 10, points=street.scan(poses[i])[0])
        for i in range(0, len(poses), step)
    ]


def track(frames, **parameters):
    odometry = ScanOdometry(LidarParameters(**parameters))
    return [odometry.process(frame) for frame in frames]


def bare(*boxes):
    street = Street()
    street.boxes = np.array(boxes, float).reshape(-1, 11)
    return street


CORRIDOR = [[0, side, 1, 0, 500, 0.2, 3, 0, 1, 1, 1] for side in (-1.7, 1.7)]


def test_downsampling_neighbours_and_planes_agree_with_scipy():
    points = np.random.default_rng(0).normal(size=(3000, 3)) * (2, 2, 0.1)
    _, cells = np.unique(np.floor(points / 0.3), axis=0, return_inverse=True)
    means = [np.bincount(cells.ravel(), column) / np.bincount(cells.ravel()) for column in points.T]
    assert np.allclose(
        np.sort(downsample(points, 0.3), axis=0), np.sort(np.transpose(means), axis=0)
    )
    surface = Surface(points, 0.2)
    tree, queries = cKDTree(surface.points), points[:500] + 0.2
    nearest = tree.query(queries, distance_upper_bound=0.3)[1]
    assert np.array_equal(surface.nearest(queries, 0.3), np.where(nearest < 3000, nearest, -1))
    centre = tree.query([0, 0, 0])[1]
    values, vectors = np.linalg.eigh(
        np.cov(surface.points[tree.query_ball_point(surface.points[centre], 0.4)].T, bias=True)
    )
    plane = surface.planes()[centre]
    assert (plane[VARIANCE], abs(plane[NORMAL] @ vectors[:, 0])) == pytest.approx((values[0], 1))


@pytest.fixture(scope="module")
def pair():
    target, source = (scan.points for scan in scans(POSES[[36, 48]]))
    return source, target, relative(POSES[[36, 48]])[1]


@pytest.mark.parametrize(
    ("scale", "offset"), [(1, 0), (0.08, 0), (1, 5e6)], ids=["street", "room", "map"]
)
def test_registers_any_turn_size_and_place(pair, scale, offset):
    source, target, truth = pair
    moved = transform(Rotation.random(random_state=1).as_matrix(), (offset, -offset, 0))
    result = register(apply(moved, scale * source), scale * target + offset, DEFAULTS)
    found = transform(None, [-offset] * 3) @ result.T_target_source @ moved
    assert_close(found, transform(truth[:3, :3], scale * truth[:3, 3]), 0.02 * scale, 0.05)
    assert result.reliable
    assert result.certificate.certified
    assert 0.4 < result.overlap < 1
    assert 0.4 < result.voxel / scale < 1.2


def test_the_papers_front_end(data):
    pytest.importorskip("open3d")
    source, target = (read_points(data / f"scan_pairs/kitti00_{i:06d}.bin") for i in (4413, 0))
    result = register(source, target, RegistrationParameters(front_end="fpfh"))
    assert_close(
        result.T_target_source, register(source, target, DEFAULTS).T_target_source, 0.05, 0.1
    )
    assert result.reliable


@pytest.mark.parametrize("seed", [1, *map(slow, range(2, 9))])
def test_unrelated_streets_are_not_reliable(pair, seed):
    result = register(Street(seed=seed).scan(POSES[40])[0], pair[1], DEFAULTS)
    assert not result.reliable
    assert np.linalg.eigvalsh(result.covariance[:3, :3]).max() > 1


@pytest.mark.parametrize(("seed", "first"), [slow(1, 14), (39, 2)])
def test_streets_that_share_a_corner_by_chance_are_told_apart(seed, first):
    clouds = [*islice(blind_scans("unrelated", np.random.default_rng(seed)), first, first + 2)]
    assert not register(*clouds[::-1], DEFAULTS).reliable
    frames = [Scan(stamp=index * SECOND // 10, points=each) for index, each in enumerate(clouds)]
    assert track(frames)[1].report.state == State.LOST


@pytest.mark.parametrize("boxes", [[], CORRIDOR], ids=["field", "corridor"])
def test_an_open_direction_is_never_trusted(boxes):
    frames = scans(
        [transform(None, (0.5 * x, 0, 0.6 if boxes else 1.8)) for x in range(3)], bare(*boxes)
    )
    result = register(frames[2].points, frames[0].points, DEFAULTS)
    assert not result.reliable
    assert result.covariance[0, 0] > 1
    for estimate in track(frames)[1:]:
        assert (estimate.report.state == State.LOST) == (not boxes)
        if not boxes:
            continue
        assert estimate.report.degraded
        assert (
            estimate.motion.step_covariance[0, 0] > 1 > 1e3 * estimate.motion.step_covariance[2, 2]
        )


@pytest.mark.parametrize(
    "points", [np.ones((500, 3)), np.outer(np.arange(500) / 20, (1, 2, 3))], ids=["dot", "line"]
)
def test_shapeless_clouds_are_not_reliable(points):
    assert not register(points, points, DEFAULTS).reliable
    assert (
        track([Scan(stamp=stamp, points=points) for stamp in (0, SECOND)])[1].report.state
        == State.LOST
    )


def test_a_tiny_cloud_is_refused(pair):
    with pytest.raises(InputError, match="source cloud has only 5"):
        register(pair[0][:5], pair[1], DEFAULTS)


@pytest.mark.slow
def test_real_pairs_with_turned_sources(data):
    random, folder = np.random.default_rng(0), data / "scan_pairs"
    for line in (folder / "pairs.txt").read_text().splitlines()[1:]:
        source, target, *numbers = line.split()
        turn = transform(Rotation.random(random_state=random).as_matrix())
        result = register(
            apply(turn, read_points(folder / source)), read_points(folder / target), DEFAULTS
        )
        assert_close(
            result.T_target_source @ turn, np.reshape(numbers, (3, 4)).astype(float), 0.3, 1
        )
        assert result.reliable, source
    assert not register(
        read_points(folder / "kitti00_000000.bin"),
        read_points(folder / "kitti01_000040.bin"),
        DEFAULTS,
    ).reliable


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
    tipped = exp(np.array([0, 0, 0, 0.3, 0.6, 0]))
    frames = [
        replace(
            each, points=apply(inverse(tipped), each.points), T_base_sensor=T_BASE_LIDAR @ tipped
        )
        for each in curve[:9:4]
    ]
    last = track(frames)[-1]
    assert_close(tipped @ last.pose @ inverse(tipped), relative(POSES[34:50])[8], 0.03, 0.1)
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
    straight, skewed = (
        log(inverse(track(frames, deskew=on)[-1].pose) @ relative(poses)[7]) for on in (True, False)
    )
    assert np.linalg.norm(straight[:3]) < min(0.02, np.linalg.norm(skewed[:3]) / 2)


def test_standing_still_gives_no_twist():
    estimates = track(scans(POSES[[0] * 4]))
    assert [each.report.state for each in estimates[1:]] == [State.STATIONARY] * 3
    assert not estimates[-1].motion.twist.any()


@pytest.mark.parametrize("search", [slow("always"), "on_demand"])
@pytest.mark.parametrize("kind", KINDS)
def test_blind_scans_are_lost_and_the_way_is_found_again(curve, kind, search):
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


def test_wheels_give_the_way_along_a_corridor():
    ways = np.cumsum([0, 0.1, 0.1, 0.3, 0.3, 0.0, -0.2, 0.1, 0.3])
    poses, mount = [transform(None, (x, 0, 0)) for x in ways], transform(None, (0, 0, 0.6))
    frames = [replace(each, T_base_sensor=mount) for each in scans(poses @ mount, bare(*CORRIDOR))]
    estimates = track(with_wheels(frames, poses))
    assert np.allclose([each.pose[0, 3] for each in estimates], 1.02 * ways, atol=0.02)
    assert estimates[-1].report.degraded
    assert 0.005 < np.sqrt(estimates[-1].motion.step_covariance[0, 0]) < 0.1


def test_slipping_wheels_do_not_drag_the_scans_along(curve):
    frames = [replace(each, T_base_sensor=T_BASE_LIDAR) for each in curve[:6]]
    estimates = track(with_wheels(frames, drive(70)[34:40], radius=2.5), search="on_demand")
    assert_close(estimates[-1].pose, relative(POSES[34:50])[5], 0.02, 0.05)


def test_a_gyro_straightens_sweeps_when_the_turn_changes():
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


def flat_scan(index, ranges, angles):
    points = (ranges * np.array([np.cos(angles), np.sin(angles), 0 * angles])).T
    return Scan(stamp=index * SECOND // 10, points=points[ranges < 10])


def test_wheels_carry_a_2d_laser_along_a_corridor():
    angles, random = np.linspace(-3, 3, 400), np.random.default_rng(0)
    frames = [
        flat_scan(i, 1 / abs(np.sin(angles)) + random.normal(0, 0.01, 400), angles)
        for i in range(12)
    ]
    poses = [transform(None, (0.08 * index, 0, 0)) for index in range(12)]
    alone, rolled = track(frames)[-1], track(with_wheels(frames, poses))[-1]
    assert (alone.report.degraded, alone.motion.step_covariance[0, 0] > 1) == (True, True)
    assert_close(rolled.pose, transform(None, (0.88 * 1.02, 0, 0)), 0.02, 0.3)


@pytest.mark.parametrize("reach", [1.0, 3.0, 8.0])
def test_spray_on_a_2d_laser_is_lost(reach):
    angles, random, room = np.linspace(-3, 3, 400), np.random.default_rng(0), Room()
    ranges = [room.ranges(transform(None, (0.1 * i, 0, 0.2)), angles) for i in range(12)]
    ranges[3:10] = random.uniform(0.3, reach, (7, 400))
    estimates = track([flat_scan(index, each, angles) for index, each in enumerate(ranges)])
    assert [each.report.state for each in estimates[3:]] == [State.LOST] * 7 + [State.TRACKING] * 2
    assert_close(estimates[-1].pose, transform(None, (1.1, 0, 0)), 0.02, 0.3)
