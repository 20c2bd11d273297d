"""Visual odometry with its branch-and-bound replaced, and nothing else.

The epipolar refinement, the second start and the recoveries are the same for every variant.
Rounding can move these figures, so each is measured on several copies with slight image noise.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.baselines.planar_ransac import ransac_planar
from benchmarks.report import Run
from benchmarks.robots import Score, drift_over, real_recordings
from benchmarks.tracking import Recording
from benchmarks.visual import MAX_FRAMES, camera_drives, gap_recovery
from gtm_core.estimators import planar
from gtm_core.geometry import Array
from gtm_core.pipelines.frames import R_BASE_OPTICAL, CameraFrame
from gtm_core.pipelines.visual import pose_estimation
from gtm_core.pipelines.visual.estimate import Prediction
from gtm_core.search.engine import Certificate

_SEEDS = 5
_NOISE_GREY_LEVELS = 1.0  # standard deviation
_VARIANTS = "GTM", "Prediction", "RANSAC"
Experiment = Callable[[list[CameraFrame]], dict[str, float]]


def measure(run: Run) -> None:
    seeds, drives = range(1 if run.quick else _SEEDS), camera_drives(run)
    cases = list(real_recordings(run.data / "robots")) if (run.data / "robots").is_dir() else []
    cases = [case for case in cases if case[0] != "Garden"]  # it has no ground truth
    cases += [
        (f"KITTI {name}", recording, functools.partial(drift_over, 25, truth))
        for name, recording, truth in drives
    ]
    if not cases:
        print(f"No robots/ or kitti/ in {run.data}, so the camera's ablation is left out.")
        return
    header, note = ["Recording", "Measure", *_VARIANTS], f"median and range of {len(seeds)} seeds"

    rows = []
    for name, recording, score in cases:
        experiment = functools.partial(_track_and_score, recording, score)
        rows += _compare(name, list(recording.frames()), experiment, seeds)
    run.table(f"Only the search replaced, on real recordings: {note}", header, rows)

    rows = []
    for name, recording, truth in drives:
        frames = list(itertools.islice(recording.frames(), MAX_FRAMES))
        experiment = functools.partial(gap_recovery, recording, truth=truth, quick=run.quick)
        rows += _compare(f"KITTI {name}", frames, experiment, seeds)
    run.table(f"Only the search replaced, across ten black frames: {note}", header, rows)


def _track_and_score(
    recording: Recording, score: Score, frames: list[CameraFrame]
) -> dict[str, float]:
    return score(recording.track(frames=frames).poses)


def _compare(
    name: str, frames: list[CameraFrame], experiment: Experiment, seeds: range
) -> list[list[str]]:
    """A row for each of the experiment's figures. All variants get the same noisy frames."""
    results: dict[str, dict[str, list[float]]] = {}
    for seed in seeds:
        random = np.random.default_rng(seed)
        noisy = [_with_noise(frame, random) for frame in frames]
        for variant in _VARIANTS:
            with _search_replaced_by(variant, seed):
                for figure, value in experiment(noisy).items():
                    results.setdefault(figure, {}).setdefault(variant, []).append(value)
    return [[name, figure, *map(_summary, each.values())] for figure, each in results.items()]


def _with_noise(frame: CameraFrame, random: np.random.Generator) -> CameraFrame:
    def noisy(image: Array) -> Array:
        noise = _NOISE_GREY_LEVELS * random.standard_normal(image.shape, np.float32)
        return np.rint(image + noise).clip(0, 255).astype(np.uint8)

    right = None if frame.right is None else noisy(frame.right)
    return replace(frame, image=noisy(frame.image), right=right)


def _summary(values: list[float]) -> str:
    digits = 0 if isinstance(values[0], int) else 2
    return "{:.{n}f} ({:.{n}f} to {:.{n}f})".format(*np.percentile(values, [50, 0, 100]), n=digits)


@contextlib.contextmanager
def _search_replaced_by(variant: str, seed: int) -> Iterator[None]:
    search_motion = pose_estimation.search_motion

    def from_prediction(prediction: Prediction, *arguments: Any) -> Any:
        with mock.patch.object(planar, "search_planar", return_value=_predicted_angles(prediction)):
            return search_motion(prediction, *arguments)

    patches = {
        "GTM": contextlib.nullcontext(),
        "Prediction": mock.patch.object(pose_estimation, "search_motion", from_prediction),
        "RANSAC": mock.patch.object(
            planar, "search_planar", functools.partial(ransac_planar, seed=seed)
        ),
    }
    with patches[variant]:
        yield


def _predicted_angles(prediction: Prediction) -> tuple[float, float, Certificate]:
    """The predicted motion's yaw and heading, as `search_planar` would return them."""
    R_level_camera = R_BASE_OPTICAL.T @ prediction.mount[:3, :3]
    rotation = R_level_camera @ prediction.T_current_key[:3, :3] @ R_level_camera.T
    x, _, z = R_level_camera @ prediction.T_current_key[:3, 3]
    yaw, heading = math.atan2(rotation[0, 2], rotation[2, 2]), math.atan2(x, z)
    return yaw, math.remainder(heading, math.pi), Certificate(math.inf, 0.0, False, 0, 0.0)
