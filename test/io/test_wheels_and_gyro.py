"""From Odometry and Imu messages to the base's motion between two frames."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from gtm_core.errors import InputError
from gtm_core.geometry import exp, rotation_from_vector, transform
from gtm_core.io import messages
from gtm_core.io.sensors.scan_input import ScanInput
from gtm_core.pipelines.frames import SECOND, Frame
from gtm_core.pipelines.motion.odometry_delta import OdometryDelta
from gtm_core.runtime.log import reset_throttling
from gtm_core.settings.groups import MountParameters

TWIST = np.array([0.5, 0.1, 0, 0, 0, 0.4])
T_BASE_CHILD = transform(rotation_from_vector((2.0, 0.3, -1.0)), (0.2, -0.1, 0.3))


def header(seconds, frame):
    return messages.header(round(seconds * SECOND), frame)


def wheels(times, child="base_link", mount=None):
    poses = [exp(TWIST * time) @ (np.eye(4) if mount is None else mount) for time in times]
    return [
        ("wheel_odom", messages.odometry_message(header(time, "odom"), child, pose))
        for time, pose in zip(times, poses, strict=True)
    ]


def gyro(times, rate=TWIST[3:] @ T_BASE_CHILD[:3, :3]):
    return [("imu", messages.gyro_message(header(time, "imu"), rate)) for time in times]


def static_tf(child):
    return [("/tf_static", messages.tf_message(0, {("base_link", child): T_BASE_CHILD}))]


def stamped(time):
    return messages.make("geometry_msgs/msg/PointStamped", header=header(time, ""), point=0)


def delta_after(*batches, times=(0.105, 0.705), sensor=None, **parameters):
    """The odometry delta between two frames. Each batch of messages arrives before one."""
    sensor, frames = sensor or ScanInput(MountParameters(**parameters)), []
    for batch, time in zip([*batches, [], []], times, strict=False):
        for role, message in batch:
            sensor.accept(role, message)
        (capture,) = sensor.accept("points", stamped(time))
        frames.append(Frame(stamp=capture.stamp, wheels=capture.wheels, gyro=capture.gyro))
    return OdometryDelta.between(*frames)


TIMES = np.arange(0, 1, 0.02)
TRUTH = exp(0.6 * TWIST)


@pytest.mark.parametrize(
    "sent",
    [
        wheels(TIMES),
        wheels(TIMES[:33]),
        wheels([0, 0.5, 1]),
        wheels([0, 0.2, 0.4, 0.39, 0.4, 0.8]),
        wheels(TIMES, "a_frame_on_no_tree"),
        static_tf("axle") + wheels(TIMES, "axle", T_BASE_CHILD),
    ],
    ids=["plain", "late", "slow", "out of order", "unknown child", "another child"],
)
def test_wheels_give_the_motion_of_the_base(sent):
    assert np.allclose(delta_after(sent).wheels, TRUTH)


def test_wheels_that_timed_out_give_no_motion():
    assert delta_after(wheels(TIMES[:15])).wheels is None


def test_gyro_rates_are_rotated_into_the_base_frame():
    assert np.allclose(delta_after(static_tf("imu") + gyro(TIMES)).gyro[:3, :3], TRUTH[:3, :3])
    upside_down = delta_after(gyro(TIMES, -TWIST[3:]), imu_mount="0 0 0 180deg 0 0")
    assert np.allclose(upside_down.gyro[:3, :3], TRUTH[:3, :3])


def test_a_gyro_with_no_mount_is_not_used(caplog):
    assert delta_after(gyro(TIMES)).gyro is None
    assert "imu_mount" in caplog.text


def test_the_gyro_is_not_integrated_across_a_gap():
    assert delta_after(static_tf("imu") + gyro(TIMES[:10]), gyro(TIMES[30:])).gyro is None


def test_an_imu_without_usable_rates_is_refused():
    with pytest.raises(InputError, match="check the unit"):
        delta_after(gyro([0], np.array([0, 0, 45.0])))
    absent = replace(gyro([0])[0][1], angular_velocity_covariance=-np.eye(9)[0])
    with pytest.raises(InputError, match="no angular velocity"):
        delta_after([("imu", absent)])


def test_a_reset_of_the_wheel_odometry_is_no_motion():
    before_reset = [
        ("wheel_odom", messages.odometry_message(header(t, "odom"), "", exp(9 * TWIST)))
        for t in TIMES[:10]
    ]
    assert delta_after(before_reset, wheels(TIMES[10:])).wheels is None


def with_twist(sent, twists):
    for (_, odometry), twist in zip(sent, np.broadcast_to(twists, (len(sent), 6)), strict=True):
        vector = odometry.twist.twist.linear
        odometry.twist.twist.linear = replace(vector, x=twist[0], y=twist[1], z=twist[2])
        odometry.twist.twist.angular = replace(vector, x=twist[3], y=twist[4], z=twist[5])
    return sent


def parked(times, pose=T_BASE_CHILD):
    return [("wheel_odom", messages.odometry_message(header(t, "odom"), "", pose)) for t in times]


@pytest.mark.parametrize("twist", [TWIST, -TWIST, TWIST * (0, 0, 0, 0, 0, 1), np.eye(6)[0] * 0.03])
def test_a_twist_is_integrated_if_the_pose_never_moves(caplog, twist):
    reset_throttling()
    sent = with_twist(parked(np.arange(0, 3, 0.02)), twist)
    assert np.allclose(delta_after(sent, times=(2.105, 2.705)).wheels, exp(0.6 * twist))
    assert caplog.text.count("integrating the twist") == 1


def test_a_twist_is_integrated_if_the_pose_is_all_zeros():
    sensor = ScanInput(MountParameters())
    for role, odometry in with_twist(parked(TIMES, np.eye(4)), TWIST):
        odometry.pose.pose.orientation.w = 0.0
        with suppress(InputError):
            sensor.accept(role, odometry)
    assert np.allclose(delta_after(sensor=sensor).wheels, TRUTH)


@pytest.mark.parametrize(("hertz", "std"), [(5, 0.03), (10, 0.1), (50, 0.01), (50, 0.1)])
def test_a_parked_robot_with_a_noisy_twist_stands(caplog, hertz, std):
    reset_throttling()
    times = np.arange(0, 120, 1 / hertz)
    noise = np.random.default_rng(0).normal(0.005, std, (len(times), 6))
    delta = delta_after(with_twist(parked(times), noise), times=(100, 119))
    assert (np.allclose(delta.wheels, np.eye(4)), caplog.text) == (True, "")


def test_a_pose_that_moves_at_last_is_believed_over_the_twist():
    sent = with_twist(parked(TIMES + 9, np.eye(4)) + wheels(TIMES + 10), 2 * TWIST)
    assert np.allclose(delta_after(sent, times=(10.105, 10.705)).wheels, TRUTH)


def faults_after(make, offset_at, expected=()):
    """Feeds 4 s of an input at 50 Hz and of frames at 10 Hz. An offset of None drops a message."""
    sensor = ScanInput(MountParameters(imu_mount="0 0 0 0 0 0"))
    sensor.expect(expected)
    for tick in range(200):
        if (offset := offset_at(tick / 50)) is not None:
            sensor.accept(*make([5000 + tick / 50 + offset])[0])
        if tick % 5 == 0:
            (capture,) = sensor.accept("points", stamped(5000 + tick / 50))
    return capture.faults


@pytest.mark.parametrize("offset", [-4000, -0.5, 2, 37, 1e9])
@pytest.mark.parametrize(("role", "make"), [("wheel_odom", parked), ("imu", gyro)])
def test_another_clock_is_named_with_its_offset(caplog, role, make, offset):
    cause = f"the stamps of {role} are {abs(offset):.1f} s"
    assert faults_after(make, lambda _: offset)[role].startswith(cause)
    assert caplog.text.count(cause) == 1


@pytest.mark.parametrize(
    ("until", "fault"), [(0, "imu was asked for, but never arrives"), (0.5, "imu has stopped")]
)
def test_a_silent_input_is_a_fault_if_it_was_asked_for(caplog, until, fault):
    assert faults_after(gyro, lambda t: 0 if t < until else None) == {}
    assert fault in faults_after(gyro, lambda t: 0 if t < until else None, ["imu"])["imu"]
    assert caplog.text.count(fault) == 1


@pytest.mark.parametrize(
    "offset_at",
    [lambda _: -0.2, lambda _: 0.8, lambda t: 0 if t < 1 else None, lambda t: -(1 < t < 1.5)],
    ids=["late input", "late frames", "input stops", "brief backlog"],
)
def test_latency_is_not_another_clock(caplog, offset_at):
    assert (faults_after(parked, offset_at), caplog.text) == ({}, "")


def test_a_clock_that_is_set_right_has_no_offset(caplog):
    assert faults_after(parked, lambda t: -900 * (t < 3)) == {}
    assert "900.0 s behind" in caplog.text
