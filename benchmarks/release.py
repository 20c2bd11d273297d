"""The estimators beside those of an earlier release."""

import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.photo_pairs import as_homography, reference_pairs
from benchmarks.report import Run
from gtm_core.scene.simulations import regression_samples

Call = tuple[str, tuple[Any, ...], dict[str, Any]]
Results = list[dict[str, Any]]
_HERE = Path(__file__).resolve().parent


def measure(run: Run) -> None:
    if not run.release:
        return print("No --release is given, so the comparison with one is left out.")
    rows, roots = [], (_HERE.parent, run.release.resolve())

    def compare(name: str, calls: list[Call], is_right: Any, rounds: int = 3) -> None:
        turns = [[_results(run, root, calls) for root in roots] for _ in range(rounds)]
        times = [[[each["ms"] for each in results] for results in turn] for turn in turns]
        ours, theirs = np.median(np.min(times, axis=0), axis=1)
        right = [sum(map(is_right, range(len(calls)), results)) for results in turns[0]]
        proven = [sum(each["certificate"]["certified"] for each in side) for side in turns[0]]
        counts = (f"{now}; {before}" for now, before in (right, proven))
        rows.append([name, len(calls), *counts, ours, theirs, theirs / ours])

    if pairs := reference_pairs(run):
        compare(
            "Rotation and focal length, real pairs",
            [("estimate_rotation_and_focal", (each.source, each.target), {}) for each in pairs],
            lambda n, found: pairs[n].is_solved_by(
                as_homography(found["rotation"], found["focal"])
            ),
        )
    compare(
        "A user's circle",
        [("circle", _circle(seed), {"threshold": 0.05}) for seed in range(3)],
        lambda _, found: np.allclose(found["x"], (2.5, 1, -2), atol=0.05),
        rounds=1,
    )
    for size, count in ((3, 15), (4, 5), (5, 2))[: 2 if run.quick else 3]:
        samples = [regression_samples(np.random.default_rng(seed), size) for seed in range(count)]
        options = {"threshold": 0.02, "bounds": [(-10, 10)] * size}
        compare(
            f"Regression in {size}-D, 90 % outliers",
            [("fit_linear", (a, y), options) for a, y, _ in samples],
            lambda n, found, true=samples: np.allclose(
                found["coefficients"], true[n][2], atol=0.05
            ),
            rounds=6 - size,
        )
    header = ["Problem", "Count", "Right, now; then", "Certified", "ms", "ms then", "Speed"]
    return run.table("Whole calls, beside the release", header, rows)


def _results(run: Run, root: Path, calls: list[Call]) -> Results:
    files = run.out.resolve() / "calls.pickle", run.out.resolve() / "results.pickle"
    files[0].write_bytes(pickle.dumps(calls))
    command = [sys.executable, _HERE / "release_jobs.py", *files]
    subprocess.run(command, env=os.environ | {"PYTHONPATH": str(root)}, check=True)
    return pickle.loads(files[1].read_bytes())


def _circle(seed: int) -> tuple[Any, ...]:
    """As in examples/circle.py."""
    random = np.random.default_rng(seed)
    angles = random.uniform(0, 2 * np.pi, 40)
    ring = 2.5 * np.array([np.cos(angles), np.sin(angles)]).T + (1, -2)
    return tuple(np.vstack([random.normal(ring, 0.01), random.uniform(-6, 6, (160, 2))]).T)
