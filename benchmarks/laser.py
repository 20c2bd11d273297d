"""Odometry with a 2-D laser, beside slam_toolbox's matcher."""

import itertools
import math
import multiprocessing
from collections import defaultdict, deque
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
_STRETCH_M = 3.0
_LOGS = (
    ("Freiburg", "freiburg", "Defaults"),
    ("Freiburg", "freiburg", "indoor"),
    ("Intel", "intel_drive", "Defaults"),
    ("Killian", "killian", "Defaults"),
)
_PRESETS = {"Defaults": {}, "indoor": {"planar": True, "search": "on_demand", "max_range": 30.0}}


def measure(run: Run) -> None:
    if not (folder := run.data / "laser/freiburg").is_dir():
        print(f"No laser/ in {run.data}, so it is left out; see --data.")
        return
    _beside_karto(run, folder)
    _long_logs(run)


def _beside_karto(run: Run, folder: Path) -> None:
    errors: dict[str, list[list[float]]] = defaultdict(list)
    times: dict[str, list[float]] = defaultdict(list)
    for seed in seeds(run):
        frames, results = noisy_scans(folder, seed, run.quick), {}
        for search in "always", "on_demand":
            ours = replace(recording(folder), parameters={"search": search}).track(frames=frames)
            results[f"GTM, {search}"] = ours.poses, ours.ms
        results["Karto"] = _karto(folder / "bag", frames, seed)
        for name, (poses, ms) in results.items():
            errors[name].append(list(map(np.mean, relation_errors(folder, frames, poses))))
            times[name].append(ms)
    run.table(
        "Freiburg 079 with wheels: the mean error of its relations, over noise seeds",
        ["Matcher", *ERROR_COLUMNS, "ms per match", "Speed beside Karto"],
        (
            [
                name,
                *error_cells(errors[name]),
                np.median(times[name]),
                np.median(np.divide(times["Karto"], times[name])),
            ]
            for name in errors
        ),
    )


def _long_logs(run: Run) -> None:
    rows = []
    with multiprocessing.get_context("spawn").Pool() as pool:
        for name, place, preset in _LOGS:
            if (folder := run.data / "laser" / place).is_dir():
                jobs = [(folder, preset, seed, run.quick) for seed in seeds(run)]
                results = pool.starmap(_figures, jobs)
                for figure in results[0]:
                    rows.append(
                        [name, preset, figure, *median_and_range(r[figure] for r in results)]
                    )
    header = "Log", "Parameters", "Figure", "Median", "Lowest", "Highest"
    run.table("Real logs with wheels, over noise seeds", header, rows)


def _figures(folder: Path, preset: str, seed: int, quick: bool) -> dict[str, float]:
    frames = noisy_scans(folder, seed, quick)
    poses = replace(recording(folder), parameters=_PRESETS[preset]).track(frames=frames).poses
    figures = {"Largest heading slip, degrees": heading_slip(folder / "truth.txt", frames, poses)}
    if (folder / "relations.txt").exists():
        local, loops = relation_errors(folder, frames, poses)
        figures |= {"Local relations, m": local.mean(), "Loops, m": loops.mean()}
    return figures


def heading_errors(truth_file: Path, frames: list[Scan], poses: Array) -> tuple[Array, Array]:
    """At each reference pose during the scans: the metres driven, and the degrees of error."""
    truth, stamps = np.loadtxt(truth_file), np.array([each.stamp / SECOND for each in frames])
    truth = truth[(truth[:, 0] >= stamps[0]) & (truth[:, 0] <= stamps[-1])]
    ours = np.interp(truth[:, 0], stamps, np.unwrap([planar_pose(each)[2] for each in poses]))
    errors = ours - np.unwrap(2 * np.arctan2(truth[:, 6], truth[:, 7]))
    steps = np.linalg.norm(np.diff(truth[:, 1:3], axis=0, prepend=truth[:1, 1:3]), axis=1)
    return steps.cumsum(), np.degrees(errors - errors[0])


def heading_slip(truth_file: Path, frames: list[Scan], poses: Array) -> float:
    """The largest change of the heading's median error, from one stretch of 3 m to the next.

    Medians, because single reference poses are several degrees off.
    """
    metres, errors = heading_errors(truth_file, frames, poses)
    starts, ends = (np.searchsorted(metres, metres + each) for each in (-_STRETCH_M, _STRETCH_M))
    return max(
        abs(np.median(errors[middle:end]) - np.median(errors[start:middle]))
        for middle, (start, end) in enumerate(zip(starts, ends, strict=True))
        if start < middle and end < len(errors)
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


def relation_offsets(folder: Path, frames: list[Scan], poses: Array) -> Array:
    """For each relation, its error in metres and in degrees."""
    pairs = relations(folder, frames)
    errors = [
        inverse(truth) @ inverse(poses[first]) @ poses[second] for first, second, truth in pairs
    ]
    x, y, yaw = np.transpose(list(map(planar_pose, errors)))
    return np.column_stack([np.hypot(x, y), np.degrees(np.abs(yaw))])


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
