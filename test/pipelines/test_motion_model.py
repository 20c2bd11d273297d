"""Wheels, a gyro, and the limits of a vehicle, with no camera or scanner."""

import numpy as np
import pytest
from helpers import assert_close

from gtm_core.geometry import exp, inverse, rotation_from_vector, transform
from gtm_core.pipelines.motion.calibration import GYRO_BIAS, WHEEL_RADIUS, Calibration
from gtm_core.pipelines.motion.model import MotionModel
from gtm_core.pipelines.motion.odometry_delta import OdometryDelta, gyro_factor, wheel_factor
from gtm_core.pipelines.motion.vehicle import is_feasible, planar_motion_factor

TWIST, EXACT = np.array([0.5, 0, 0, 0, 0, 0.3]), np.eye(6) * 1e-10


def calibrated(factor, motion):
    calibration = Calibration.unknown()
    for _ in range(50):
        calibration = factor.calibrate(calibration, motion, EXACT)
    return calibration


def test_a_gyro_learns_its_bias_at_rest_and_then_reckons_without_it():
    bias = np.array([0, 0, 0, 0.004, -0.01, 0.02])
    calibration = calibrated(gyro_factor(exp(bias), 1.0), np.eye(4))
    assert np.allclose(calibration.mean[GYRO_BIAS], bias[3:], atol=1e-4)
    delta = OdometryDelta(1.0, gyro=exp(TWIST + bias))
    step = MotionModel(np.eye(4), calibration).predict(delta, TWIST / 2)
    assert_close(transform(step[:3, :3]), transform(exp(TWIST)[:3, :3]), 1e-9, 0.1)


def test_wheels_learn_their_radius_but_nothing_from_slip():
    worn = wheel_factor(exp(TWIST * (1.05, 1, 1, 1, 1, 1)), 1.0)
    assert calibrated(worn, exp(TWIST)).mean[WHEEL_RADIUS] == pytest.approx(-0.048, abs=0.003)
    spinning = wheel_factor(exp(TWIST * (3, 1, 1, 1, 1, 1)), 1.0)
    assert not calibrated(spinning, exp(TWIST)).mean.any()


def test_a_factor_has_the_same_residuals_at_a_sensor_and_for_the_step_back():
    mount = transform(rotation_from_vector((1, -2, 0.5)), (0.3, 0.1, 0.6))
    factor, mean = wheel_factor(exp(TWIST), 1.0), Calibration.unknown().mean
    step = exp(TWIST + (0.01, -0.02, 0, 0, 0, 0.03))
    expected = factor.residuals(step, mean)
    assert np.abs(expected).min() > 0.1
    at_sensor = factor.for_sensor(mount).residuals(inverse(mount) @ step @ mount, mean)
    assert np.allclose(at_sensor, expected)
    assert np.allclose(factor.reversed().residuals(inverse(step), mean), expected)


def test_sideways_motion_costs_nothing_and_climbing_much():
    mean = Calibration.unknown().mean
    sideways, upwards = transform(None, (0, 0.1, 0)), transform(None, (0.1, 0, 0.02))
    assert np.allclose(planar_motion_factor(sideways, 0.3).residuals(sideways, mean), 0)
    assert np.linalg.norm(planar_motion_factor(upwards, 0.3).residuals(upwards, mean)) > 10


@pytest.mark.parametrize(
    ("step", "earlier_speed", "possible"),
    [
        ((4, 0, 0, 0, 0, 0.02), None, True),
        ((4, 0, 0, 0, 0, 0.02), 39, True),
        ((0, 0.1, 0, 0.03, 0.05, 0.4), 0, True),
        ((4, 0, 0, 0, 0, 0), 0.5, False),
        ((40, 0, 0, 0, 0, 0), None, False),
        ((0.05, 0, 0, 0, 0, 3), 0.5, False),
        ((0.05, 0, 0, 3, 0, 0), 0.5, False),
    ],
)
def test_what_a_vehicle_can_do_in_a_tenth_of_a_second(step, earlier_speed, possible):
    assert is_feasible(exp(np.array(step, float)), 0.1, earlier_speed) == possible
