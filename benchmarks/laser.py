"""Odometry with a 2-D laser, beside slam_toolbox's matcher."""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.report import Run, median_and_range, timed
from benchmarks.tracking import Recording
from gtm_core.geometry import Array, inverse, planar_pose, planar_transform
from gtm_core.io.recordings.opening import open_source
from gtm_core.pipelines.frames import SECOND, Scan

ERROR_COLUMNS = "Local, m", "Lowest", "Highest", "Loops, m", "Lowest", "Highest"
_MIN_LOOP_S = 30.0
_RANGE_NOISE_M = 0.001


def measure(run: Run) -> None:
    if not (folder := run.data / "laser/freiburg").is_dir():
        print(f"No laser/ in {run.data}, so it is left out; see --data.")
        return
    errors: dict[str, list[list[float]]] = {"GTM": [], "Karto": []}
    times: dict[str, list[float]] = {"GTM": [], "Karto": []}
    for seed in seeds(run):
        frames = noisy_scans(folder, seed, run.quick)
        ours = recording(folder).track(frames=frames)
        results = {"GTM": (ours.poses, ours.ms), "Karto": _karto(folder / "bag", frames, seed)}
        for name, (poses, ms) in results.items():
            errors[name].append(list(map(np.mean, relation_errors(folder, frames, poses))))
            times[name].append(ms)
    run.table(
        "Freiburg 079 with wheels: the mean error of its relations, over noise seeds",
        ["Matcher", *ERROR_COLUMNS, "ms per match"],
        ([name, *error_cells(errors[name]), np.median(times[name])] for name in errors),
    )


def seeds(run: Run) -> range:
    return range(1 if run.quick else 5)


def error_cells(errors: list[list[float]]) -> list[float]:
    return [cell for column in np.transpose(errors) for cell in median_and_range(column)]


def recording(folder: Path) -> Recording:
    return Recording(folder / "bag", {"wheel_odom": "/odom"}, scans=True)


def noisy_scans(folder: Path, seed: int, quick: bool = False) -> list[Scan]:
    """A long run is chaotic, so one run's figures are only a draw. Slight noise gives others."""
    random, scans = np.random.default_rng(seed), []
    for scan in itertools.islice(recording(folder).frames(), 1000 if quick else None):
        ranges = np.linalg.norm(scan.points, axis=1, keepdims=True)
        factors = 1 + random.normal(0, _RANGE_NOISE_M, ranges.shape) / ranges
        scans.append(replace(scan, points=scan.points * factors))
    return scans


def relations(folder: Path, frames: list[Scan]) -> Iterator[tuple[int, int, Array]]:
    """The indices of two scans, and the true pose of the second in the first."""
    index = {round(frame.stamp / SECOND, 4): place for place, frame in enumerate(frames)}
    for start, end, x, y, *_, yaw in np.loadtxt(folder / "relations.txt"):
        first, second = index.get(round(start, 4)), index.get(round(end, 4))
        if first is not None and second is not None:
            yield first, second, planar_transform(x, y, yaw)


def relation_errors(folder: Path, frames: list[Scan], poses: Array) -> tuple[Array, Array]:
    """Metres: of the relations between scans that are close in time, and of the loops."""
    local, loops = [], []
    for first, second, truth in relations(folder, frames):
        error = math.dist((inverse(poses[first]) @ poses[second])[:2, 3], truth[:2, 3])
        is_loop = abs(frames[second].stamp - frames[first].stamp) >= _MIN_LOOP_S * SECOND
        (loops if is_loop else local).append(error)
    return np.array(local), np.array(loops)


def _karto(bag: Path, frames: list[Scan], seed: int) -> tuple[Array, float]:
    """As slam_toolbox runs it: against the last ten scans, after every 0.5 m or radian."""
    import karto_scanmatcher as karto

    matcher, recent = karto.Wrapper(karto.ScanMatcherConfig()), deque(maxlen=10)
    correction, matched, poses, times = np.eye(4), None, [], []
    random = np.random.default_rng(seed)
    for frame, record in zip(frames, open_source(bag).records({"/scan"}), strict=False):
        wheels, scan = frame.wheels.pose, record.message()
        moved = np.ones(3) if matched is None else planar_pose(inverse(matched) @ wheels)
        if np.hypot(*moved[:2]) > 0.5 or abs(moved[2]) > 0.5:
            angles = scan.angle_min, scan.angle_max, scan.angle_increment
            laser = karto.LaserScanConfig(*angles, scan.range_min, scan.range_max, 20.0, "laser")
            guess = karto.Pose2(*planar_pose(correction @ wheels))
            ranges = scan.ranges + random.normal(0, _RANGE_NOISE_M, len(scan.ranges))
            query = karto.LocalizedRangeScan(laser, list(ranges), guess, guess, len(poses), 0.0)
            if recent:
                result, ms = timed(matcher.match_scan, query, list(recent), True, True)
                query.corrected_pose = best = result.best_pose
                correction = planar_transform(best.x, best.y, best.yaw) @ inverse(wheels)
                times.append(ms)
            recent.append(query)
            matched = wheels
        poses.append(correction @ wheels)
    return np.array(poses), float(np.mean(times))
