"""`gtm lidar` with the faults of common laser and wheel drivers."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_close, poses_in
from lasers import ANGLES, MOUNT, POSES, TRUTH, laser_entries
from recordings import write_ros2

from gtm_core.geometry import inverse, log, rotation_from_vector, transform
from gtm_core.io import messages
from gtm_core.pipelines.frames import SECOND
from gtm_core.scene.room import TICKS_PER_S

WHEELS = "--wheel-odom-topic", "/odom"


@pytest.fixture
def run(gtm, tmp_path):
    """Returns the base's poses, and keeps the stderr in the attribute `errors`."""

    def run(entries, *words):
        bag = write_ros2(tmp_path / "bag", sorted(entries, key=lambda entry: entry[1]))
        status, _, run.errors = gtm("lidar", bag, "--out", tmp_path, "--pose-frame", "base", *words)
        assert status == 0, run.errors
        return poses_in(tmp_path)

    return run


def with_scan_fields(entries, **fields):
    return [entries[0], *((topic, time, replace(m, **fields)) for topic, time, m in entries[1:])]


def wheel_entries(twist_only=False, offset_s=0):
    entries = []
    for tick in range(0, len(POSES) - 1, TICKS_PER_S // 50):
        time, pose = tick * SECOND // TICKS_PER_S, np.eye(4) if twist_only else POSES[tick]
        header = messages.header(time + offset_s * SECOND, "odom")
        odometry = messages.odometry_message(header, "base_link", pose)
        speed, *_, rate = log(inverse(POSES[tick]) @ POSES[tick + 1]) * TICKS_PER_S
        twist = odometry.twist.twist
        twist.linear, twist.angular = replace(twist.linear, x=speed), replace(twist.angular, z=rate)
        entries.append(("/odom", time, odometry))
    return entries


@pytest.mark.parametrize("std", [0, 0.01])
def test_no_return_just_under_range_max(run, std):
    random = np.random.default_rng(0)
    entries = laser_entries(change=lambda r: np.where(r < 4, r, random.normal(3.96, std, len(r))))
    poses = run(with_scan_fields(entries, range_max=4.0))
    assert_close(poses[-2], TRUTH[-2], 0.05, 1)
    assert run.errors.count("taking that as no return") == 1


def test_an_increment_against_the_limits_is_refused(refused, tmp_path):
    entries = with_scan_fields(laser_entries(), angle_increment=np.radians(2 / 3))
    error = refused("lidar", write_ros2(tmp_path / "bag", entries), "--out", tmp_path)
    assert all(field in error for field in ("angle_increment", "angle_min", "angle_max"))


def test_wheels_with_only_a_twist_carry_a_blind_laser(run):
    entries = laser_entries()
    for _, _, scan in entries[8:]:
        scan.ranges[:] = 0
    poses = run(entries + wheel_entries(twist_only=True), *WHEELS)
    assert_close(poses[-1], TRUTH[-1], 0.05, 1)
    assert run.errors.count("integrating the twist") == 1


def test_wheels_on_another_clock(run):
    poses = run(laser_entries() + wheel_entries(offset_s=2000), *WHEELS)
    assert_close(poses[-2], TRUTH[-2], 0.04, 0.8)
    assert run.errors.count("warning: the stamps of wheel_odom are 2000.0 s ahead of those of") == 1
    assert "of the poses are degraded" in run.errors


@pytest.mark.parametrize("delay", [0, SECOND // 30], ids=["one stamp", "two stamps"])
def test_two_lasers_on_one_topic_are_merged(run, delay):
    """The front one alone has too narrow a view."""
    mount = MOUNT @ transform(rotation_from_vector((0, np.pi, 0)), (-0.4, 0, 0.05))
    rear = [
        ("/scan", time + delay, replace(scan, header=messages.header(time + delay, "rear")))
        for _, time, scan in laser_entries(mount, ANGLES[45:315], delay=delay)[1:]
    ]
    mounts = "/tf_static", 0, messages.tf_message(0, {("base_link", "rear"): mount})
    poses = run([mounts, *laser_entries(angles=ANGLES[165:195]), *rear, *wheel_entries()], *WHEELS)
    assert_close(poses[-1], TRUTH[-1], 0.05, 1)
    assert run.errors.count("their scans are merged") == 1


def test_a_second_laser_without_a_mount_is_named_and_left_out(run):
    rear = [
        ("/scan", time + 1, replace(scan, header=messages.header(time + 1, "rear")))
        for _, time, scan in laser_entries(angles=ANGLES[::-1] + 1)[1:]
    ]
    assert_close(run(laser_entries() + rear)[-2], TRUTH[-2], 0.04, 0.8)
    assert "'rear' share the topic with those in 'laser', and are left out" in run.errors


def test_times_on_scans_that_are_deskewed_already(run):
    entries = with_scan_fields(laser_entries(sweep_s=0), time_increment=0.2 / 360, scan_time=0.2)
    assert_close(run(entries)[-1], TRUTH[-1], 0.06, 1.5)
    assert "fit better without deskewing" in run.errors


def test_sound_drivers_raise_no_warning(run):
    run(laser_entries() + wheel_entries(), *WHEELS)
    assert "warning" not in run.errors
    assert "no return" not in run.errors
