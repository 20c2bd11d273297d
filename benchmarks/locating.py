"""Finding a 2-D laser in a map: in the right building, in the wrong one, and in a large one."""

import multiprocessing
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.report import Run, megabytes, timed
from benchmarks.tracking import Recording
from gtm_core.frames import Scan
from gtm_core.geometry import inverse, planar_pose
from gtm_core.io.formats.maps import read_map
from gtm_core.io.formats.trajectories import read_trajectory
from gtm_core.pipelines.laser.floor_plan import FloorPlan
from gtm_core.pipelines.locator import Location, Locator
from gtm_core.settings import LidarParameters

_RIGHT = 0.3, 0.1  # metres and radians
_LARGE = 4000  # cells along a side


def measure(run: Run) -> None:
    if not (intel := run.data / "laser/intel").is_dir():
        print(f"No laser/ in {run.data}, so it is left out; see --data.")
        return
    plan, truth = read_map(intel / "map.yaml"), read_trajectory(intel / "truth.txt")
    queries = [_scans(bag) for bag in sorted((intel / "queries").iterdir())]
    _locate(queries[0], plan)  # compiles, and prepares the map
    results = [_locate(scans, plan) for scans in queries[:: 5 if run.quick else 1]]
    right = []
    for result, _ in results:
        true = truth.poses[np.abs(truth.seconds - result.stamp).argmin()]
        x, y, yaw = planar_pose(inverse(true) @ result.T_map_base)
        right.append(np.hypot(x, y) < _RIGHT[0] and abs(yaw) < _RIGHT[1])
    rows = [["Intel's scans in its map", *_row(results, right)]]

    foreign = _scans(run.data / "laser/freiburg/bag")
    results = [
        _locate(foreign[start:], plan) for start in range(0, 4800, 1600 if run.quick else 400)
    ]
    rows.append(["Freiburg's scans in Intel's map", *_row(results, [False] * len(results))])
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


def _scans(bag: Path) -> list[Scan]:
    return list(Recording(bag, {"wheel_odom": "/odom"}, scans=True).frames())


def _locate(scans: Iterable[Scan], plan: FloorPlan) -> tuple[Location, float]:
    (result, _), ms = timed(Locator(LidarParameters()).run, scans, plan)
    return result, ms / 1e3


def _row(results: list[tuple[Location, float]], right: list[bool]) -> list[float]:
    reliable, seconds = np.array([(result.reliable, took) for result, took in results]).T
    counts = int(reliable @ right), int(reliable @ np.logical_not(right))
    return [len(results), *counts, np.median(seconds), seconds.mean(), seconds.max()]


def _in_a_large_map(intel: Path) -> list[object]:
    """Intel's map, amid mirror images of it, which no pose can fit."""
    plan = read_map(intel / "map.yaml")
    masks = {}
    for name in "occupied", "free":
        small = getattr(plan, name)
        masks[name] = np.tile(small[::-1], _LARGE // np.array(small.shape) + 1)[:_LARGE, :_LARGE]
        masks[name][: len(small), : small.shape[1]] = small
    large = replace(plan, **masks)
    result, seconds = _locate(_scans(min((intel / "queries").iterdir())), large)
    return [large.square_metres, result.reliable, seconds, megabytes(peak=True)]
