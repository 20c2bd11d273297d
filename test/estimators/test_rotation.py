import numpy as np
import pytest
from helpers import degrees_between

from gtm_core import InputError, estimate_rotation_and_focal
from gtm_core.geometry import rotation_from_vector
from gtm_core.scene.simulations import rotation_matches


def pan_and_roll(pan, roll):
    panned = rotation_from_vector(np.radians((pan / 5, pan, 0)))
    return rotation_from_vector(np.radians((0, 0, roll))) @ panned


@pytest.mark.parametrize("seed", range(6))
def test_the_papers_simulation(seed):
    source, target, rotation, focal = rotation_matches(np.random.default_rng(seed), 200, 0.9)
    result = estimate_rotation_and_focal(source, target, threshold=2)
    assert (result.certificate.certified, result.reliable, result.focal_observable) == (True,) * 3
    assert degrees_between(result.rotation, rotation) < 0.5
    assert result.focal == pytest.approx(focal, rel=0.02)
    assert result.inliers[180:].all()


@pytest.mark.parametrize(
    ("focal", "pan", "roll"), [(623, 95, 10), (623, 20, 180), (1500, 30, -135), (12_000, 5, 90)]
)
def test_any_roll_from_a_120_degree_lens_to_a_telephoto(focal, pan, roll):
    source, target, rotation, _ = rotation_matches(
        np.random.default_rng(0), 200, 0.5, focal, pan_and_roll(pan, roll)
    )
    result = estimate_rotation_and_focal(source, target)
    assert result.focal == pytest.approx(focal, rel=0.03)
    assert degrees_between(result.rotation, rotation) < 0.2


def test_a_known_focal_length_shrinks_the_search():
    source, target, rotation, focal = rotation_matches(np.random.default_rng(1), 200, 0.8)
    free, known = (
        estimate_rotation_and_focal(source, target, focal=each) for each in (None, focal)
    )
    assert known.focal == focal
    assert degrees_between(known.rotation, rotation) < 0.05
    assert 2 * known.certificate.nodes < free.certificate.nodes


@pytest.mark.parametrize("known", [False, True])
def test_the_papers_method(known):
    source, target, rotation, focal = rotation_matches(
        np.random.default_rng(2), 40, 0.3, 900, pan_and_roll(25, 40)
    )
    result = estimate_rotation_and_focal(
        source, target, method="direct", focal=focal if known else None
    )
    assert not result.certificate.certified
    assert degrees_between(result.rotation, rotation) < 0.2


@pytest.mark.parametrize(
    ("focal", "pan", "roll"), [(800, 0, 0), (800, 0, 50), (800, 0.003, 0), (3e5, 0.1, 0)]
)
def test_an_unobservable_focal_length_is_nan(focal, pan, roll):
    source, target, rotation, _ = rotation_matches(
        np.random.default_rng(3), 200, 0.3, focal, pan_and_roll(pan, roll)
    )
    result = estimate_rotation_and_focal(source, target)
    assert not result.focal_observable
    assert np.isnan(result.focal)
    assert result.certificate.certified
    assert result.certificate.nodes < 100_000
    assert result.inliers[60:].all()
    assert pan > 0.01 or degrees_between(result.rotation, rotation) < 0.02


POINTS = np.random.default_rng(4).uniform(-500, 500, (40, 2))


@pytest.mark.parametrize(
    "matches",
    [
        (POINTS, POINTS[::-1]),
        (0 * POINTS, 0 * POINTS),
        (POINTS, 0 * POINTS + 7),
        (POINTS[:2], POINTS[2:4]),
    ],
)
def test_degenerate_input_is_not_reliable(matches):
    result = estimate_rotation_and_focal(*matches)
    assert np.isfinite(result.rotation).all()
    assert not result.reliable


def test_bad_input():
    with pytest.raises(InputError, match="focal"):
        estimate_rotation_and_focal(POINTS, POINTS, focal=-1)
