"""Pairs of photos and whole panoramas, beside OpenCV."""

import json
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np

from benchmarks.report import Run, timed
from gtm_core import estimate_rotation_and_focal
from gtm_core.frames import Pinhole
from gtm_core.geometry import Array, rotation_angle
from gtm_core.io.files import IMAGE_SUFFIXES, files_in
from gtm_core.io.formats.images import write_image
from gtm_core.scene.simulations import turning_matches
from gtm_core.scene.sphere import exposed, hand_held, ring_errors, view_of_sphere

_STITCHER = """
import sys, cv2
stitcher = cv2.Stitcher.create()
status, panorama = stitcher.stitch([cv2.imread(name) for name in sys.argv[2:]])
if status == 0:
    cv2.imwrite(sys.argv[1], panorama)
print(len(stitcher.component()) if status == 0 else 0)
"""


def measure(run: Run) -> None:
    _simulation(run)
    roots = [root for root in (run.data / "panoramas", run.passta) if root and root.is_dir()]
    sets = [
        folder
        for root in roots
        for folder in sorted(root.iterdir())
        if len(files_in(folder, IMAGE_SUFFIXES)) > 1
    ]
    if pairs := [pair for folder in sets for pair in _reference_pairs(folder)]:
        _pairs(run, pairs)
    rows = [[folder.name, *_commands(run, folder)] for folder in sets]
    if (sphere := run.data / "panoramas/equirectangular.jpg").exists():
        rows.append(["ring", *_ring(run, sphere)])
    header = [
        "Set",
        "Photos",
        "GTM places",
        "OpenCV places",
        "GTM, s",
        "OpenCV, s",
        "Time / OpenCV's",
    ]
    run.table("Whole commands", header, rows)


def _simulation(run: Run) -> None:
    rows, count = [], 10 if run.quick else 100
    for share in 0.5, 0.7, 0.9:
        results = []
        for seed in range(count):
            source, target, rotation, focal = turning_matches(
                np.random.default_rng(seed), 200, share
            )
            found = estimate_rotation_and_focal(source, target, threshold=2)
            good = (
                np.degrees(rotation_angle(found.rotation.T @ rotation)) < 0.5
                and abs(found.focal / focal - 1) < 0.02
            )
            results.append((good, 1e3 * found.certificate.seconds))
        rows.append([100 * share, 100 * np.mean(results, axis=0)[0], np.median(results, axis=0)[1]])
    run.table(
        f"The paper's simulation, {count} trials",
        ["Outliers, %", "Within 0.5 degrees and 2 %, %", "ms"],
        rows,
    )


def _reference_pairs(folder: Path) -> Iterator[tuple[Array, Array, Array, Array]]:
    """The 200 best mutual SIFT matches, their true places, and which of them are right."""
    homographies, photos = sorted(folder.glob("H*to*.txt")), []
    for file in files_in(folder, IMAGE_SUFFIXES) if homographies else ():
        image = cv2.imread(str(file), 0)
        keypoints, descriptors = cv2.SIFT.create(1000).detectAndCompute(image, None)
        photos.append(
            (
                np.array([point.pt for point in keypoints]),
                descriptors,
                (np.array(image.shape[::-1]) - 1) / 2,
            )
        )
    for file in homographies:
        first, second = (photos[int(number)] for number in re.findall(r"\d+", file.stem))
        matches = sorted(
            cv2.BFMatcher(crossCheck=True).match(first[1], second[1]), key=lambda m: m.distance
        )[:200]
        source, target = (
            first[0][[m.queryIdx for m in matches]],
            second[0][[m.trainIdx for m in matches]],
        )
        truth = cv2.perspectiveTransform(source[None], np.loadtxt(file))[0]
        if np.count_nonzero(right := np.linalg.norm(truth - target, axis=1) < 3) >= 15:
            yield source - first[2], target - second[2], truth - second[2], right


def _pairs(run: Run, pairs: list[tuple[Array, Array, Array, Array]]) -> None:
    def is_good(homography: Array | None, source: Array, truth: Array) -> bool:
        if homography is None or not np.isfinite(homography).all():
            return False
        return (
            np.median(
                np.linalg.norm(
                    cv2.perspectiveTransform(source[None], homography)[0] - truth, axis=1
                )
            )
            < 3
        )

    rows = []
    for threshold in 2, 4, 6:
        results = []
        for source, target, truth, right in pairs:
            ours, our_ms = timed(estimate_rotation_and_focal, source, target, threshold=threshold)
            (theirs, _), their_ms = timed(
                cv2.findHomography, source, target, cv2.USAC_MAGSAC, threshold
            )
            homography = (
                np.diag([1, 1, 1 / ours.focal]) @ ours.rotation @ np.diag([1, 1, ours.focal])
            )
            good = [is_good(each, source[right], truth[right]) for each in (homography, theirs)]
            results.append([*good, ours.certificate.certified, our_ms, their_ms])
        rows.append(
            [threshold, *100 * np.mean(results, axis=0)[:3], *np.median(results, axis=0)[3:]]
        )
    header = [
        "Threshold, px",
        "GTM, %",
        "USAC_MAGSAC, %",
        "Certified, %",
        "GTM, ms",
        "USAC_MAGSAC, ms",
    ]
    run.table(f"{len(pairs)} reference pairs: median error under 3 px", header, rows)


def _commands(run: Run, folder: Path) -> list[object]:
    files, out = files_in(folder, IMAGE_SUFFIXES), run.out / folder.name
    out.mkdir(exist_ok=True)
    commands = (
        ["-m", "gtm_core", "stitch", folder, "--out", out],
        ["-c", _STITCHER, out / "opencv.png", *files],
    )
    rounds = [
        [
            timed(subprocess.run, [sys.executable, *words], capture_output=True, text=True)
            for words in commands
        ]
        for _ in range(2 if run.quick or len(files) > 15 else 8)
    ]
    ours, theirs = np.median([[ms / 1e3 for _, ms in each] for each in rounds[1:]], axis=0)  # warm
    placed = (
        0
        if rounds[-1][0][0].returncode
        else len(json.loads((out / "cameras.json").read_text())["cameras"])
    )
    return [len(files), placed, rounds[-1][1][0].stdout.strip() or 0, ours, theirs, ours / theirs]


def _ring(run: Run, file: Path) -> list[object]:
    random, sphere, folder = (
        np.random.default_rng(1),
        cv2.imread(str(file)),
        run.out / "views" / "ring",
    )
    truth = {
        f"{number}.png": hand_held(random, 20 * step)
        for step, number in enumerate(random.permutation(18))
    }
    for name, rotation in truth.items():
        write_image(
            folder / name,
            exposed(
                random,
                view_of_sphere(sphere, rotation, Pinhole(700, 700, 319.5, 239.5), (640, 480)),
            ),
        )
    row = _commands(run, folder)
    cameras = json.loads((run.out / "ring/cameras.json").read_text())["cameras"]
    errors = ring_errors(
        [np.array(each["rotation"]) for each in cameras],
        [truth[Path(each["image"]).name] for each in cameras],
    )
    header = ["Largest rotation error, degrees", "Horizon's tilt, degrees", "Focal length error, %"]
    run.table(
        "A shuffled ring of 18 rendered views",
        header,
        [[*errors, abs(cameras[0]["focal"] / 7 - 100)]],
    )
    return row
