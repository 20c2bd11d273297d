"""Compares errors with the standard deviations that were stated for them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.tracking import Outcome
from gtm_core.geometry import Array, inverse, rotation_angle
from gtm_core.pipelines.frames import SECOND

CONSISTENCY_COLUMNS = (
    "Translation within 2 sigma, %",
    "Rotation within 2 sigma, %",
    "Translation's sigma / RMS error",
    "Rotation's sigma / RMS error",
)


def consistency(errors: Array, stds: Array) -> list[float]:
    """Both have a column of metres and one of radians."""
    within = 100 * np.mean(errors < 2 * stds, axis=0)
    return [*within, *(np.median(stds, axis=0) / np.sqrt(np.mean(errors**2, axis=0)))]


def pose_error(estimate: Array, truth: Array) -> Array:
    error = inverse(estimate) @ truth
    return np.array([np.linalg.norm(error[:3, 3]), rotation_angle(error[:3, :3])])


def summed_stds(outcome: Outcome) -> Callable[[Any, Any], Array]:
    """Of the motion between two frames: the roots of the traces of its steps' covariances."""
    steps = [
        each.motion.step_covariance.diagonal().reshape(2, 3).sum(axis=1) if each.motion else (0, 0)
        for each in outcome.estimates
    ]
    sums = np.cumsum(steps, axis=0)
    return lambda start, end: np.sqrt(sums[end] - sums[start])


def one_second_spans(stamps: Array) -> tuple[Array, Array]:
    """The indices of their first and last frames."""
    ends = np.searchsorted(stamps, stamps + 0.999 * SECOND)
    return np.flatnonzero(ends < len(stamps)), ends[ends < len(stamps)]


def by_second(outcome: Outcome, stamps: Array, truth: Array) -> tuple[Array, Array]:
    """The errors and standard deviations of the second that starts at each frame."""
    (starts, ends), poses = one_second_spans(stamps), outcome.poses
    errors = [
        pose_error(inverse(poses[start]) @ poses[end], inverse(truth[start]) @ truth[end])
        for start, end in zip(starts, ends, strict=True)
    ]
    return np.array(errors), summed_stds(outcome)(starts, ends)
