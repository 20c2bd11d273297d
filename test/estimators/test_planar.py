import dataclasses
import pickle

import numpy as np
import pytest
from helpers import degrees_between

from gtm_core import InputError, estimate_planar_motion
from gtm_core.geometry import rotation_from_vector
from gtm_core.scene.simulations import planar_matches


def heading_error(result, motion):
    cosine = result.translation @ motion[:3, 3] / np.linalg.norm(motion[:3, 3])
    return np.degrees(np.arccos(min(cosine, 1)))


@pytest.mark.parametrize("outliers", [0, 0.5, 0.9])
@pytest.mark.parametrize("threshold", [1e-3, 1e-2, 3e-2])
@pytest.mark.parametrize("refine", [True, False])
def test_finds_the_motion_and_its_sign(outliers, threshold, refine):
    for seed in range(4):
        source, target, motion = planar_matches(np.random.default_rng(seed), 1000, outliers)
        result = estimate_planar_motion(source, target, threshold=threshold, refine=refine)
        assert result.certificate.certified
        assert degrees_between(result.rotation, motion) < (0.5 if refine else 5)
        assert heading_error(result, motion) < (2 if refine else 10)
        assert np.linalg.norm(result.translation) == pytest.approx(1)
        if refine:
            assert result.reliable
            assert result.inliers[round(1000 * outliers) :].mean() > 0.85


def test_the_papers_method():
    source, target, motion = planar_matches(np.random.default_rng(0), 400, 0.6)
    result = estimate_planar_motion(source, target, threshold=0.01, method="direct")
    assert not result.certificate.certified
    assert heading_error(result, motion) < 1


def test_refinement_recovers_pitch_and_roll():
    source, target, motion = planar_matches(np.random.default_rng(1), 800, 0.4, noise=0.5)
    tilt = rotation_from_vector(np.radians([0.5, 0, -0.4]))
    rays = np.column_stack([target, np.ones(800)]) @ tilt.T
    result = estimate_planar_motion(source, rays[:, :2] / rays[:, 2:])
    assert degrees_between(result.rotation, tilt @ motion[:3, :3]) < 0.03


def test_non_finite_rows_are_ignored():
    source, target, _ = planar_matches(np.random.default_rng(2), 200, 0.3)
    clean = estimate_planar_motion(source, target)
    dirty = estimate_planar_motion([[np.nan, 0], [0, 0], *source], [[0, 0], [np.inf, 1], *target])
    assert np.array_equal(dirty.rotation, clean.rotation)
    assert np.array_equal(dirty.inliers, [False, False, *clean.inliers])


def test_reliable_is_a_plain_field_though_it_is_computed_late():
    source, target, _ = planar_matches(np.random.default_rng(2), 200, 0.3)
    results = [estimate_planar_motion(source, target) for _ in range(4)]
    source[:] = target[:] = results[0].rotation[:] = results[0].inliers[:] = 0
    assert results[0].reliable is True
    assert pickle.loads(pickle.dumps(results[1])).reliable is True
    assert dataclasses.asdict(results[2])["reliable"] is True
    assert repr(results[3]).endswith("reliable=True)")
    assert dataclasses.replace(results[0], reliable=False).reliable is False
    with pytest.raises(dataclasses.FrozenInstanceError):
        results[0].reliable = False


POINTS = np.random.default_rng(3).uniform(-0.5, 0.5, (500, 2))
DEGENERATE = {
    "no motion": (POINTS, POINTS),
    "only noise": (POINTS, POINTS + np.random.default_rng(4).normal(0, 3e-4, (500, 2))),
    "duplicates": (np.tile(POINTS[0], (500, 1)), np.tile(POINTS[1], (500, 1))),
    "zeros": (0 * POINTS, 0 * POINTS),
    "unrelated": (POINTS, POINTS[::-1]),
    "two matches": (POINTS[:2], POINTS[2:4]),
}


@pytest.mark.parametrize("name", DEGENERATE)
@pytest.mark.parametrize("method", ["certified", "direct"])
def test_degenerate_input_ends_soon_and_is_not_reliable(name, method):
    result = estimate_planar_motion(*DEGENERATE[name], method=method)
    assert result.certificate.nodes < (30_000 if method == "certified" else 70_000)
    assert result.certificate.certified == (method == "certified")
    assert np.isfinite([*result.rotation.ravel(), *result.translation]).all()
    assert not result.reliable


def test_a_turn_on_the_spot_gives_its_yaw():
    rotation = rotation_from_vector((0, 0.2, 0))
    rays = np.column_stack([POINTS, np.ones(500)]) @ rotation.T
    result = estimate_planar_motion(POINTS, rays[:, :2] / rays[:, 2:])
    assert degrees_between(result.rotation, rotation) < 0.01
    assert not result.reliable


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        (([], []), {}, "at least 2"),
        ((POINTS * np.nan, POINTS), {}, "finite"),
        ((POINTS, POINTS[1:]), {}, "must pair"),
        ((POINTS.T, POINTS.T), {}, "N x 2"),
        (("text", POINTS), {}, "numbers"),
        ((np.zeros((2_000_001, 2)),) * 2, {}, "limit"),
        ((POINTS, POINTS), {"threshold": 0}, "threshold"),
        ((POINTS, POINTS), {"threshold": np.nan}, "threshold"),
        ((POINTS, POINTS), {"method": "ransac"}, "method"),
        ((POINTS, POINTS), {"time_limit": -1}, "time_limit"),
    ],
)
def test_bad_input_names_its_cause(arguments, options, cause):
    with pytest.raises(InputError, match=cause):
        estimate_planar_motion(*arguments, **options)


def test_never_gives_the_twisted_pair():
    """Motion that is far from planar, as of a camera on an arm, can start in the wrong basin."""
    for seed in range(20):
        random = np.random.default_rng(seed)
        points = random.uniform((-2, -1.5, 3), (2, 1.5, 8), (300, 3))
        rotation = rotation_from_vector(random.normal(0, 0.15, 3))
        moved = points @ rotation.T + (0, 0.3, 0)
        result = estimate_planar_motion(points[:, :2] / points[:, 2:], moved[:, :2] / moved[:, 2:])
        assert degrees_between(result.rotation, rotation) < 45
