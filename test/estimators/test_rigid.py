import subprocess
import sys

import numpy as np
import pytest
from helpers import assert_close

from gtm_core import InputError, estimate_rigid_transform
from gtm_core.geometry import apply, exp, transform
from gtm_core.scene.simulations import rigid_matches


def pose_of(result):
    return transform(result.rotation, result.translation)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"prune": False},
        {"method": "direct"},
        {"residual": "printed", "threshold": 0.8, "prune": False},
    ],
)
def test_every_variant_finds_the_pose(options):
    source, target, motion = rigid_matches(np.random.default_rng(0), 1000, 0.9)
    result = estimate_rigid_transform(source, target, **{"threshold": 0.1} | options)
    assert_close(pose_of(result), motion, 0.02, 0.1)
    assert result.reliable
    assert result.certificate.certified == ("method" not in options)
    assert result.searched.all() == ("prune" in options)
    assert result.inliers[900:].all()
    assert result.inliers[:900].sum() < 3


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_hardest_size(seed):
    source, target, motion = rigid_matches(np.random.default_rng(seed), 15_000, 0.997)
    result = estimate_rigid_transform(source, target, threshold=0.1)
    assert_close(pose_of(result), motion, 0.03, 0.2)
    assert result.reliable


@pytest.mark.parametrize("seed", range(3))
def test_indoor_matches_on_planes(seed):
    random = np.random.default_rng(seed)
    room = random.uniform(0, 1, (2, 5700, 3))
    planes = random.choice(3, 5700, p=[0.15, 0.25, 0.6])
    room[:, np.arange(5700), planes] = 0  # a wrong match stays on its own wall or floor
    source, target = room * (4, 3, 2.5)
    target[:228] = source[:228]
    motion = exp(random.normal(size=6))
    target = apply(motion, target) + random.normal(0, 0.02, target.shape)
    assert_close(pose_of(estimate_rigid_transform(source, target, threshold=0.1)), motion, 0.05, 1)


@pytest.mark.parametrize("method", ["certified", "direct"])
def test_the_gravity_aligned_search_takes_all_matches(method):
    count, share = (3000, 0.99) if method == "certified" else (60, 0.5)
    source, target, motion = rigid_matches(np.random.default_rng(0), count, share, level=True)
    tilt = exp(np.array([0, 0, 0, 0.005, -0.005, 0]))
    result = estimate_rigid_transform(
        source, apply(tilt, target), threshold=0.15, level=True, method=method
    )
    assert_close(pose_of(result), tilt @ motion, 0.03, 0.2)
    assert (result.reliable, result.searched.all()) == (True, True)
    assert result.certificate.certified == (method == "certified")


def test_a_larger_mirror_image_does_not_win():
    source, target, motion = rigid_matches(np.random.default_rng(1), 280, 0.85)
    target[:80] = source[:80] * (1, 1, -1)  # these keep all lengths and ranges, too
    assert_close(
        pose_of(estimate_rigid_transform(source, target, threshold=0.1)), motion, 0.03, 0.2
    )


def test_map_coordinates_lose_no_precision():
    source, target, motion = rigid_matches(np.random.default_rng(2), 500, 0.8, noise=0)
    far = np.array([5e5, 5e6, 100])
    result = estimate_rigid_transform(source + far, target - far, threshold=0.05)
    assert np.allclose(apply(pose_of(result), source + far) + far, apply(motion, source), atol=1e-5)


def test_100_000_matches_fit_in_a_gigabyte():
    program = (
        "import numpy, gtm_core; from gtm_core.scene.simulations import rigid_matches\n"
        "source, target, _ = rigid_matches(numpy.random.default_rng(0), 100_000, 0.99)\n"
        "assert gtm_core.estimate_rigid_transform(source, target, threshold=0.1).reliable\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    assert int(subprocess.check_output([sys.executable, "-c", program])) < 1 << 20


POINTS = np.random.default_rng(3).uniform(-10, 10, (400, 3))
LINE = POINTS[:, :1] * np.ones(3)
DEGENERATE = {
    "unrelated": (POINTS, POINTS[::-1]),
    "duplicates": (0 * POINTS + 1, 0 * POINTS + 2),
    "a line": (LINE, LINE + 1),
    "three matches": (POINTS[:3], POINTS[:3]),
    "two equal answers": (POINTS, POINTS + np.repeat([[0], [3]], 200, axis=0)),
}


@pytest.mark.parametrize("name", DEGENERATE)
@pytest.mark.parametrize("level", [False, True])
def test_degenerate_input_is_not_reliable(name, level):
    result = estimate_rigid_transform(*DEGENERATE[name], threshold=0.1, level=level, time_limit=1)
    assert np.isfinite(pose_of(result)).all()
    assert not result.reliable


def test_bad_input():
    with pytest.raises(InputError, match="at least 3"):
        estimate_rigid_transform(POINTS * np.nan, POINTS, threshold=1)
    with pytest.raises(InputError, match="residual"):
        estimate_rigid_transform(POINTS, POINTS, threshold=1, residual="other")
