"""Panoramas with only the branch-and-bound replaced: by RANSAC, or by the prediction.

The features, the refinement, the verification and the bundle adjustment all stay as they are.
"""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import cv2
import numpy as np

from benchmarks.baselines.rotation_ransac import ransac
from benchmarks.panorama import RING_FOCAL_PX, render_ring
from benchmarks.photo_pairs import Matches, as_homography, photo_sets, reference_pairs
from benchmarks.report import Run
from gtm_core import estimate_rotation_and_focal
from gtm_core.errors import NoResultError
from gtm_core.geometry import Array, quaternion_from_rotation
from gtm_core.io.files import IMAGE_SUFFIXES, files_in
from gtm_core.io.formats.images import read_image
from gtm_core.pipelines.frames import R_BASE_OPTICAL, SECOND, ColourFrame
from gtm_core.pipelines.panorama.layout import Layout
from gtm_core.pipelines.panorama.pairwise import PairwiseMatch, match_pair
from gtm_core.pipelines.panorama.photo import Photo
from gtm_core.pipelines.panorama.stitcher import estimate_layout
from gtm_core.pipelines.panorama.tracker import PanoramaTracker
from gtm_core.pipelines.pipeline import State
from gtm_core.runtime.log import logger
from gtm_core.scene.sequence import TURNING_CAMERA, TURNING_SIZE, turning_pose
from gtm_core.scene.sphere import ring_errors
from gtm_core.scene.street import Street
from gtm_core.search.engine import Certificate, search
from gtm_core.search.problem import EnclosedProblem
from gtm_core.settings.groups import StitchParameters

_SEARCH = "gtm_core.estimators.rotation_problem.search"
_CALLERS_OF_MATCH_PAIR = (
    "gtm_core.pipelines.panorama.tracker",
    "gtm_core.pipelines.panorama.registration",
)
_SEEDS = 5
_THRESHOLDS_PX = 2, 4, 6
_STREAM_STEPS_DEG = 1, 2, 10
_STREAM_LENGTH_DEG = 370
_PARAMETERS = StitchParameters()


def measure(run: Run) -> None:
    if pairs := reference_pairs(run):
        title = f"{len(pairs)} real reference pairs: median error under 3 px, %"
        header = [f"Threshold {threshold} px" for threshold in _THRESHOLDS_PX]
        _compare(run, title, header, lambda _: [_solved(pairs, px) for px in _THRESHOLDS_PX])

    if folders := photo_sets(run):
        header = [f"{each.name}, of {len(files_in(each, IMAGE_SUFFIXES))}" for each in folders]
        title = "Real sets: photos placed"
        _compare(run, title, header, lambda _: [len(_stitch(each).rotations) for each in folders])

    errors = ["Largest rotation error, degrees", "Focal length error, %"]
    if (file := run.data / "panoramas/equirectangular.jpg").exists():
        truth = render_ring(ring := run.out / "views/ring", cv2.imread(str(file)))
        title, header = f"A generated ring of {len(truth)} photos", ["Photos placed", *errors]
        _compare(run, title, header, lambda _: _ring_figures(_stitch(ring), truth))

    street = Street()
    render = functools.cache(
        lambda yaw: street.image(turning_pose(yaw), TURNING_CAMERA, TURNING_SIZE)
    )
    for step in _STREAM_STEPS_DEG[-1:] if run.quick else _STREAM_STEPS_DEG:
        images = {yaw: render(yaw) for yaw in range(0, _STREAM_LENGTH_DEG + 1, step)}
        title = f"A generated stream of {len(images)} frames, in {step}-degree steps"
        _compare(run, title, ["Frames tracked, %", *errors], functools.partial(_track, images))


class _Prediction:
    """Stands in for the search. It predicts no rotation, unless it follows a tracker."""

    def __init__(self) -> None:
        self._rotation, self._focal_in_thresholds = np.eye(3), math.inf

    def __call__(self, problem: EnclosedProblem, threshold: float, _: Any) -> tuple[Array, Any]:
        focal = self._focal_in_thresholds * threshold  # the problem has a unit of its own
        k = float(np.clip(focal**-2, *problem.domain[3]))
        x, y, z, w = quaternion_from_rotation(self._rotation)
        roll = 2 * math.atan(z / w)
        shift = np.array([y, -x]) * math.cos(roll / 2) / (w * math.sqrt(k or 1))
        return np.array([roll, *shift, k]), Certificate(math.nan, 0.0, False, 0, 0.0)

    @contextmanager
    def following(self, tracker: PanoramaTracker) -> Iterator[None]:
        """Predicts the tracker's focal length and its latest rotation, as it has no velocity."""

        def predict_and_match(first: Photo, second: Photo, *rest: Any) -> PairwiseMatch | None:
            assert tracker.mosaic
            layout = tracker.mosaic.layout
            self._rotation = tracker.R_panorama_camera.T @ layout.rotations[first]
            self._focal_in_thresholds = layout.focal / (_PARAMETERS.threshold * first.pixel_size)
            return match_pair(first, second, *rest)

        tracking, loop_closing = (f"{module}.match_pair" for module in _CALLERS_OF_MATCH_PAIR)
        with patch(tracking, predict_and_match), patch(loop_closing, predict_and_match):
            yield


def _compare(
    run: Run, title: str, header: list[str], experiment: Callable[[_Prediction], list[float]]
) -> None:
    """A table of the experiment's figures with each stand-in for the search."""

    def figures(solver: Callable[..., Any]) -> list[float]:
        with patch(_SEARCH, solver), patch.object(logger, "disabled", True):
            return experiment(prediction)

    def seeded_ransac(seed: int) -> Callable[..., Any]:
        random = np.random.default_rng(seed)
        return lambda problem, threshold, _: ransac(problem, threshold, random)

    prediction = _Prediction()
    seeds = [figures(seeded_ransac(seed)) for seed in range(2 if run.quick else _SEEDS)]
    rows = [
        ["Branch-and-bound", *figures(search)],
        [f"RANSAC, median of {len(seeds)} seeds", *np.median(seeds, axis=0)],
        ["RANSAC, minimum", *np.min(seeds, axis=0)],
        ["RANSAC, maximum", *np.max(seeds, axis=0)],
        ["Prediction", *figures(prediction)],
    ]
    run.table(title, ["Search", *header], rows)


def _solved(pairs: list[Matches], threshold: float) -> float:
    """The percentage of the pairs whose estimate agrees with the reference."""
    solved = 0
    for pair in pairs:
        estimate = estimate_rotation_and_focal(pair.source, pair.target, threshold=threshold)
        solved += pair.is_solved_by(as_homography(estimate.rotation, estimate.focal))
    return 100 * solved / len(pairs)


def _stitch(folder: Path) -> Layout:
    """An empty layout if no two photos are matched."""

    def load(file: Path) -> ColourFrame:
        return ColourFrame(stamp=0, name=file.name, image=read_image(file))

    files = files_in(folder, IMAGE_SUFFIXES)
    try:
        return estimate_layout(
            {file.name: functools.partial(load, file) for file in files}, _PARAMETERS
        )[0]
    except NoResultError:
        return Layout({}, math.nan)


def _ring_figures(layout: Layout, truth: dict[str, Array]) -> list[float]:
    return [len(layout.rotations), *_errors(layout, truth, RING_FOCAL_PX)]


def _track(images: dict[int, Array], prediction: _Prediction) -> list[float]:
    """The percentage of frames tracked after the first, and the errors of the keyframes."""
    tracker, tracked = PanoramaTracker(_PARAMETERS), 0
    with prediction.following(tracker):
        for index, (yaw, image) in enumerate(images.items()):
            frame = ColourFrame(stamp=index * SECOND // 10, name=str(yaw), image=image)
            tracked += tracker.process(frame).report.state == State.TRACKING
    assert tracker.mosaic
    truth = {str(yaw): R_BASE_OPTICAL.T @ turning_pose(yaw)[:3, :3] for yaw in images}
    errors = _errors(tracker.mosaic.promote_candidates().layout, truth, TURNING_CAMERA.fx)
    return [100 * tracked / (len(images) - 1), *errors]


def _errors(layout: Layout, truth: dict[str, Array], focal_px: float) -> list[float]:
    """The largest rotation error in degrees, and the focal length's error in percent."""
    if len(photos := list(layout.rotations)) < 2:
        return [math.nan, math.nan]
    largest, _ = ring_errors(list(layout.rotations.values()), [truth[each.name] for each in photos])
    return [largest, 100 * abs(layout.focal * photos[0].half_diagonal / focal_px - 1)]
