"""2-D scan odometry with only the branch-and-bound replaced: by the prediction, and by RANSAC."""

import itertools
import multiprocessing
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import laser
from benchmarks.report import Run
from benchmarks.scan_ransac import GridRansac, in_place_of_search
from benchmarks.tracking import Outcome
from gtm_core.geometry import Array
from gtm_core.pipelines.scan.odometry import ScanOdometry
from gtm_core.search.engine import Certificate, Limits, search
from gtm_core.search.problem import EnclosedProblem
from gtm_core.settings.groups import LidarParameters

# Whether there are wheels; the stride; and RANSAC's hypotheses, for about as much CPU time as GTM.
_INPUTS = {
    "Wheels": (True, 1, 1000),
    "No wheels": (False, 1, 1000),
    "No wheels, every 5th scan": (False, 5, 6000),
}
_SEARCHES = "GTM", "Prediction", "RANSAC"


def measure(run: Run) -> None:
    if not (folder := run.data / "laser/freiburg").is_dir():
        print(f"No laser/ in {run.data}, so it is left out; see --data.")
        return
    rows = []
    with multiprocessing.get_context("spawn").Pool() as pool:
        for inputs, method in itertools.product(_INPUTS, _SEARCHES):
            jobs = [(folder, inputs, method, seed, run.quick) for seed in laser.seeds(run)]
            results = np.array(pool.starmap(_track, jobs))
            lost, ms = np.median(results[:, 2:], axis=0)
            rows.append([inputs, method, *laser.error_cells(results[:, :2]), lost, ms])
    run.table(
        "Freiburg 079 with the search replaced, over noise seeds",
        ["Input", "Search", *laser.ERROR_COLUMNS, "Lost scans", "CPU ms per scan"],
        rows,
    )


def _track(folder: Path, inputs: str, method: str, seed: int, quick: bool) -> list[float]:
    has_wheels, stride, hypotheses = _INPUTS[inputs]
    # With a stride, the start of the log has no relation between two of the scans that remain.
    frames = laser.noisy_scans(folder, seed, quick and stride == 1)[::stride]
    if not has_wheels:
        frames = [replace(frame, wheels=None, around=None) for frame in frames]
    searches = {"GTM": search, "Prediction": _predict, "RANSAC": GridRansac(hypotheses, seed)}
    odometry = ScanOdometry(LidarParameters(), laser=True)
    odometry.warm_up()
    with in_place_of_search(searches[method]):
        estimates = [odometry.process(frame) for frame in frames[:3]]  # compiles RANSAC
        started = time.process_time()
        outcome = Outcome(estimates + [odometry.process(frame) for frame in frames[3:]])
    cpu_ms = 1e3 * (time.process_time() - started) / len(frames)
    errors = laser.relation_errors(folder, frames, outcome.poses)
    return [*map(np.mean, errors), outcome.lost, cpu_ms]


def _predict(
    problem: EnclosedProblem, threshold: float, limits: Limits, ceiling: float
) -> tuple[Array, Certificate]:
    """Finds nothing that beats ICP from the prediction."""
    return problem.domain.mean(axis=1), Certificate(ceiling, 0.0, False, 0, 0.0)
