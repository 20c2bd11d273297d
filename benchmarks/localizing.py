"""Continuous localization on real logs: among crowds, off the map, and after kidnaps."""

import multiprocessing
from pathlib import Path

import numpy as np

from benchmarks.crowds import with_crowd
from benchmarks.laser import noisy_scans, recording, relation_offsets
from benchmarks.localizer_trials import (
    MAX_ERROR_M,
    MENDING_M,
    Drive,
    Kidnap,
    Log,
    is_healthy,
    kidnap,
    new_localizer,
)
from benchmarks.report import Run, median_and_range
from benchmarks.tracking import Recording
from gtm_core.io.formats.maps import read_occupancy_map
from gtm_core.io.formats.trajectories import read_trajectory
from gtm_core.pipelines.frames import SECOND

_LOGS = {"Intel": "intel_drive", "Freiburg": "freiburg"}
_CASES = "as recorded", "half the beams blocked", "part of the map"
# Of each log, whose scans make the part of the map. About a quarter of the way is then off it.
_MAPPED_SHARES = {"intel_drive": 0.09, "freiburg": 0.07}
_KIDNAPS = (  # per log
    ("to a mapped place", 225, True, 0.0),
    ("off the map", 25, False, 0.0),
    ("40 % of the beams blocked", 50, True, 0.4),
)
_FOREIGN_SCANS = 2000
_TIMED_SCANS = 3000


def measure(run: Run) -> None:
    if not (laser := run.data / "laser").is_dir():
        print(f"No laser/ in {run.data}, so it is left out; see --data.")
        return
    _time(run, laser)
    _other_robots(run, laser)
    with multiprocessing.get_context("spawn").Pool() as pool:
        rows = []
        for name, place in _LOGS.items():
            for case, count, to_mapped, crowd in _KIDNAPS:
                seeds = range(count // 10 if run.quick else count)
                jobs = [(laser / place, to_mapped, crowd, seed) for seed in seeds]
                rows.append([name, case, *_kidnap_cells(pool.starmap(_kidnap, jobs))])
        header = (
            "Noticed in 3 scans, %",
            "Mended in 3 m, %",
            "Wrong jumps",
            "Later healthy and wrong",
        )
        run.table("Kidnaps", ["Log", "Case", "Tries", *header], rows)

        cases = [(name, case) for name in _LOGS for case in _CASES]
        seeds = range(1 if run.quick else 5)
        jobs = [
            (laser / _LOGS[name], case, seed, run.quick) for name, case in cases for seed in seeds
        ]
        results = iter(pool.starmap(_figures, jobs, chunksize=1))
        rows = []
        for name, case in cases:
            runs = [next(results) for _ in seeds]
            rows += [[name, case, k, *median_and_range(each[k] for each in runs)] for k in runs[0]]
        run.table("Whole logs", ["Log", "Case", "Figure", "Median", "Lowest", "Highest"], rows)

        pairs = list(zip(_LOGS.values(), reversed(_LOGS.values()), strict=True))
        counts = pool.starmap(_healthy_scans, [(laser / a, laser / b) for a, b in pairs])
        rows = [[*pair, _FOREIGN_SCANS, count] for pair, count in zip(pairs, counts, strict=True)]
        run.table("The wrong building", ["Log", "Map", "Scans", "Healthy scans"], rows)


def _figures(folder: Path, case: str, seed: int, quick: bool) -> dict[str, float]:
    log, scans = Log.read(folder), noisy_scans(folder, seed, quick)
    scan_map = log.part_of_map(_MAPPED_SHARES[folder.name]) if case == _CASES[2] else log.map
    drive = Drive.of(log, scan_map, with_crowd(scans, 0.5, seed) if case == _CASES[1] else scans)
    is_off = drive.errors > MAX_ERROR_M
    figures = {
        "Over 0.5 m off, % of the way": drive.percent(is_off),
        "The same while healthy": drive.percent(is_off & drive.healthy),
        "Healthy, % of the way": drive.percent(drive.healthy),
    }
    if case == _CASES[2]:
        figures["Off the map, % of the way"] = 100 * np.average(
            ~log.is_on(scan_map), weights=log.steps
        )
    if case == _CASES[0]:
        poses = np.array([each.pose for each in drive.estimates])
        metres, degrees = relation_offsets(folder, scans, poses).mean(axis=0)
        figures |= {"Relations, m": metres, "Relations, degrees": degrees}
        figures["False alarms per km"] = 1000 * drive.alarms / drive.steps.sum()
    return figures


def _kidnap(folder: Path, to_mapped: bool, crowd: float, seed: int) -> Kidnap:
    log = Log.read(folder)
    return kidnap(
        log,
        log.map if to_mapped else log.part_of_map(_MAPPED_SHARES[folder.name]),
        to_mapped,
        crowd,
        seed,
    )


def _kidnap_cells(results: list[Kidnap]) -> list[object]:
    return [
        len(results),
        100 * np.mean([each.noticed for each in results]),
        100 * np.mean([each.mended_m <= MENDING_M for each in results]),
        sum(each.wrong_jumps for each in results),
        sum(each.healthy_wrong_scans > 0 for each in results),
    ]


def _healthy_scans(log: Path, other: Path) -> int:
    localizer = new_localizer(read_occupancy_map(other / "map.yaml"))
    return sum(is_healthy(localizer.process(each)) for each in Log.read(log, _FOREIGN_SCANS).scans)


def _time(run: Run, laser: Path) -> None:
    rows = []
    for name, place in _LOGS.items():
        log = Log.read(laser / place, _TIMED_SCANS)
        (localizer := new_localizer(log.map)).warm_up()
        estimates = list(map(localizer.process, log.scans))
        ms = 1e3 * np.mean([each.seconds for each in estimates if is_healthy(each)])
        odometry = recording(laser / place).track(log.scans).ms
        rows.append([name, ms, odometry, ms / odometry])
    run.table("Milliseconds per tracked scan", ["Log", "Localizer", "gtm lidar", "Ratio"], rows)


def _other_robots(run: Run, laser: Path) -> None:
    wean, neato, rows = laser / "wean", laser / "neato", []
    maze = Recording(
        neato / "ac109_3_demo.bag", {"scan": "/stable_scan", "wheel_odom": "/odom"}, scans=True
    )
    for name, drive, map_file, truth_file in (
        *(
            (f"Wean Hall, {k}", recording(wean / k), wean / "map.yaml", wean / k / "reference.txt")
            for k in ("run1", "run3")
        ),
        ("Neato", maze, neato / "ac109_3.yaml", neato / "ac109_3_truth.txt"),
    ):
        localizer, truth = new_localizer(read_occupancy_map(map_file)), read_trajectory(truth_file)
        estimates = [(scan.stamp / SECOND, localizer.process(scan)) for scan in drive.frames()]
        found = np.array([(time, *each.pose[:2, 3]) for time, each in estimates if each.motion])
        known = (truth.seconds >= found[0, 0]) & (truth.seconds <= found[-1, 0])
        ours = [np.interp(truth.seconds[known], found[:, 0], found[:, k]) for k in (1, 2)]
        errors = np.hypot(*(ours - truth.poses[known, :2, 3].T))
        rows.append([name, found[0, 0] - estimates[0][0], *np.quantile(errors, (0.5, 0.95, 1))])
    header = "Found after, s", "Median error, m", "95th percentile", "Largest"
    run.table("Other robots and maps", ["Run", *header], rows)
