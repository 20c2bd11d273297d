"""Small things that several tests need."""

import numpy as np

from gtm_core.geometry import inverse, rotation_angle
from gtm_core.io.formats.trajectories import read_trajectory


def degrees_between(first, second):
    return np.degrees(rotation_angle(first[:3, :3].T @ second[:3, :3]))


def metres_between(first, second):
    return np.linalg.norm(first[:3, 3] - second[:3, 3])


def assert_close(estimate, truth, metres, degrees):
    assert metres_between(estimate, truth) < metres
    assert degrees_between(estimate, truth) < degrees


def relative(poses):
    return inverse(poses[0]) @ np.asarray(poses)


def poses_in(folder):
    return read_trajectory(folder / "poses_kitti.txt").poses


def true_poses(drive):
    return read_trajectory(drive / "poses.txt").poses
