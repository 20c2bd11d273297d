"""3-D registration and odometry with only the branch-and-bound replaced.

RANSAC gets the same correspondences, pruning, loss, refinement and verification. The prediction is
the motion model's for the odometry, and no motion for a pair of clouds.
"""

import functools
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.cloud_sets import SCORE_COLUMNS, gtm, pair_sets, score, shortened
from benchmarks.report import Run, median_and_range
from benchmarks.scan_ransac import CloudRansac, in_place_of_search
from benchmarks.tracking import kitti_drives
from gtm_core.estimators.candidate import Candidate
from gtm_core.geometry import inverse
from gtm_core.io.results.metrics import drift
from gtm_core.pipelines.scan.cloud.matcher import CloudMatcher
from gtm_core.pipelines.scan.cloud.verification import Verifier
from gtm_core.pipelines.scan.warm_up import warm_up
from gtm_core.search.engine import Certificate
from gtm_core.settings.groups import RegistrationParameters

_RANSAC_SAMPLES = 10_000
_EXTREMES = "Fewest right", "Most right", "Most wrong but reliable"


def measure(run: Run) -> None:
    warm_up(RegistrationParameters(), is_2d=False)
    run.table(
        "Registration with the search replaced; RANSAC's are medians over seeds",
        ["Set", "Pairs", "Search", *SCORE_COLUMNS[:3], "CPU s per pair", *_EXTREMES],
        _registration(run),
    )
    run.table(
        "KITTI's scans with the search replaced: drift over 10 m, %",
        ["Scans", "Search", "Drift", "Lowest", "Highest", "Lost"],
        _odometry(run),
    )


def _variants(run: Run) -> dict[str, list[AbstractContextManager[None]]]:
    seeds = range(1 if run.quick else 5)
    ransac = [in_place_of_search(CloudRansac(_RANSAC_SAMPLES, seed)) for seed in seeds]
    return {
        "GTM": [nullcontext()],
        "Prediction": [_prediction_in_place_of_search()],
        "RANSAC": ransac,
    }


def _registration(run: Run) -> Iterator[list[object]]:
    for pairs in (shortened(each, run) for each in pair_sets(run.data)):
        for name, variants in _variants(run).items():
            scores = []
            for variant in variants:
                started = time.process_time()
                with variant:
                    counts = score(functools.partial(gtm, level=pairs.level), pairs)[:3]
                scores.append([*counts, (time.process_time() - started) / len(pairs.pairs)])
            right, _, wrong, _ = np.transpose(scores)
            extremes = right.min(), right.max(), wrong.max()
            yield [pairs.name, len(pairs.pairs), name, *np.median(scores, axis=0), *extremes]


def _odometry(run: Run) -> Iterator[list[object]]:
    for drive, recording, truth in kitti_drives(run.kitti):
        for stride in (1, 10) if recording.scans else ():
            frames = list(recording.frames())[::stride]
            for name, variants in _variants(run).items():
                drifts, lost = [], 0
                for variant in variants:
                    with variant:
                        outcome = recording.track(frames=frames)
                    poses = outcome.poses
                    drifts.append(drift(poses, truth[::stride][: len(poses)], [10]).translation)
                    lost = max(lost, outcome.lost)
                yield [f"{drive}, stride {stride}", name, *median_and_range(drifts), lost]


@contextmanager
def _prediction_in_place_of_search() -> Iterator[None]:
    predicted, search = np.eye(4), CloudMatcher._search

    def search_from_prediction(matcher: CloudMatcher, prediction: Any) -> Any:
        predicted[:] = inverse(prediction.previous_pose) @ prediction.pose
        return search(matcher, prediction)

    def candidates(_: Verifier, pairs: Any, gravity: Any) -> list[Candidate]:
        points, nothing = (pairs.source, pairs.target), Certificate(0, 0, False, 0, 0)
        return [Candidate.grown(predicted.copy(), points, 1.2 * pairs.voxel, nothing, np.zeros(0))]

    with (
        patch.object(CloudMatcher, "_search", search_from_prediction),
        patch.object(Verifier, "_candidates", candidates),
    ):
        yield
