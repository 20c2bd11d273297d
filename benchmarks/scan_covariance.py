"""The covariances of 2-D odometry, `register` and `locate`, beside their errors."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import laser
from benchmarks.cloud_sets import listed, load, pair_sets, shortened
from benchmarks.covariance import CONSISTENCY_COLUMNS, consistency, pose_error, summed_stds
from benchmarks.locating import true_pose
from benchmarks.report import Run
from benchmarks.tracking import Recording
from gtm_core import register_clouds
from gtm_core.geometry import Array, inverse, log
from gtm_core.io.formats.maps import read_map
from gtm_core.io.formats.trajectories import read_trajectory
from gtm_core.pipelines.frames import SECOND, Scan
from gtm_core.pipelines.localization.locator import Locator
from gtm_core.pipelines.scan.cloud.cloud_map import CloudMap
from gtm_core.settings.groups import LidarParameters

TRIANGLES = (0, 1, 2), (0, 3, 6), (4, 8, 12), (2, 10, 18), (10, 15, 20), (14, 16, 18)
_MAX_INTERVAL = 3 * SECOND  # of the relations that are used
Samples = list[tuple[Array, Array]]  # errors and standard deviations, in metres and radians


def measure(run: Run) -> None:
    cases = *_odometry(run), *_registration(run), *_flat_registration(run), *_locating(run)
    run.table(
        "Scans: the errors beside the stated standard deviations",
        ["Job and data", "Samples", *CONSISTENCY_COLUMNS, "Both within 3 sigma, %"],
        (
            [name, len(each), *consistency(*np.swapaxes(each, 0, 1)), _within_3_sigma(each)]
            for name, each in cases
            if each
        ),
    )
    if (folder := run.kitti / "sequences/01/velodyne").is_dir():
        sigmas = [triangle_sigmas(sorted(folder.iterdir()), each) for each in TRIANGLES]
        header = "Triangles", "Largest closing error on any axis, sigma"
        run.table("Registrations round KITTI's scans", header, [[len(sigmas), max(sigmas)]])


def triangle_sigmas(files: list[Path], corners: tuple[int, int, int]) -> float:
    first, second, third = (load(files[index]) for index in corners)
    edges = [register_clouds(*each) for each in ((second, first), (third, second), (first, third))]
    error = log(edges[0].T_target_source @ edges[1].T_target_source @ edges[2].T_target_source)
    return float((np.abs(error) / np.sqrt(sum(each.covariance.diagonal() for each in edges))).max())


def _within_3_sigma(samples: Samples) -> float:
    return 100 * float(np.mean([(errors < 3 * stds).all() for errors, stds in samples]))


def _odometry(run: Run) -> Iterator[tuple[str, Samples]]:
    for name, place in ("Freiburg", "freiburg"), ("Intel", "intel_drive"):
        if (folder := run.data / "laser" / place).is_dir():
            frames = laser.noisy_scans(folder, 0, run.quick)
            outcome = laser.recording(folder).track(frames=frames)
            poses, std_between = outcome.poses, summed_stds(outcome)
            yield (
                f"2-D odometry, {name}",
                [
                    (pose_error(inverse(poses[a]) @ poses[b], truth), std_between(a, b))
                    for a, b, truth in laser.relations(folder, frames)
                    if 0 < frames[b].stamp - frames[a].stamp < _MAX_INTERVAL
                ],
            )


def _registration(run: Run) -> Iterator[tuple[str, Samples]]:
    for pairs in pair_sets(run.data):
        if not pairs.level and pairs.name != "Unrelated":
            results = [
                (register_clouds(*each.clouds()), each) for each in shortened(pairs, run).pairs
            ]
            yield (
                f"register, {pairs.name}",
                [
                    (pose_error(found.T_target_source, pair.truth), _stds(found.covariance))
                    for found, pair in results
                    if found.reliable
                ],
            )


def _flat_registration(run: Run) -> Iterator[tuple[str, Samples]]:
    for name, place in ("Freiburg", "freiburg"), ("Intel", "intel_drive"):
        if (folder := run.data / "laser" / place).is_dir():
            frames = laser.noisy_scans(folder, 0, run.quick)
            results = [
                (register_clouds(frames[b].points, frames[a].points), truth)
                for a, b, truth in list(laser.relations(folder, frames))[5::20]
            ]
            yield (
                f"register, 2-D scans of {name}",
                [
                    (pose_error(found.T_target_source, truth), _stds(found.covariance))
                    for found, truth in results
                    if found.reliable
                ],
            )


def _locating(run: Run) -> Iterator[tuple[str, Samples]]:
    stride, results = 5 if run.quick else 1, {}
    if (intel := run.data / "laser/intel").is_dir():
        grid, truth = read_map(intel / "map.yaml"), read_trajectory(intel / "truth.txt")
        queries = (
            Recording(bag, {"wheel_odom": "/odom"}, scans=True).frames()
            for bag in sorted((intel / "queries").iterdir())[::stride]
        )
        found = [Locator(grid, LidarParameters()).run(scans)[0] for scans in queries]
        results["Intel"] = [(each, true_pose(truth, each)) for each in found]
    if pairs := listed(run.data / "nclt/in_map.txt")[::stride]:
        cloud = CloudMap(load(pairs[0].target))
        queries = ([Scan(stamp=0, points=load(pair.source))] for pair in pairs)
        found = [Locator(cloud, LidarParameters()).run(scans)[0] for scans in queries]
        results["NCLT"] = [(each, pair.truth) for each, pair in zip(found, pairs, strict=True)]
    for name, located in results.items():
        yield (
            f"locate, {name}",
            [
                (pose_error(each.T_map_base, pose), _stds(each.covariance))
                for each, pose in located
                if each.reliable
            ],
        )


def _stds(covariance: Array) -> Array:
    return np.sqrt(covariance.diagonal().reshape(2, 3).sum(axis=1))
