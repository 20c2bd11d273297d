"""The error over every second, against the variances of that second's steps added up."""

from collections.abc import Iterator

import numpy as np

from benchmarks.report import Run
from benchmarks.tracking import Outcome, Recording, kitti_drives
from gtm_core.geometry import Array, inverse, rotation_angle
from gtm_core.io.formats.trajectories import read_trajectory
from gtm_core.pipelines.frames import SECOND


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


def by_second(outcome: Outcome, stamps: Array, truth: Array) -> tuple[Array, Array]:
    """Errors and deviations, in metres and radians. A deviation is the root of a trace."""
    variances = np.cumsum(
        [
            each.motion.step_covariance.diagonal().reshape(2, 3).sum(axis=1)
            if each.motion
            else (0, 0)
            for each in outcome.estimates
        ],
        axis=0,
    )
    ends = np.searchsorted(stamps, stamps + 0.999 * SECOND)
    starts, poses = np.flatnonzero(ends < len(stamps)), outcome.poses
    errors = []
    for start, end in zip(starts, ends, strict=False):
        error = inverse(poses[end]) @ poses[start] @ inverse(truth[start]) @ truth[end]
        errors.append((np.linalg.norm(error[:3, 3]), rotation_angle(error[:3, :3])))
    return np.array(errors), np.sqrt(variances[ends[starts]] - variances[starts])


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
