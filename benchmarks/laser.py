"""Odometry with a 2-D laser, beside slam_toolbox's matcher."""

import math
from collections import deque
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.report import Run, timed
from benchmarks.tracking import Recording
from gtm_core.geometry import Array, inverse, planar_pose, planar_transform
from gtm_core.io.recordings.opening import open_source
from gtm_core.pipelines.frames import SECOND, Scan
from gtm_core.pipelines.scan.grid.matcher import GridMatcher

_SOON = 30.0  # seconds


def measure(run: Run) -> None:
    if not (folder := run.data / "laser/freiburg").is_dir():
        print(f"No laser/ in {run.data}, so it is left out; see --data.")
        return
    recording = Recording(folder / "bag", {"wheel_odom": "/odom"}, scans=True)
    rolled = list(recording.frames())[: 1000 if run.quick else None]
    alone, rows = [replace(frame, wheels=None, around=None) for frame in rolled], []

    def add(name: str, frames: list[Scan], poses: Array, lost: int, ms: float) -> None:
        rows.append([name, *map(np.mean, relation_errors(folder, frames, poses)), lost, ms])

    for name, frames in (
        ("wheels", rolled),
        ("no wheels", alone),
        ("no wheels, every 5th scan", alone[::5]),
    ):
        ours = recording.track(frames=frames)
        add(f"GTM, {name}", frames, ours.poses, ours.lost, ours.ms)
        with patch.object(GridMatcher, "_search", lambda _, __, incumbent, ___: incumbent):
            blind = recording.track(frames=frames)
        add("The same, no search", frames, blind.poses, blind.lost, blind.ms)
    poses, ms = _karto(folder / "bag", rolled)
    add("Karto, wheels", rolled, poses, 0, ms)
    header = ["Matcher", "Under 30 s apart, m", "The others, m", "Lost", "ms per match"]
    run.table("Freiburg 079: the mean error of its relations", header, rows)


def relation_errors(folder: Path, frames: list[Scan], poses: Array) -> tuple[Array, Array]:
    """Of the relations between these scans: those that are soon after each other, and the rest."""
    index = {round(frame.stamp / SECOND, 4): place for place, frame in enumerate(frames)}
    soon, later = [], []
    for start, end, x, y, *_ in np.loadtxt(folder / "relations.txt"):
        first, second = index.get(round(start, 4)), index.get(round(end, 4))
        if first is not None and second is not None:
            error = math.dist((inverse(poses[first]) @ poses[second])[:2, 3], (x, y))
            (soon if abs(end - start) < _SOON else later).append(error)
    return np.array(soon), np.array(later)


def _karto(bag: Path, frames: list[Scan]) -> tuple[Array, float]:
    """As slam_toolbox runs it: against the last ten scans, after every 0.5 m or radian."""
    import karto_scanmatcher as karto

    matcher, recent = karto.Wrapper(karto.ScanMatcherConfig()), deque(maxlen=10)
    correction, matched, poses, times = np.eye(4), None, [], []
    for frame, record in zip(frames, open_source(bag).records({"/scan"}), strict=False):
        wheels, scan = frame.wheels.pose, record.message()
        moved = np.ones(3) if matched is None else planar_pose(inverse(matched) @ wheels)
        if np.hypot(*moved[:2]) > 0.5 or abs(moved[2]) > 0.5:
            angles = scan.angle_min, scan.angle_max, scan.angle_increment
            laser = karto.LaserScanConfig(*angles, scan.range_min, scan.range_max, 20.0, "laser")
            guess = karto.Pose2(*planar_pose(correction @ wheels))
            query = karto.LocalizedRangeScan(
                laser, list(scan.ranges), guess, guess, len(poses), 0.0
            )
            if recent:
                result, ms = timed(matcher.match_scan, query, list(recent), True, True)
                query.corrected_pose = best = result.best_pose
                correction = planar_transform(best.x, best.y, best.yaw) @ inverse(wheels)
                times.append(ms)
            recent.append(query)
            matched = wheels
        poses.append(correction @ wheels)
    return np.array(poses), float(np.mean(times))
