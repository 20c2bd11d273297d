"""From Odometry and Imu messages to the base's motion between two frames."""

from dataclasses import replace

import numpy as np
import pytest

from gtm_core.errors import InputError
from gtm_core.geometry import exp, rotation_from_vector, transform
from gtm_core.io import messages
from gtm_core.io.sensors.inputs import ScanInput
from gtm_core.pipelines.frames import SECOND, Frame
from gtm_core.pipelines.motion.odometry_delta import OdometryDelta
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


def delta_after(*batches, times=(0.105, 0.705), **parameters):
    """The odometry delta between two frames. Each batch of messages arrives before one."""
    sensor, frames = ScanInput(MountParameters(**parameters)), []
    for batch, time in zip([*batches, []], times, strict=False):
        for role, message in batch:
            sensor.accept(role, message)
        stamped = messages.make("geometry_msgs/msg/PointStamped", header=header(time, ""), point=0)
        (capture,) = sensor.accept("points", stamped)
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
