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
from gtm_core.scene.simulations import turning_matches

_ITERATIONS = 50_000  # that a homography needs at 90 % outliers


@dataclass(frozen=True)
class Matches:
    source: Array
    target: Array
    true_source: Array  # the right matches, and where they belong
    true_target: Array

    def is_solved_by(self, homography: Array | None) -> bool:
        if homography is None or not np.isfinite(homography).all():
            return False
        moved = cv2.perspectiveTransform(self.true_source[None], homography)[0]
        return bool(np.median(np.linalg.norm(moved - self.true_target, axis=1)) < 3)


def as_homography(rotation: Array, focal: float) -> Array:
    return np.diag([1, 1, 1 / focal]) @ rotation @ np.diag([1, 1, focal])


def photo_sets(run: Run) -> list[Path]:
    roots = [root for root in (run.data / "panoramas", run.passta) if root and root.is_dir()]
    folders = (folder for root in roots for folder in sorted(root.iterdir()))
    return [folder for folder in folders if len(files_in(folder, IMAGE_SUFFIXES)) > 1]


def reference_pairs(run: Run) -> list[Matches]:
    return [pair for folder in photo_sets(run) for pair in _pairs_in(folder)]


def measure(run: Run) -> None:
    _simulation(run)
    if pairs := reference_pairs(run):
        _real(run, pairs)


def _simulation(run: Run) -> None:
    rows, count = [], 10 if run.quick else 100
    for share in 0.5, 0.7, 0.9:
        results = []
        for seed in range(count):
            source, target, turn, focal = turning_matches(np.random.default_rng(seed), 200, share)
            found, ms = timed(estimate_rotation_and_focal, source, target, threshold=2)
            _, their_ms = timed(
                cv2.findHomography, source, target, cv2.USAC_MAGSAC, 2, maxIters=_ITERATIONS
            )
            degrees = np.degrees(rotation_angle(found.rotation.T @ turn))
            results.append((degrees < 0.5 and abs(found.focal / focal - 1) < 0.02, ms, their_ms))
        _, ms, their_ms = np.median(results, axis=0)
        rows.append([100 * share, 100 * np.mean(results, axis=0)[0], ms, their_ms, their_ms / ms])
    header = ["Outliers, %", "Within 0.5 degrees and 2 %, %", "ms", "USAC_MAGSAC, ms", "Speed"]
    run.table(f"The paper's simulation, {count} trials", header, rows)


def _pairs_in(folder: Path) -> Iterator[Matches]:
    """The 200 best mutual SIFT matches of each pair that has a reference."""
    homographies, photos = sorted(folder.glob("H*to*.txt")), []
    for file in files_in(folder, IMAGE_SUFFIXES) if homographies else ():
        image = cv2.imread(str(file), 0)
        keypoints, descriptors = cv2.SIFT.create(1000).detectAndCompute(image, None)
        centre = (np.array(image.shape[::-1]) - 1) / 2
        photos.append((np.array([point.pt for point in keypoints]), descriptors, centre))
    for file in homographies:
        first, second = (photos[int(number)] for number in re.findall(r"\d+", file.stem))
        matches = cv2.BFMatcher(crossCheck=True).match(first[1], second[1])
        matches = sorted(matches, key=lambda match: match.distance)[:200]
        source = first[0][[match.queryIdx for match in matches]]
        target = second[0][[match.trainIdx for match in matches]] - second[2]
        truth = cv2.perspectiveTransform(source[None], np.loadtxt(file))[0] - second[2]
        if np.count_nonzero(right := np.linalg.norm(truth - target, axis=1) < 3) >= 15:
            yield Matches(source - first[2], target, source[right] - first[2], truth[right])


def _real(run: Run, pairs: list[Matches]) -> None:
    rows = []
    for threshold in 2, 4, 6:
        results = []
        for pair in pairs:
            points = pair.source, pair.target
            ours, our_ms = timed(estimate_rotation_and_focal, *points, threshold=threshold)
            (theirs, _), their_ms = timed(cv2.findHomography, *points, cv2.USAC_MAGSAC, threshold)
            good = map(pair.is_solved_by, (as_homography(ours.rotation, ours.focal), theirs))
            results.append([*good, ours.certificate.certified, ours.reliable, our_ms, their_ms])
        shares, times = 100 * np.mean(results, axis=0)[:4], np.median(results, axis=0)[4:]
        rows.append([threshold, *shares, *times])
    header = ["Threshold, px", "GTM, %", "USAC_MAGSAC, %", "Certified, %", "Reliable, %"]
    title = f"{len(pairs)} reference pairs: median error under 3 px"
    run.table(title, [*header, "GTM, ms", "USAC_MAGSAC, ms"], rows)
