"""Whether a pose is ever healthy and wrong, among movers, slip, gaps and drivers' faults."""

import contextlib
import logging
import logging.handlers
import multiprocessing
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.drives import MISCONFIGURATIONS, Drive
from benchmarks.report import Run
from gtm_core.errors import InputError
from gtm_core.geometry import Array, adjoint, inverse, rotation_angle
from gtm_core.io.sensors.scan_input import ScanInput
from gtm_core.pipelines.pipeline import Estimate, State
from gtm_core.pipelines.scan.odometry import ScanOdometry
from gtm_core.runtime.log import logger, reset_throttling, warn_throttled
from gtm_core.settings.groups import LidarParameters, MountParameters

_DRIVES = 200
_FIRST_SEED = 1000  # the lower seeds were looked at while the defaults were chosen
_WRONG_M = 0.3
_WRONG_SIGMAS = 4.0
_ROLES = {"/scan": "scan", "/odom": "wheel_odom", "/imu": "imu", "/tf_static": "/tf_static"}


@dataclass(frozen=True)
class Result:
    """The arrays have an entry for each pose."""

    metres: Array
    degrees: Array
    sigma_m: Array  # that the steps add up to
    healthy: Array
    doubts: list[str]
    warnings: list[str]

    @property
    def healthy_but_wrong(self) -> bool:
        wrong = self.metres > np.maximum(_WRONG_M, _WRONG_SIGMAS * self.sigma_m)
        return bool((wrong & self.healthy).any())


def measure(run: Run) -> None:
    seeds = range(_FIRST_SEED, _FIRST_SEED + (_DRIVES // 10 if run.quick else _DRIVES))
    groups: dict[str, list[Result]] = {"Clean": [], "Disturbed": [], "Misconfigured": []}
    with multiprocessing.get_context("spawn").Pool() as pool:
        for seed, (faults, result) in zip(seeds, pool.imap(_follow_mixed, seeds), strict=True):
            misconfigured = not set(faults).isdisjoint(MISCONFIGURATIONS)
            groups["Misconfigured" if misconfigured else "Disturbed" if faults else "Clean"].append(
                result
            )
            if result.healthy_but_wrong:
                print(f"Drive {seed} is healthy but wrong, with {', '.join(faults)}")
    run.table(
        "Generated drives with faults",
        [
            "Drives",
            "Count",
            "Healthy but wrong",
            "With a warning",
            "Median of the largest error, m",
            "Ever over 0.3 m off",
        ],
        (
            [
                name,
                len(results),
                sum(each.healthy_but_wrong for each in results),
                sum(bool(each.warnings) for each in results),
                float(np.median([each.metres.max() for each in results])),
                sum(each.metres.max() > _WRONG_M for each in results),
            ]
            for name, results in groups.items()
        ),
    )


def follow(drive: Drive, **parameters: Any) -> Result:
    """Runs the odometry on the drive's messages, as the command does."""
    odometry, rows, doubts = ScanOdometry(LidarParameters(**parameters)), [], []
    origin, variance = None, 0.0
    with _warnings() as records:
        for stamp, estimate in _estimates(drive, odometry):
            if estimate.motion is None:
                continue
            origin = drive.pose_at(stamp) if origin is None else origin
            pose = odometry.mount @ estimate.pose @ inverse(odometry.mount)
            error = inverse(origin @ pose) @ drive.pose_at(stamp)
            to_base, report = adjoint(odometry.mount)[:3], estimate.report
            variance += np.trace(to_base @ estimate.motion.step_covariance @ to_base.T)
            healthy = report.state in (State.TRACKING, State.STATIONARY) and not report.degraded
            degrees = np.degrees(rotation_angle(error[:3, :3]))
            rows.append((np.linalg.norm(error[:3, 3]), degrees, np.sqrt(variance), healthy))
            doubts.append(report.doubt)
        warnings = [each.getMessage() for each in records]
    *figures, healthy = np.transpose(rows)
    return Result(*figures, healthy.astype(bool), doubts, warnings)


def _estimates(drive: Drive, odometry: ScanOdometry) -> Iterator[tuple[int, Estimate]]:
    sensor = ScanInput(MountParameters(), laser=True)
    for topic, _, message in drive.entries():
        try:
            captures = sensor.accept(_ROLES[topic], message)
        except InputError as error:
            captures = []
            warn_throttled("ignored a message: %s", error)
        for capture in captures:
            try:
                yield capture.stamp, odometry.process(sensor.frame(capture))
            except InputError:
                yield capture.stamp, odometry.skip(capture.readings)


def _follow_mixed(seed: int) -> tuple[tuple[str, ...], Result]:
    drive = Drive.mixed(seed)
    return drive.faults, follow(drive)


@contextlib.contextmanager
def _warnings() -> Iterator[list[logging.LogRecord]]:
    handler = logging.handlers.BufferingHandler(capacity=10_000)
    handler.setLevel(logging.WARNING)
    reset_throttling()
    logger.addHandler(handler)
    try:
        yield handler.buffer
    finally:
        logger.removeHandler(handler)
