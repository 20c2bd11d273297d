"""Runs the localizer on real logs with a reference, in whole maps and in parts of them."""

import functools
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np

from benchmarks.crowds import carried, with_crowd
from benchmarks.laser import recording
from gtm_core.geometry import Array, apply, inverse
from gtm_core.io.formats.maps import read_occupancy_map
from gtm_core.io.formats.trajectories import read_trajectory
from gtm_core.pipelines.frames import SECOND, Scan
from gtm_core.pipelines.localization.localizer import Localizer
from gtm_core.pipelines.pipeline import Estimate, State
from gtm_core.pipelines.scan.grid.occupancy_map import OccupancyMap
from gtm_core.settings.nav2 import MapScanParameters

MAX_ERROR_M = 0.5
MENDING_M = 3.0
_NOTICE_SCANS = 3
_MIN_KIDNAP_M = 3.0
_MAX_AFTER_KIDNAP_M = 6.0
_SETTLING_M = 1.0  # driven at the right place before each kidnap


@dataclass(frozen=True, eq=False)
class Log:
    scans: list[Scan]
    map: OccupancyMap
    reference: Array  # poses of the base at some of the scans
    indices: Array  # of those scans

    @classmethod
    @functools.cache
    def read(cls, folder: Path, count: int | None = None) -> "Log":
        scans = list(itertools.islice(recording(folder).frames(), count))
        truth = read_trajectory(folder / "truth.txt")
        stamps = np.array([each.stamp / SECOND for each in scans])
        indices = np.searchsorted(stamps, truth.seconds - 1e-4)
        known = indices < len(scans)
        return cls(
            scans, read_occupancy_map(folder / "map.yaml"), truth.poses[known], indices[known]
        )

    @functools.cached_property
    def positions(self) -> Array:
        """At every scan, interpolated along the distance that the wheels have rolled."""
        wheels = np.array([each.wheels.pose[:2, 3] for each in self.scans])
        rolled = (
            np.linalg.norm(np.diff(wheels, axis=0, prepend=wheels[:1]), axis=1) + 1e-6
        ).cumsum()
        known = rolled[self.indices]
        return np.column_stack([np.interp(rolled, known, self.reference[:, k, 3]) for k in (0, 1)])

    @functools.cached_property
    def steps(self) -> Array:
        """The metres driven up to each scan from the one before it."""
        return np.linalg.norm(np.diff(self.positions, axis=0, prepend=self.positions[:1]), axis=1)

    @functools.cache  # noqa: B019, as logs are kept anyway
    def part_of_map(self, share: float) -> OccupancyMap:
        """The cells that the first so much of the log has seen."""
        seen = np.zeros(self.map.free.shape, np.uint8)
        for pose, index in zip(self.reference, self.indices, strict=True):
            if index < share * len(self.scans):
                scan = self.scans[index]
                T_grid_sensor = inverse(self.map.T_map_grid) @ pose @ scan.T_base_sensor
                ends = apply(T_grid_sensor, scan.points)[:, :2]
                starts = np.broadcast_to(T_grid_sensor[:2, 3], ends.shape)
                beams = np.stack([starts, ends], axis=1) / self.map.cell
                cv2.polylines(seen, beams.astype(np.int32), False, 1, 2)
        return replace(
            self.map, occupied=self.map.occupied & (seen > 0), free=self.map.free & (seen > 0)
        )

    def is_on(self, scan_map: OccupancyMap) -> Array:
        """For each scan, whether the robot is in the map's free space."""
        x, y = ((self.positions - scan_map.T_map_grid[:2, 3]) / scan_map.cell).astype(int).T
        return scan_map.free[y, x]


@dataclass(frozen=True)
class Drive:
    """One entry per scan."""

    estimates: list[Estimate]
    errors: Array  # metres; NaN without a pose or a reference
    steps: Array

    @classmethod
    def of(cls, log: Log, scan_map: OccupancyMap, scans: Iterable[Scan]) -> "Drive":
        localizer = new_localizer(scan_map)
        estimates = [localizer.process(scan) for scan in scans]
        positions = np.array([each.pose[:2, 3] for each in estimates])
        positions[[each.report.state == State.INITIALISING for each in estimates]] = np.nan
        indices = log.indices[log.indices < len(estimates)]
        reference = log.reference[: len(indices), :2, 3]
        errors, steps = np.full(len(estimates), np.nan), np.zeros(len(estimates))
        errors[indices] = np.linalg.norm(positions[indices] - reference, axis=1)
        steps[indices[1:]] = np.linalg.norm(np.diff(reference, axis=0), axis=1)
        return cls(estimates, errors, steps)

    @property
    def healthy(self) -> Array:
        return np.array([is_healthy(each) for each in self.estimates])

    def percent(self, mask: Array) -> float:
        """Of the distance driven."""
        return 100 * self.steps[mask].sum() / self.steps.sum()

    @property
    def alarms(self) -> int:
        """How often a healthy pose became degraded or lost."""
        used = [each.report.state != State.SKIPPED for each in self.estimates]
        return int(np.sum(np.diff(self.healthy[used].astype(int)) < 0))


@dataclass(frozen=True)
class Kidnap:
    noticed: bool
    mended_m: float  # driven until the pose was right and healthy; infinite if it never was
    wrong_jumps: int
    healthy_wrong_scans: int  # after the first three


def kidnap(log: Log, scan_map: OccupancyMap, to_mapped: bool, crowd: float, seed: int) -> Kidnap:
    """The robot finds itself at a random scan, and is carried to another, unknown to its wheels."""
    random, metres, on_map = np.random.default_rng(seed), log.steps.cumsum(), log.is_on(scan_map)
    weights = log.steps * (metres < metres[-1] - 2 * _MAX_AFTER_KIDNAP_M)

    def draw(allowed: Array) -> int:
        return random.choice(len(weights), p=weights * allowed / (weights @ allowed))

    def stretch(start: int) -> list[Scan]:
        return log.scans[start : np.searchsorted(metres, metres[start] + _MAX_AFTER_KIDNAP_M)]

    def is_right(pose: Array, index: int) -> bool:
        return np.linalg.norm(pose[:2, 3] - log.positions[index]) < MAX_ERROR_M

    settled = 0.0
    while settled < _SETTLING_M:
        localizer, start, settled = new_localizer(scan_map), draw(on_map), 0.0
        for index, last in enumerate(with_crowd(stretch(start), crowd, seed), start):
            estimate = localizer.process(last)
            is_good = is_healthy(estimate) and is_right(estimate.pose, index)
            if (settled := (settled + log.steps[index]) * is_good) >= _SETTLING_M:
                break

    is_far = np.linalg.norm(log.positions - log.positions[index], axis=1) > _MIN_KIDNAP_M
    start, known = draw(is_far & (on_map == to_mapped)), localizer.relocalization
    healthy, mended_m, wrong_jumps = [], np.inf, 0
    for index, scan in enumerate(with_crowd(carried(last, stretch(start)), crowd, seed), start):
        estimate = localizer.process(scan)
        if localizer.relocalization is not known:
            known, wrong_jumps = (
                localizer.relocalization,
                wrong_jumps + (not is_right(estimate.pose, index)),
            )
        if is_healthy(estimate) and is_right(estimate.pose, index):
            mended_m = metres[index] - metres[start]
            break
        healthy.append(is_healthy(estimate))
    noticed = not all(healthy[:_NOTICE_SCANS]) or len(healthy) < _NOTICE_SCANS
    return Kidnap(noticed, mended_m, wrong_jumps, sum(healthy[_NOTICE_SCANS:]))


def new_localizer(scan_map: OccupancyMap) -> Localizer:
    return Localizer(scan_map, MapScanParameters())


def is_healthy(estimate: Estimate) -> bool:
    report = estimate.report
    return report.state in (State.TRACKING, State.STATIONARY) and not report.degraded
