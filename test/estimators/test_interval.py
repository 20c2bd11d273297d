import numpy as np
import pytest
from expressions import expression

from gtm_core import Interval
from gtm_core.interval.operations import GRADIENT, REMAINDER, UNDEFINED, VALUE
from gtm_core.interval.ranges import broadcast_enclosure, enclosure, variables


@pytest.mark.parametrize("extreme", [False, True])
@pytest.mark.parametrize("batch", range(3))
def test_random_expressions_stay_within_their_enclosures(batch, extreme):
    for seed in range(500 * batch, 500 * (batch + 1)):
        random = np.random.default_rng(seed)
        function = expression(random, 30, 2, 1 + seed % 5, extreme)
        centre = random.uniform(-2, 2, 2)
        half = 10 ** random.uniform(-1, 0.7, 2) * 10.0 ** -random.choice([0, 1, 3, 12])
        result = function(*variables(centre, half))
        plain = function(*map(Interval, centre - half, centre + half))
        rows = broadcast_enclosure(enclosure(result), GRADIENT + 2, (30,))
        for t in random.choice([-1, 1, *random.uniform(-1, 1, 3)], (6, 2)):
            with np.errstate(all="ignore"):
                truth = function(*(centre + t * half))
            assert not (abs(truth - rows[VALUE] - t @ rows[GRADIENT:]) > rows[REMAINDER]).any(), (
                seed
            )
            assert not np.isfinite(truth[1:][rows[UNDEFINED, 1:] > 0]).any(), seed
            for interval in result, plain:
                assert not np.any((truth < interval.low) | (truth > interval.high)), seed


def test_a_derivative_that_underflows_is_not_taken_for_zero():
    result = np.log(np.exp(variables(np.array([606.0]), np.array([0.3]))[0]) ** -0.5)
    assert -303.2 < result.low <= -303.15 < -302.85 <= result.high < -302.8


def test_intervals_are_tight():
    for found, expected in (
        (Interval(1, 2) * Interval(-3, 4), (-6, 8)),
        (np.sin(Interval(1, 5)), (-1, 1)),
        (Interval(-1, 2) ** 2, (0, 4)),
        (1 / Interval(2, np.inf), (0, 0.5)),
    ):
        assert (found.low, found.high) == pytest.approx(expected)
    (x,) = variables(np.ones(1), np.array([0.1]))
    assert (x - x).high < 1e-12


def test_intervals_broadcast_like_arrays():
    result = Interval([1, 2, 3], 4) * np.array([[1], [-1]])
    assert np.allclose([result.low, result.high], [[[1, 2, 3], [-4] * 3], [[4] * 3, [-1, -2, -3]]])
