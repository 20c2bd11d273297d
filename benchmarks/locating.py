"""Finding a robot in a map: in the right building, in the wrong one, and in a large one."""

import multiprocessing
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.cloud_sets import listed, load
from benchmarks.report import Run, megabytes, timed
from benchmarks.scan_ransac import PlaceRansac, in_place_of_search
from benchmarks.tracking import Recording
from gtm_core.estimators.place_search import search_places
from gtm_core.geometry import Array, inverse, planar_pose
from gtm_core.io.formats.maps import read_occupancy_map
from gtm_core.io.formats.trajectories import Trajectory, read_trajectory
from gtm_core.pipelines.frames import Scan
from gtm_core.pipelines.localization.locator import Location, Locator
from gtm_core.pipelines.scan.cloud.cloud_map import CloudMap
from gtm_core.pipelines.scan.match import ScanMap
from gtm_core.settings.groups import LidarParameters

_MAX_ERROR_M = 0.3
_MAX_ERROR_RAD = 0.1
_LARGE_MAP_CELLS = 4000
_RANSAC_HYPOTHESES = 40_000  # for each search


def measure(run: Run) -> None:
    if not (intel := run.data / "laser/intel").is_dir():
        print(f"No laser/ in {run.data}, so it is left out; see --data.")
        return
    scan_map, truth = read_occupancy_map(intel / "map.yaml"), read_trajectory(intel / "truth.txt")
    queries = [_scans(bag) for bag in sorted((intel / "queries").iterdir())]
    _locate(queries[0], scan_map)  # compiles, and prepares the map
    results = [_locate(scans, scan_map) for scans in queries[:: 5 if run.quick else 1]]
    rows = [["Intel's scans in its map", *_row(results, _right(results, truth))]]

    foreign = _scans(run.data / "laser/freiburg/bag")
    results = [_locate(foreign[start:], scan_map) for start in _foreign_starts(run)]
    rows.append(["Freiburg's scans in Intel's map", *_row(results, [False] * len(results))])
    rows += [*_twin_rooms(run.out / "twins"), *_in_a_cloud(run)]
    header = [
        "Tries",
        "Right and reliable",
        "Wrong but reliable",
        "Searches, median s",
        "Searches, longest s",
        "Whole call, median s",
    ]
    run.table("gtm locate", ["Set", *header], rows)
    _ablation(run, scan_map, truth, queries, foreign)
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


def _right(results: list[tuple[Location, float]], truth: Trajectory) -> list[bool]:
    return [_near(each.T_map_base, true_pose(truth, each)) for each, _ in results]


def true_pose(truth: Trajectory, location: Location) -> Array:
    return truth.poses[np.abs(truth.seconds - location.stamp).argmin()]


def _ablation(
    run: Run, scan_map: ScanMap, truth: Trajectory, queries: list[list[Scan]], foreign: list[Scan]
) -> None:
    """RANSAC also looks for the second best place, and is believed if it finds none."""
    rows = []
    for seed in range(1 if run.quick else 5):
        with in_place_of_search(PlaceRansac(_RANSAC_HYPOTHESES, seed), search_places):
            here = [_locate(scans, scan_map) for scans in queries[:: 5 if run.quick else 1]]
            elsewhere = [_locate(foreign[start:], scan_map) for start in _foreign_starts(run)]
        wrong = _row(elsewhere, [False] * len(elsewhere))[2]
        rows.append([seed, *_row(here, _right(here, truth))[1:4], wrong])
    header = ["Right and reliable", "Wrong but reliable", "Median s", "Reliable in Freiburg"]
    run.table("Intel's map, with RANSAC in place of the search", ["Seed", *header], rows)


def _foreign_starts(run: Run) -> range:
    return range(0, 4800, 1600 if run.quick else 400)


def _near(pose: Array, truth: Array) -> bool:
    x, y, yaw = planar_pose(inverse(truth) @ pose)
    return bool(np.hypot(x, y) < _MAX_ERROR_M and abs(yaw) < _MAX_ERROR_RAD)


def _scans(bag: Path) -> list[Scan]:
    return list(Recording(bag, {"wheel_odom": "/odom"}, scans=True).frames())


def _locate(scans: Iterable[Scan], scan_map: ScanMap) -> tuple[Location, float]:
    (result, _), ms = timed(Locator(scan_map, LidarParameters()).run, scans)
    return result, ms / 1e3


def _row(results: list[tuple[Location, float]], right: list[bool]) -> list[float]:
    reliable, searched, took = np.array([(each.reliable, each.seconds, s) for each, s in results]).T
    counts = int(reliable @ right), int(reliable @ np.logical_not(right))
    return [len(results), *counts, np.median(searched), searched.max(), np.median(took)]


def amid_mirror_images(grid: Array) -> Array:
    """A grid of 200 x 200 m, with this one in its corner."""
    copies = _LARGE_MAP_CELLS // np.array(grid.shape) + 1
    large = np.tile(grid[::-1], copies)[:_LARGE_MAP_CELLS, :_LARGE_MAP_CELLS]
    large[: len(grid), : grid.shape[1]] = grid
    return large


def _in_a_large_map(intel: Path) -> list[object]:
    small = read_occupancy_map(intel / "map.yaml")
    large = replace(
        small, occupied=amid_mirror_images(small.occupied), free=amid_mirror_images(small.free)
    )
    result, seconds = _locate(_scans(min((intel / "queries").iterdir())), large)
    return [large.square_metres, result.reliable, seconds, megabytes(peak=True)]
