"""The covariance of real drives and registrations, as it comes."""

import numpy as np
import pytest

from benchmarks.cloud_sets import listed
from benchmarks.covariance import by_second, pose_error
from benchmarks.scan_covariance import triangle_sigmas
from benchmarks.tracking import kitti_drives
from gtm_core import register_clouds


@pytest.mark.parametrize("index", [0, 1, 2, 3])
def test_a_seconds_variances_cover_its_error_and_not_much_more(data, index):
    _, recording, truth = list(kitti_drives(data / "kitti"))[index]
    frames = list(recording.frames())
    stamps = np.array([frame.stamp for frame in frames])
    errors, stds = by_second(recording.track(frames=frames), stamps, truth)
    assert np.mean(errors < 2 * stds, axis=0).min() >= 0.85
    assert (np.median(stds, axis=0) < 4 * np.sqrt(np.mean(errors**2, axis=0))).all()


def test_a_triangle_of_registrations_closes_within_its_covariance(data):
    files = sorted((data / "kitti/sequences/01/velodyne").iterdir())
    assert triangle_sigmas(files, (2, 10, 18)) < 2


def test_the_covariance_of_real_pairs_can_weigh_a_pose_graph(data):
    pairs = listed(data / "scan_pairs/pairs.txt")[::2] + listed(data / "eth/pairs.txt")[::4]
    ratios = []
    for pair in pairs:
        result = register_clouds(*pair.clouds())
        stds = np.sqrt(result.covariance.diagonal().reshape(2, 3).sum(axis=1))
        ratios.append(pose_error(result.T_target_source, pair.truth) / stds)
    assert np.max(ratios) < 3
    assert np.sqrt(np.mean(np.square(ratios), axis=0)).min() > 1 / 4
