"""The record of how well the wheels and the gyro agree with the main sensor."""

import numpy as np
import pytest

from gtm_core.geometry import planar_transform
from gtm_core.pipelines.frames import SECOND, Frame, Reading
from gtm_core.pipelines.motion.monitor import SensorNames, SourceMonitor
from gtm_core.pipelines.motion.odometry_delta import OdometryDelta

CURVE = np.array([0.5, 0, 0.6])
SURE = np.eye(6) * 1e-5


@pytest.fixture
def monitor():
    return SourceMonitor(SensorNames("laser", "the scan is mirrored", ""))


def drive(monitor, seconds, wheels=CURVE, gyro=CURVE[2], sensor=CURVE, hertz=10, covariance=SURE):
    """Each source's speeds ahead, to the left and about the vertical."""
    wheels, gyro, sensor = (
        planar_transform(*np.divide(each, hertz)) for each in (wheels, (0, 0, gyro), sensor)
    )
    for _ in range(round(seconds * hertz)):
        monitor.update(OdometryDelta(1 / hertz, wheels, gyro), np.eye(4), sensor, covariance, True)


@pytest.mark.parametrize("hertz", [2, 10, 40])
@pytest.mark.parametrize(
    ("speeds", "role", "cause"),
    [
        ({"wheels": (0, 0.5, 0.6)}, "wheel_odom", "differ by 90 degrees in direction"),
        ({"wheels": (0.125, 0, 0.6)}, "wheel_odom", "measures 4 times the distance"),
        ({"wheels": (1.0, 0, 0.6)}, "wheel_odom", "measures 0.5 times the distance"),
        ({"wheels": (0, 0, 0)}, "wheel_odom", "the wheels stand"),
        ({"wheels": (0.5, 0, -0.6)}, "wheel_odom", "left and right are swapped"),
        ({"sensor": (0, 0, 0), "gyro": 0}, "wheel_odom", "the robot is stuck"),
        ({"gyro": 0}, "imu", "the gyro turns 0 times as far"),
        ({"gyro": -0.6}, "imu", "check the IMU's mount"),
    ],
)
def test_a_lasting_disagreement_is_named_once(monitor, caplog, speeds, role, cause, hertz):
    drive(monitor, 10, hertz=hertz, **speeds)
    assert list(monitor.faults) == [role]
    assert cause in monitor.faults[role]
    assert len(caplog.records) == 1


def test_ordinary_errors_are_no_fault(monitor):
    drive(monitor, 60, wheels=CURVE * (1.1, 1, 1.25), gyro=0.63)
    drive(monitor, 60, wheels=(0, 0, 0), gyro=0.03, sensor=(0, 0, 0))
    assert (monitor.faults, monitor.doubt) == ({}, "")


def test_a_brief_slip_is_a_doubt_that_passes(monitor, caplog):
    drive(monitor, 5)
    drive(monitor, 1, sensor=(0, 0, 0.6))
    assert (monitor.faults, "slip" in monitor.doubt) == ({}, True)
    drive(monitor, 2)
    assert (monitor.faults, monitor.doubt, caplog.text) == ({}, "", "")


def test_only_agreement_restores_trust(monitor):
    frame = Frame(stamp=SECOND, wheels=Reading(np.eye(4)), gyro=Reading(np.eye(4)))
    drive(monitor, 3, wheels=(-0.5, 0, 0.6))
    drive(monitor, 60, covariance=np.eye(6))
    drive(monitor, 60, wheels=(0, 0, 0), gyro=0, sensor=(0, 0, 0))
    trusted = monitor.trusted(frame, None)
    assert (trusted.wheels, trusted.gyro) == (None, frame.gyro)
    drive(monitor, 4)
    assert monitor.trusted(frame, None) is frame
