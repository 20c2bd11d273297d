"""The cases where a global search should win: wide baselines, many outliers, wrong thresholds.

On real KITTI images, 2-point RANSAC replaces the branch-and-bound and nothing else. It has the same
model, loss and refinement, and the time that the search took on the same pair.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import cv2
import numpy as np

from benchmarks.baselines.planar_ransac import ransac_planar
from benchmarks.report import Run, timed
from gtm_core.estimators import epipolar, planar
from gtm_core.estimators.defaults import PLANAR_THRESHOLD
from gtm_core.estimators.matches import usable_matches
from gtm_core.estimators.planar_problem import search_planar
from gtm_core.geometry import Array, inverse, rotation_angle
from gtm_core.io.files import files_in
from gtm_core.io.formats.calibration_files import read_calibration
from gtm_core.io.formats.trajectories import read_trajectory
from gtm_core.pipelines.frames import Pinhole
from gtm_core.search.engine import Limits

_FEATURES = 1000
_GAPS = 5, 10, 20  # frames
_LOWE_RATIO = 0.8
_MAX_NEIGHBOURS = 12
_INLIER_DISTANCE_PX = 2.0  # from the true epipolar geometry, which is itself not exact
_BIN_RATIO = 1.25  # by which a pair's inlier share may differ from its bin's
_MAGSAC_THRESHOLD_PX = 1.0
_MAX_ERROR_DEG = 5.0
_SEEDS = range(5)


@dataclass(frozen=True)
class _Pair:
    points: Array  # 4 x N, normalised: x and y in the source image, then in the target
    focal: float
    T_target_source: Array

    def error(self, rotation: Array, translation: Array) -> float:
        """The larger of the errors in rotation and in the direction of travel, in degrees."""
        true = self.T_target_source
        cosine = translation @ true[:3, 3] / np.linalg.norm(true[:3, 3])
        return math.degrees(
            max(rotation_angle(true[:3, :3].T @ rotation), math.acos(np.clip(cosine, -1, 1)))
        )

    @functools.cached_property
    def inlier_share(self) -> float:
        """The matches that fit the true motion, less as many as do when they are shuffled.

        Some wrong matches lie on their epipolar line by chance, which matters at 99 % outliers.
        """
        random, source, target = np.random.default_rng(0), self.points[:2], self.points[2:]
        shuffled = (np.vstack([source, random.permutation(target, axis=1)]) for _ in range(5))
        chance = np.mean([self._share_that_fits(each) for each in shuffled])
        return max(self._share_that_fits(self.points) - float(chance), 0.0)

    def _share_that_fits(self, points: Array) -> float:
        points, rows = np.ascontiguousarray(points), np.empty((6, points.shape[1]))
        rotation, translation = self.T_target_source[:3, :3].copy(), self.T_target_source[:3, 3]
        direction = translation / np.linalg.norm(translation)
        epipolar.sampson(points, rotation, np.column_stack([direction] * 3), rows)
        limit = _INLIER_DISTANCE_PX / self.focal
        in_front = epipolar.parallax(points, rotation, direction)[0] > -limit
        return float(np.mean((np.abs(rows[5]) < limit) & in_front))


class _Sequence:
    def __init__(self, folder: Path, truth: Array) -> None:
        self._camera = Pinhole.of(read_calibration(folder / "calib.txt").matrix)
        self._files, self.truth = files_in(folder / "image_0", {".png"}), truth
        self._features = functools.cache(self._detect)
        self._neighbours = functools.cache(self._match)

    def __len__(self) -> int:
        return len(self._files)

    def pair(self, first: int, gap: int, neighbours: int = 1, ratio_test: bool = False) -> _Pair:
        """Each feature matched to its nearest `neighbours` in the image `gap` frames later."""
        second = first + gap
        nearest, distances = self._neighbours(first, second)
        kept = distances[:, 0] < _LOWE_RATIO * distances[:, 1] if ratio_test else slice(None)
        source = self._features(first)[0][kept].repeat(neighbours, axis=0)
        target = self._features(second)[0][nearest[kept, :neighbours].ravel()]
        points, _ = usable_matches(source, target, width=2, min_count=2)
        motion = inverse(self.truth[second]) @ self.truth[first]
        return _Pair(points, self._camera.fx, motion)

    def pair_with_inlier_share(self, first: int, share: float) -> _Pair | None:
        """At the shortest gap at which some number of neighbours gives about this share."""
        for gap in (gap for gap in _GAPS if first + gap < len(self)):
            pairs = (self.pair(first, gap, count) for count in range(1, _MAX_NEIGHBOURS + 1))
            closest = min(pairs, key=lambda pair: abs(pair.inlier_share - share))
            if share / _BIN_RATIO < closest.inlier_share < share * _BIN_RATIO:
                return closest
        return None

    def _detect(self, index: int) -> tuple[Array, Array]:
        image = cv2.imread(str(self._files[index]), cv2.IMREAD_GRAYSCALE)
        keypoints, descriptors = cv2.SIFT.create(_FEATURES).detectAndCompute(image, None)
        return self._camera.normalise(np.array([each.pt for each in keypoints])), descriptors

    def _match(self, first: int, second: int) -> tuple[Array, Array]:
        descriptors = self._features(first)[1], self._features(second)[1]
        distances, nearest = cv2.batchDistance(*descriptors, cv2.CV_32F, K=_MAX_NEIGHBOURS)
        return nearest, distances


class _Result(NamedTuple):
    error: float  # degrees
    ms: float  # of the search alone
    loss: float = math.nan  # thresholds


def _fit(pair: _Pair, threshold: float, search: Callable[..., object]) -> _Result:
    with patch.object(planar, "search_planar", search):
        fit, found = planar.fit_two_views(pair.points, np.eye(3), threshold, "certified", Limits())
    error = pair.error(fit.rotation, fit.translation)
    return _Result(error, 1e3 * found.seconds, found.cost / threshold)


def _magsac(pair: _Pair, pixels: float) -> _Result:
    source, target = (pair.focal * each.T.copy() for each in (pair.points[:2], pair.points[2:]))
    camera = np.diag([pair.focal, pair.focal, 1])
    options = camera, cv2.USAC_MAGSAC, 0.999, pixels
    (essential, mask), ms = timed(cv2.findEssentialMat, source, target, *options)
    if essential is None:
        return _Result(180.0, ms)
    _, rotation, translation, _ = cv2.recoverPose(essential[:3], source, target, camera, mask=mask)
    return _Result(pair.error(rotation, translation.ravel()), ms)


def _compare(pair: _Pair, threshold_factor: float) -> list[_Result]:
    """GTM, MAGSAC, and then RANSAC with each seed."""
    threshold = threshold_factor * PLANAR_THRESHOLD
    gtm = _fit(pair, threshold, search_planar)
    ransacs = (functools.partial(ransac_planar, seed=n, seconds=gtm.ms / 1e3) for n in _SEEDS)
    magsac = _magsac(pair, threshold_factor * _MAGSAC_THRESHOLD_PX)
    return [gtm, magsac, *(_fit(pair, threshold, ransac) for ransac in ransacs)]


def _cases(sequences: list[_Sequence], stride: int) -> Iterator[tuple[str, list[_Pair], float]]:
    """Each case's name, its pairs, and its threshold as a multiple of the default."""

    def starts(gap: int) -> Iterable[tuple[_Sequence, int]]:
        return ((each, first) for each in sequences for first in range(0, len(each) - gap, stride))

    for ratio_test, name in (True, "ratio test"), (False, "unfiltered"):
        for gap in _GAPS:
            pairs = [each.pair(first, gap, ratio_test=ratio_test) for each, first in starts(gap)]
            yield f"{gap} frames apart, {name}", pairs, 1

    for percent in 95, 98, 99:
        found = (each.pair_with_inlier_share(first, 1 - percent / 100) for each, first in starts(5))
        yield f"About {percent} % outliers", [pair for pair in found if pair], 1

    pairs = [each.pair(first, 5) for each, first in starts(5)]
    for factor in 0.2, 0.5, 1, 2, 5:
        yield f"5 frames apart, threshold x {factor:g}", pairs, factor


def measure(run: Run) -> None:
    sequences = [
        _Sequence(run.kitti / "sequences" / file.stem, read_trajectory(file).poses)
        for file in files_in(run.kitti / "poses", {".txt"})
    ]
    if not sequences:
        print(f"No KITTI data in {run.kitti}, so the hard matches are left out; see --kitti.")
        return
    _compare(sequences[0].pair(0, 1), 1)  # compiles
    successes, details = [], []
    for name, pairs, factor in _cases(sequences, 20 if run.quick else 3):
        if not pairs:
            continue
        errors, ms, losses = np.transpose([_compare(pair, factor) for pair in pairs])
        matches = int(np.median([pair.points.shape[1] for pair in pairs]))
        outliers = 100 - 100 * np.median([pair.inlier_share for pair in pairs])
        gtm, magsac, *ransac = 100 * np.mean(errors < _MAX_ERROR_DEG, axis=1)
        rates = gtm, np.median(ransac), min(ransac), max(ransac), magsac
        successes.append([name, len(pairs), matches, outliers, *rates])
        medians = (np.median(each[rows]) for each in (errors, ms) for rows in (0, np.s_[2:], 1))
        missed = losses[2:] > losses[0] + 1  # by more than one outlier's loss
        details.append([name, *medians, 100 * np.mean(missed)])

    title = f"Hard KITTI pairs: % within {_MAX_ERROR_DEG:g} degrees in rotation and in direction"
    header = ["Case", "Pairs", "Matches", "Outliers, %", "GTM", "RANSAC, median seed"]
    run.table(title, [*header, "Worst seed", "Best seed", "USAC_MAGSAC"], successes)
    methods = "GTM", "RANSAC", "USAC_MAGSAC"
    header = ["Case", *(f"{method}, {unit}" for unit in ("degrees", "ms") for method in methods)]
    title = "The same pairs: median error and time (for GTM and RANSAC, of the search alone)"
    run.table(title, [*header, "RANSAC misses the optimum, %"], details)
