"""Small things that several tests need."""

import csv

import numpy as np
import pytest

from gtm_core.geometry import inverse, rotation_angle
from gtm_core.io.formats.trajectories import read_trajectory
from gtm_core.scene.indoor import TRUTH


def degrees_between(first, second):
    return np.degrees(rotation_angle(first[:3, :3].T @ second[:3, :3]))


def metres_between(first, second):
    return np.linalg.norm(first[:3, 3] - second[:3, 3])


def assert_close(estimate, truth, metres, degrees):
    errors = metres_between(estimate, truth), degrees_between(estimate, truth)
    assert errors[0] < metres, errors
    assert errors[1] < degrees, errors


def relative(poses):
    return inverse(poses[0]) @ np.asarray(poses)


def poses_in(folder):
    return read_trajectory(folder / "poses_kitti.txt").poses


def true_poses(drive):
    return read_trajectory(drive / "poses.txt").poses


def true_tour(indoor):
    """The base's poses."""
    return read_trajectory(indoor.with_name(TRUTH)).poses


def table_in(folder):
    return list(csv.DictReader((folder / "frames.csv").read_text().splitlines()))


def before_release(*values):
    return pytest.param(*values, marks=pytest.mark.release)
