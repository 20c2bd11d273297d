"""Mapping: real logs, halls of like aisles, a long loop, and the time on long drives."""

import multiprocessing
import os
import subprocess
import sys
import time
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.halls import DRIFT_BIASES, DRIFT_STDS, Place, corridors, drifting, hall
from benchmarks.laser import noisy_scans, relation_offsets, seeds
from benchmarks.report import Run, median_and_range
from gtm_core.geometry import Array
from gtm_core.io.formats.trajectories import read_trajectory
from gtm_core.io.results.map_files import MapPlot
from gtm_core.pipelines.frames import SECOND
from gtm_core.pipelines.localization.observation import BaseOdometry, Observation
from gtm_core.pipelines.mapping import loop_closer
from gtm_core.pipelines.mapping.finished_map import FinishedMap
from gtm_core.pipelines.mapping.mapper import Mapper
from gtm_core.pipelines.scan.grid import occupancy_map
from gtm_core.settings.nav2 import MappingParameters, MapScanParameters

FOLD_M = 1.4  # the largest error: half the narrowest aisle's pitch
_LOGS = {"Intel": "intel_drive", "Freiburg": "freiburg", "Killian": "killian"}
_VARIANTS = "as shipped", "without the proof", "without holding back"
_HALLS = 20
_LOOP_SIDES_M = 150, 100
_LOOP_DRIFT = 2.5  # times the halls' biases, which leaves a gap of 30 m
_BLOCK_M = 30, 20
_BLOCKS = 4


@dataclass(frozen=True)
class Mapped:
    finished: FinishedMap
    poses: Array  # of each scan

    @classmethod
    def of(cls, observations: Iterable[Observation]) -> "Mapped":
        mapper = new_mapper()
        for each in observations:
            mapper.add(each)
        finished = mapper.finish(mapper.submaps())
        return cls(finished, np.array([pose for _, pose in mapper.trajectory(finished)]))

    def save_picture(self, path: Path) -> None:
        (plot := MapPlot()).finished = self.finished
        plot.save(path, path.stem)


def new_mapper() -> Mapper:
    return Mapper(MapScanParameters(), MappingParameters())


def errors_after_fit(poses: Array, truth: Array) -> Array:
    """Metres, after the best rigid fit."""
    ours, theirs = (each[:, :2, 3] @ [1, 1j] for each in (poses, truth))
    ours, theirs = ours - ours.mean(), theirs - theirs.mean()
    return np.abs(ours * np.exp(1j * np.angle(np.vdot(ours, theirs))) - theirs)


def measure(run: Run) -> None:
    laser = run.data / "laser"
    if laser.is_dir():
        _whole_command(run, laser / _LOGS["Intel"])
    _scaling(run)
    with multiprocessing.get_context("spawn").Pool() as pool:
        rows = []
        for name, place in _LOGS.items() if laser.is_dir() else ():
            runs = pool.starmap(_log, [(laser / place, seed, run) for seed in seeds(run)], 1)
            rows += [[name, *key, *median_and_range(each[key] for each in runs)] for key in runs[0]]
        header = "Log", "Variant", "Figure", "Median", "Lowest", "Highest"
        run.table("Maps of real logs, over noise seeds", header, rows)

        runs = pool.starmap(
            _hall, [(seed, run.out) for seed in range(3 if run.quick else _HALLS)], 1
        )
        rows = [[*key, *np.sum([each[key] for each in runs], axis=0)] for key in runs[0]]
        header = "Drift", "Variant", "Folded", "Folded without a warning", "With a warning"
        run.table(f"{len(runs)} generated halls of like aisles", header, rows)

        rows = pool.starmap(_long_loop, [(seed, run.out) for seed in seeds(run)], 1)
        header = "Seed", "Gap by the odometry, m", "Gap in the map, m", "Largest error, m"
        run.table("A generated loop of 500 m", header, rows)


def _variant(name: str) -> AbstractContextManager[object]:
    """Without the proof, the best pose counts however well another fits."""
    if name == _VARIANTS[1]:
        return patch.object(occupancy_map, "MARGIN", 0.0)
    if name == _VARIANTS[2]:
        return patch.object(loop_closer, "_is_small", lambda *_: True)
    return nullcontext()


def _log(folder: Path, seed: int, run: Run) -> dict[tuple[str, str], float]:
    scans, truth = noisy_scans(folder, seed, run.quick), read_trajectory(folder / "truth.txt")
    observations = list(map(BaseOdometry(MapScanParameters()).observe, scans))
    indices = np.searchsorted([each.stamp / SECOND for each in scans], truth.seconds - 1e-4)
    known, figures = indices < len(scans), {}
    for variant in _VARIANTS[:2]:
        with _variant(variant):
            mapped = Mapped.of(observations)
        if (folder / "relations.txt").exists():
            metres, degrees = relation_offsets(folder, scans, mapped.poses).mean(axis=0)
            figures |= {(variant, "Relations, m"): metres, (variant, "Relations, degrees"): degrees}
        errors = errors_after_fit(mapped.poses[indices[known]], truth.poses[known])
        figures[variant, "RMS from GMapping, m"] = np.sqrt(np.mean(errors**2))
        figures[variant, "Warnings"] = len(mapped.finished.state.warnings())
        if variant == _VARIANTS[0]:
            mapped.save_picture(run.out / f"map_{folder.name}_{seed}.png")
    return figures


def _hall(seed: int, out: Path) -> dict[tuple[int, str], tuple[bool, ...]]:
    place, results = hall(seed), {}
    observations, biases = place.observations(seed), DRIFT_BIASES * (1, 1, (-1) ** seed)
    for factor in 1, 3:
        for variant in _VARIANTS:
            with _variant(variant):
                mapped = Mapped.of(
                    drifting(observations, factor * biases, factor * DRIFT_STDS, seed)
                )
            is_folded = errors_after_fit(mapped.poses, place.poses()).max() > FOLD_M
            is_warned = bool(mapped.finished.state.warnings())
            results[factor, variant] = is_folded, is_folded and not is_warned, is_warned
            if variant == _VARIANTS[0] and (is_folded or not seed):
                mapped.save_picture(out / f"map_hall_{seed}_drift_{factor}.png")
    return results


def _long_loop(seed: int, out: Path) -> list[object]:
    place, biases = (
        corridors(seed, _LOOP_SIDES_M),
        _LOOP_DRIFT * DRIFT_BIASES * (1, 1, (-1) ** seed),
    )
    observations = list(drifting(place.observations(seed), biases, DRIFT_STDS, seed))
    mapped, truth = Mapped.of(observations), place.poses()
    mapped.save_picture(out / f"map_loop_{seed}.png")
    ends = observations[-1].T_odom_base, mapped.poses[-1]
    gaps = (np.linalg.norm((truth[0] @ each - truth[-1])[:2, 3]) for each in ends)
    return [seed, *gaps, errors_after_fit(mapped.poses, truth).max()]


def _whole_command(run: Run, folder: Path) -> None:
    new_mapper().warm_up()
    rows = []
    for command in "lidar", "map":
        words = command, folder / "bag", "--wheel-odom-topic", "/odom", "--out", run.out / command
        started, process = (
            time.perf_counter(),
            subprocess.Popen([sys.executable, "-m", "gtm_core", *words]),
        )
        rows.append(
            [command, os.wait4(process.pid, 0)[2].ru_maxrss / 1024, time.perf_counter() - started]
        )
    run.table("The whole command on Intel", ["gtm", "Peak MB", "Seconds"], rows)


def _scaling(run: Run) -> None:
    rows, count = [], 1 if run.quick else _BLOCKS
    for name, option in ("the same building", "laps"), ("a larger building", "blocks"):
        places = (corridors(0, _BLOCK_M, **{option: count * factor}) for factor in (1, 10))
        (scans, short), (more_scans, long) = map(_seconds, places)
        rows.append([name, scans, short, more_scans, long, long / short])
    header = "Scans", "CPU s", "Scans of the long drive", "CPU s", "Ratio"
    run.table("Ten times the drive", ["In", *header], rows)


def _seconds(place: Place) -> tuple[int, float]:
    (mapper := new_mapper()).warm_up()
    scans, started = list(place.scans(0)), time.process_time()
    for scan in scans:
        mapper.process(scan)
    mapper.finish(mapper.submaps())
    return len(scans), time.process_time() - started
