from itertools import islice

import numpy as np
import pytest
from blinding import blind_scans
from helpers import assert_close, before_release, relative
from scans import CORRIDOR, POSES, bare, scans, track
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from gtm_core.errors import InputError
from gtm_core.geometry import apply, transform
from gtm_core.io.formats.clouds import read_points
from gtm_core.pipelines.frames import SECOND, Scan
from gtm_core.pipelines.pipeline import State
from gtm_core.pipelines.scan.cloud.surface import NORMAL, VARIANCE, Surface
from gtm_core.pipelines.scan.registration import register
from gtm_core.pipelines.scan.voxels import downsample
from gtm_core.scene.street import Street
from gtm_core.settings.groups import RegistrationParameters

DEFAULTS = RegistrationParameters()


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
def test_registers_any_rotation_scale_and_offset(pair, scale, offset):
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


@pytest.mark.parametrize("seed", [1, *map(before_release, range(2, 9))])
def test_unrelated_streets_are_not_reliable(pair, seed):
    result = register(Street(seed=seed).scan(POSES[40])[0], pair[1], DEFAULTS)
    assert not result.reliable
    assert np.linalg.eigvalsh(result.covariance[:3, :3]).max() > 1


@pytest.mark.parametrize(("seed", "first"), [before_release(1, 14), (39, 2)])
def test_streets_that_share_a_corner_by_chance_are_told_apart(seed, first):
    clouds = [*islice(blind_scans("unrelated", np.random.default_rng(seed)), first, first + 2)]
    assert not register(*clouds[::-1], DEFAULTS).reliable
    frames = [Scan(stamp=index * SECOND // 10, points=each) for index, each in enumerate(clouds)]
    assert track(frames)[1].report.state == State.LOST


@pytest.mark.parametrize("boxes", [[], CORRIDOR], ids=["field", "corridor"])
def test_a_degenerate_direction_is_never_trusted(boxes):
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


def test_real_pairs_with_rotated_sources(data):
    random, folder = np.random.default_rng(0), data / "scan_pairs"
    for line in (folder / "pairs.txt").read_text().splitlines()[1:]:
        source, target, *numbers = line.split()
        rotation = transform(Rotation.random(random_state=random).as_matrix())
        result = register(
            apply(rotation, read_points(folder / source)), read_points(folder / target), DEFAULTS
        )
        assert_close(
            result.T_target_source @ rotation, np.reshape(numbers, (3, 4)).astype(float), 0.3, 1
        )
        assert result.reliable, source
    assert not register(
        read_points(folder / "kitti00_000000.bin"),
        read_points(folder / "kitti01_000040.bin"),
        DEFAULTS,
    ).reliable
