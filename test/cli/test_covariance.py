"""The covariance of real drives, as it comes."""

import numpy as np
import pytest

from benchmarks.covariance import by_second
from benchmarks.tracking import kitti_drives


@pytest.mark.parametrize("index", [0, 1, 2, 3])
def test_a_seconds_variances_cover_its_error_and_not_much_more(data, index):
    _, recording, truth = list(kitti_drives(data / "kitti"))[index]
    frames = list(recording.frames())
    stamps = np.array([frame.stamp for frame in frames])
    errors, stds = by_second(recording.track(frames=frames), stamps, truth)
    assert np.mean(errors < 2 * stds, axis=0).min() >= 0.85
    assert (np.median(stds, axis=0) < 4 * np.sqrt(np.mean(errors**2, axis=0))).all()
