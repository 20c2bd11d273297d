"""LaserScan fields that contradict each other, and drivers' values for no return."""

from dataclasses import replace

import numpy as np
import pytest

from gtm_core.errors import InputError
from gtm_core.io import messages
from gtm_core.io.sensors.laser import NoReturnDetector, laser_points
from gtm_core.runtime.log import reset_throttling

ANGLES = np.radians(np.arange(-135, 136))
STEP = np.radians(1)


@pytest.fixture(autouse=True)
def fresh_log():
    reset_throttling()


def scan(ranges=None, **fields):
    ranges = np.full(len(ANGLES), 2.0) if ranges is None else ranges
    return replace(messages.laser_message(messages.header(0, ""), ranges, ANGLES, 0.1), **fields)


def corridor(end_m=np.inf):
    """The true ranges in a corridor 2 m wide, whose end lies ahead."""
    with np.errstate(divide="ignore"):
        to_end = np.where(np.cos(ANGLES) > 0, end_m / np.cos(ANGLES), np.inf)
        return np.minimum(1 / np.abs(np.sin(ANGLES)), to_end)


@pytest.mark.parametrize(
    "fields",
    [
        {"angle_max": ANGLES[-1] + STEP},
        {"angle_max": ANGLES[-1] - 2 * STEP},
        {"angle_increment": -STEP},
        {"angle_min": ANGLES[-1], "angle_max": ANGLES[0]},
        {"angle_min": np.pi, "angle_max": np.pi / 2},
        {"angle_min": 0.0, "angle_max": 0.0},
        {"angle_max": np.nan},
        {"scan_time": 0.0},
    ],
    ids=["too few", "too many", "sign", "swapped", "wrapped", "unset", "NaN", "no scan_time"],
)
def test_the_conventions_of_drivers_pass(caplog, fields):
    points, times = laser_points(scan(**fields))
    assert (len(points), len(times), caplog.text) == (len(ANGLES), len(ANGLES), "")


@pytest.mark.parametrize(
    "fields",
    [
        *({"angle_increment": STEP * factor} for factor in (0.5, 2 / 3, 0.97, 1.03, 4 / 3, -0.5)),
        {"angle_min": -135.0, "angle_max": 135.0},
        {"ranges": np.ones(136)},
    ],
)
def test_an_increment_against_the_limits_is_refused(fields):
    with pytest.raises(InputError, match=r"angle_increment.*angle_min and angle_max"):
        laser_points(scan(**fields))


@pytest.mark.parametrize("fields", [{"angle_increment": STEP * 1.015}, {"angle_max": 0.0}])
def test_a_small_contradiction_or_an_unset_limit_is_a_warning(caplog, fields):
    assert len(laser_points(scan(**fields))[0]) == len(ANGLES)
    assert "angle_min and angle_max" in caplog.text


def test_swapped_range_limits_are_refused():
    with pytest.raises(InputError, match="range_min 12 is not below range_max 1"):
        laser_points(scan(range_min=12.0, range_max=1.0))


def test_a_sweep_longer_than_scan_time_gives_no_beam_times(caplog):
    assert laser_points(scan(scan_time=0.05))[1] is None
    assert "time_increment" in caplog.text


@pytest.mark.parametrize(
    ("range_max", "value", "std"),
    [(5, 4.96, 0), (5, 4.96, 0.01), (5, 4.9, 0.03), (5, 5, 0.01), (3.5, 3.4, 0), (25, 24.9, 0.02)],
)
def test_no_return_just_under_range_max(range_max, value, std):
    random, detector, truth = np.random.default_rng(0), NoReturnDetector(), corridor()
    for _ in range(20):
        ranges = np.where(truth < range_max, truth, random.normal(value, std, len(truth)))
        found = np.linalg.norm(laser_points(scan(ranges, range_max=range_max), detector)[0], axis=1)
        assert np.isclose(found[:, None], truth, atol=1e-5, rtol=0).any(axis=1).all()
        assert len(found) >= np.count_nonzero(truth < 0.92 * range_max)


def test_a_constant_largest_range_is_no_return():
    points, _ = laser_points(scan(np.minimum(corridor(), 8.19)), NoReturnDetector())
    assert len(points) == np.count_nonzero(corridor() < 8.19)


def test_a_wall_just_under_range_max_is_kept():
    detector = NoReturnDetector()
    for end_m in np.arange(7, 4, -0.05):
        ranges = corridor(end_m)
        message = scan(np.where(ranges < 5, ranges, np.inf), range_max=5.0)
        assert np.array_equal(laser_points(message, detector)[0], laser_points(message)[0])
