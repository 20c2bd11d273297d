"""The error over every second, against the variances of that second's steps added up."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.report import Run
from benchmarks.tracking import Outcome, Recording, kitti_drives
from gtm_core.geometry import Array, inverse, rotation_angle
from gtm_core.io.formats.trajectories import read_trajectory
from gtm_core.pipelines.frames import SECOND

CONSISTENCY_COLUMNS = (
    "Translation within 2 sigma, %",
    "Rotation within 2 sigma, %",
    "Translation's sigma / RMS error",
    "Rotation's sigma / RMS error",
)


def measure(run: Run) -> None:
    rows = []
    for name, recording, truth in _drives(run):
        frames = list(recording.frames())
        stamps = np.array([frame.stamp for frame in frames])
        errors, deviations = by_second(recording.track(frames=frames), stamps, truth)
        within = 100 * np.mean(errors < 2 * deviations, axis=0)
        ratios = np.median(deviations, axis=0) / np.sqrt(np.mean(errors**2, axis=0))
        rows.append([name, *within, *ratios])
    header = ["Shift within 2 deviations, %", "Turn", "Shift's deviation / RMS error", "Turn's"]
    run.table("The error over a second", ["Drive", *header], rows)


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


def by_second(outcome: Outcome, stamps: Array, truth: Array) -> tuple[Array, Array]:
    """The errors and standard deviations of the second that starts at each frame."""
    ends = np.searchsorted(stamps, stamps + 0.999 * SECOND)
    starts, poses = np.flatnonzero(ends < len(stamps)), outcome.poses
    errors = [
        pose_error(inverse(poses[start]) @ poses[end], inverse(truth[start]) @ truth[end])
        for start, end in zip(starts, ends, strict=False)
    ]
    return np.array(errors), summed_stds(outcome)(starts, ends[starts])


def _drives(run: Run) -> Iterator[tuple[str, Recording, Array]]:
    yield from ((f"KITTI {name}", *rest) for name, *rest in kitti_drives(run.kitti))
    if not (robots := run.data / "robots").is_dir():
        return
    turtlebot = Recording(robots / "turtlebot/bag")
    wheels = read_trajectory(robots / "turtlebot/wheels.txt").poses
    yield "TurtleBot", turtlebot, wheels @ next(turtlebot.frames()).T_base_sensor
    reference = read_trajectory(robots / "realsense/reference.txt").poses
    for mode in "mono", "depth":
        yield (
            f"RealSense, {mode}",
            Recording(robots / "realsense/bag", {}, {"mode": mode}),
            reference,
        )
    rover = Recording(robots / "rover/images", parameters={"camera_height": 0.215})
    yield "Rover", rover, read_trajectory(robots / "rover/poses.txt").poses
