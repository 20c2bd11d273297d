"""Finding a robot in a map: in the right building, in the wrong one, and in a large one."""

import multiprocessing
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.cloud_sets import listed, load
from benchmarks.report import Run, megabytes, timed
from benchmarks.tracking import Recording
from gtm_core.geometry import Array, inverse, planar_pose
from gtm_core.io.formats.maps import read_occupancy_map
from gtm_core.io.formats.trajectories import read_trajectory
from gtm_core.pipelines.frames import Scan
from gtm_core.pipelines.localization.locator import Location, Locator
from gtm_core.pipelines.scan.cloud.cloud_map import CloudMap
from gtm_core.pipelines.scan.match import ScanMap
from gtm_core.settings.groups import LidarParameters

_RIGHT = 0.3, 0.1  # metres and radians
_LARGE = 4000  # cells along a side


def measure(run: Run) -> None:
    if not (intel := run.data / "laser/intel").is_dir():
        print(f"No laser/ in {run.data}, so it is left out; see --data.")
        return
    scan_map, truth = read_occupancy_map(intel / "map.yaml"), read_trajectory(intel / "truth.txt")
    queries = [_scans(bag) for bag in sorted((intel / "queries").iterdir())]
    _locate(queries[0], scan_map)  # compiles, and prepares the map
    results = [_locate(scans, scan_map) for scans in queries[:: 5 if run.quick else 1]]
    right = [
        _near(each.T_map_base, truth.poses[np.abs(truth.seconds - each.stamp).argmin()])
        for each, _ in results
    ]
    rows = [["Intel's scans in its map", *_row(results, right)]]

    foreign = _scans(run.data / "laser/freiburg/bag")
    results = [
        _locate(foreign[start:], scan_map) for start in range(0, 4800, 1600 if run.quick else 400)
    ]
    rows.append(["Freiburg's scans in Intel's map", *_row(results, [False] * len(results))])
    rows += [*_twin_rooms(run.out / "twins"), *_in_a_cloud(run)]
    header = [
        "Tries",
        "Right and reliable",
        "Wrong yet reliable",
        "Median s",
        "Mean s",
        "Longest s",
    ]
    run.table("gtm locate", ["Set", *header], rows)
    with multiprocessing.get_context("spawn").Pool(1) as fresh:  # for its peak memory
        row = fresh.apply(_in_a_large_map, (intel,))
    run.table(
        "A map of 200 x 200 m at 5 cm", ["Floor, m²", "Reliable", "Seconds", "Peak MB"], [row]
    )


def _twin_rooms(folder: Path) -> Iterator[list[object]]:
    from lasers import twin_rooms
    from recordings import write_ros2

    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    entries, poses = twin_rooms(folder)
    scans = list(Recording(write_ros2(folder / "bag", entries), scans=True).frames())
    scan_map = read_occupancy_map(folder / "map.yaml")
    for name, end in ("inside one", 8), ("driving out", None):
        results = [_locate(scans[start:end], scan_map) for start in range(5)]
        right = [_near(each.T_map_base, poses[round(5 * each.stamp)]) for each, _ in results]
        yield [f"Generated twin rooms, {name}", *_row(results, right)]


def _in_a_cloud(run: Run) -> Iterator[list[object]]:
    if pairs := listed(run.data / "nclt/in_map.txt")[:: 5 if run.quick else 1]:
        scan_map = CloudMap(load(pairs[0].target))
        queries = [[Scan(stamp=0, points=load(each.source))] for each in pairs]
        _locate(queries[0], scan_map)
        results = [_locate(scans, scan_map) for scans in queries]
        right = [
            pair.is_right(found.T_map_base, 5, 2)
            for pair, (found, _) in zip(pairs, results, strict=True)
        ]
        yield ["NCLT's scans in its cloud", *_row(results, right)]


def _near(pose: Array, truth: Array) -> bool:
    x, y, yaw = planar_pose(inverse(truth) @ pose)
    return bool(np.hypot(x, y) < _RIGHT[0] and abs(yaw) < _RIGHT[1])


def _scans(bag: Path) -> list[Scan]:
    return list(Recording(bag, {"wheel_odom": "/odom"}, scans=True).frames())


def _locate(scans: Iterable[Scan], scan_map: ScanMap) -> tuple[Location, float]:
    (result, _), ms = timed(Locator(LidarParameters()).run, scans, scan_map)
    return result, ms / 1e3


def _row(results: list[tuple[Location, float]], right: list[bool]) -> list[float]:
    reliable, seconds = np.array([(result.reliable, took) for result, took in results]).T
    counts = int(reliable @ right), int(reliable @ np.logical_not(right))
    return [len(results), *counts, np.median(seconds), seconds.mean(), seconds.max()]


def _in_a_large_map(intel: Path) -> list[object]:
    """Intel's map, amid mirror images of it, which no pose can fit."""
    scan_map = read_occupancy_map(intel / "map.yaml")
    masks = {}
    for name in "occupied", "free":
        small = getattr(scan_map, name)
        masks[name] = np.tile(small[::-1], _LARGE // np.array(small.shape) + 1)[:_LARGE, :_LARGE]
        masks[name][: len(small), : small.shape[1]] = small
    large = replace(scan_map, **masks)
    result, seconds = _locate(_scans(min((intel / "queries").iterdir())), large)
    return [large.square_metres, result.reliable, seconds, megabytes(peak=True)]
