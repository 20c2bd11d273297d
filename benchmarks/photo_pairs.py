"""The rotation and focal length of pairs of photos, beside OpenCV's homography."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from benchmarks.report import Run, timed
from gtm_core import estimate_rotation_and_focal
from gtm_core.geometry import Array, rotation_angle
from gtm_core.io.files import IMAGE_SUFFIXES, files_in
from gtm_core.scene.simulations import rotation_matches

_MAGSAC_ITERATIONS = 50_000  # which a homography needs at 90 % outliers
_MAX_ERROR_PX = 3
_MAX_MATCHES = 200
_MIN_INLIERS = 15


@dataclass(frozen=True)
class Matches:
    source: Array
    target: Array
    true_source: Array  # the inliers of the reference homography

    true_target: Array  # and where it maps them

    def is_solved_by(self, homography: Array | None) -> bool:
        if homography is None or not np.isfinite(homography).all():
            return False
        mapped = cv2.perspectiveTransform(self.true_source[None], homography)[0]
        return bool(np.median(np.linalg.norm(mapped - self.true_target, axis=1)) < _MAX_ERROR_PX)


def as_homography(rotation: Array, focal: float) -> Array:
    return np.diag([1, 1, 1 / focal]) @ rotation @ np.diag([1, 1, focal])


def photo_sets(run: Run) -> list[Path]:
    roots = [root for root in (run.data / "panoramas", run.passta) if root and root.is_dir()]
    folders = (folder for root in roots for folder in sorted(root.iterdir()))
    return [folder for folder in folders if len(files_in(folder, IMAGE_SUFFIXES)) > 1]


def reference_pairs(run: Run) -> list[Matches]:
    return [pair for folder in photo_sets(run) for pair in _pairs_in(folder)]


def measure(run: Run) -> None:
    _measure_simulation(run)
    if pairs := reference_pairs(run):
        _measure_real_pairs(run, pairs)


def _measure_simulation(run: Run) -> None:
    rows, count = [], 10 if run.quick else 100
    for outlier_ratio in 0.5, 0.7, 0.9:
        results = []
        for seed in range(count):
            source, target, rotation, focal = rotation_matches(
                np.random.default_rng(seed), 200, outlier_ratio
            )
            estimate, ms = timed(estimate_rotation_and_focal, source, target, threshold=2)
            _, magsac_ms = timed(
                cv2.findHomography, source, target, cv2.USAC_MAGSAC, 2, maxIters=_MAGSAC_ITERATIONS
            )
            degrees = np.degrees(rotation_angle(estimate.rotation.T @ rotation))
            results.append(
                (degrees < 0.5 and abs(estimate.focal / focal - 1) < 0.02, ms, magsac_ms)
            )
        _, ms, magsac_ms = np.median(results, axis=0)
        rows.append(
            [100 * outlier_ratio, 100 * np.mean(results, axis=0)[0], ms, magsac_ms, magsac_ms / ms]
        )
    header = ["Outliers, %", "Within 0.5 degrees and 2 %, %", "ms", "USAC_MAGSAC, ms", "Speed"]
    run.table(f"The paper's simulation, {count} trials", header, rows)


class _Features:
    def __init__(self, file: Path) -> None:
        image = cv2.imread(str(file), cv2.IMREAD_GRAYSCALE)
        keypoints, self.descriptors = cv2.SIFT.create(1000).detectAndCompute(image, None)
        self.points = np.array([point.pt for point in keypoints])
        self.centre = (np.array(image.shape[::-1]) - 1) / 2


def _pairs_in(folder: Path) -> Iterator[Matches]:
    """The best mutual SIFT matches of each pair that has a reference homography."""
    homographies = sorted(folder.glob("H*to*.txt"))
    photos = [_Features(file) for file in files_in(folder, IMAGE_SUFFIXES) if homographies]
    for file in homographies:
        first, second = (photos[int(number)] for number in re.findall(r"\d+", file.stem))
        matches = cv2.BFMatcher(crossCheck=True).match(first.descriptors, second.descriptors)
        matches = sorted(matches, key=lambda match: match.distance)[:_MAX_MATCHES]
        source = first.points[[match.queryIdx for match in matches]]
        target = second.points[[match.trainIdx for match in matches]] - second.centre
        truth = cv2.perspectiveTransform(source[None], np.loadtxt(file))[0] - second.centre
        inliers = np.linalg.norm(truth - target, axis=1) < _MAX_ERROR_PX
        if np.count_nonzero(inliers) >= _MIN_INLIERS:
            source = source - first.centre
            yield Matches(source, target, source[inliers], truth[inliers])


def _measure_real_pairs(run: Run, pairs: list[Matches]) -> None:
    rows = []
    for threshold in 2, 4, 6:
        results = []
        for pair in pairs:
            points = pair.source, pair.target
            estimate, gtm_ms = timed(estimate_rotation_and_focal, *points, threshold=threshold)
            (homography, _), magsac_ms = timed(
                cv2.findHomography, *points, cv2.USAC_MAGSAC, threshold
            )
            solved = map(
                pair.is_solved_by, (as_homography(estimate.rotation, estimate.focal), homography)
            )
            results.append(
                [*solved, estimate.certificate.certified, estimate.reliable, gtm_ms, magsac_ms]
            )
        percentages, times = 100 * np.mean(results, axis=0)[:4], np.median(results, axis=0)[4:]
        rows.append([threshold, *percentages, *times])
    header = ["Threshold, px", "GTM, %", "USAC_MAGSAC, %", "Certified, %", "Reliable, %"]
    title = f"{len(pairs)} reference pairs: median error under {_MAX_ERROR_PX} px"
    run.table(title, [*header, "GTM, ms", "USAC_MAGSAC, ms"], rows)
