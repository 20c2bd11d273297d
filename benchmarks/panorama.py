"""Whole panoramas, beside OpenCV's Stitcher."""

import json
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np

from benchmarks.photo_pairs import photo_sets
from benchmarks.report import Run, timed
from gtm_core.geometry import Array
from gtm_core.io.files import IMAGE_SUFFIXES, files_in
from gtm_core.io.formats.images import write_image
from gtm_core.pipelines.frames import Pinhole
from gtm_core.scene.sphere import (
    hand_held_rotation,
    ring_errors,
    view_of_sphere,
    with_random_exposure,
)

RING_FOCAL_PX = 700
_LARGE_FOCAL_PX = 6000
_PRINT_PEAK_MEMORY = """
import atexit
atexit.register(lambda: print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
"""
_GTM_PROGRAM = "from gtm_core.cli.main import run; run()"
_OPENCV_PROGRAM = """
import sys, cv2
stitcher = cv2.Stitcher.create()
status, panorama = stitcher.stitch([cv2.imread(name) for name in sys.argv[2:]])
if status == 0:
    cv2.imwrite(sys.argv[1], panorama)
print(len(stitcher.component()) if status == 0 else 0)
"""


def measure(run: Run) -> None:
    rows = [[folder.name, *_compare_commands(run, folder)] for folder in photo_sets(run)]
    if (file := run.data / "panoramas/equirectangular.jpg").exists():
        rows.append(["ring", *_measure_ring(run, sphere := cv2.imread(str(file)))])
        if not run.quick:
            _measure_large_photos(run, sphere)
    header = ["Set", "Photos", "GTM places", "OpenCV places", "GTM, s", "OpenCV, s"]
    run.table("Whole commands", [*header, "Time / OpenCV's"], rows)


def _run_python(program: str, *arguments: object) -> tuple[list[str], float, float]:
    """Runs the program. Returns the words that it printed, its seconds, and its peak megabytes."""
    command = [sys.executable, "-c", _PRINT_PEAK_MEMORY + program, *map(str, arguments)]
    result, ms = timed(subprocess.run, command, capture_output=True, text=True)
    *printed, kilobytes = result.stdout.split() or ["nan"]
    return printed, ms / 1e3, float(kilobytes) / 1024


def _run_gtm(folder: Path, out: Path, *options: str) -> tuple[int, float, float]:
    """How many photos it placed, its seconds, and its peak megabytes."""
    printed, *costs = _run_python(_GTM_PROGRAM, "stitch", folder, "--out", out, *options)
    return int(printed[0]) if printed else 0, *costs


def _run_opencv(folder: Path, out: Path) -> tuple[int, float, float]:
    printed, *costs = _run_python(
        _OPENCV_PROGRAM, out / "opencv.png", *files_in(folder, IMAGE_SUFFIXES)
    )
    return int(printed[0]) if printed else 0, *costs


def _compare_commands(run: Run, folder: Path) -> list[object]:
    count, out = len(files_in(folder, IMAGE_SUFFIXES)), run.out / folder.name
    out.mkdir(exist_ok=True)
    rounds = [
        (_run_gtm(folder, out), _run_opencv(folder, out))
        for _ in range(2 if run.quick or count > 15 else 8)
    ]
    gtm, opencv = np.median(rounds[1:], axis=0)  # the first fills the caches
    return [count, gtm[0], opencv[0], gtm[1], opencv[1], gtm[1] / opencv[1]]


def _render_photos(
    folder: Path, sphere: Array, views: list[tuple[int, int]], focal: float, size: tuple[int, int]
) -> dict[str, Array]:
    """Writes shuffled photos of these yaws and tilts. Returns their rotations by name."""
    random, camera = np.random.default_rng(1), Pinhole(focal, focal, *np.subtract(size, 1) / 2)
    numbers = random.permutation(len(views))
    truth = {
        f"{n}.jpg": hand_held_rotation(random, *view)
        for n, view in zip(numbers, views, strict=True)
    }
    for name, rotation in truth.items():
        write_image(
            folder / name,
            with_random_exposure(random, view_of_sphere(sphere, rotation, camera, size)),
        )
    return truth


def _errors(out: Path, truth: dict[str, Array], focal: float) -> list[float]:
    """The largest rotation error and the tilt in degrees, and the focal error in percent."""
    cameras = json.loads((out / "cameras.json").read_text())["cameras"]
    errors = ring_errors(
        [np.array(each["rotation"]) for each in cameras],
        [truth[Path(each["image"]).name] for each in cameras],
    )
    return [*errors, 100 * abs(cameras[0]["focal"] / focal - 1)]


def render_ring(folder: Path, sphere: Array) -> dict[str, Array]:
    views = [(yaw, 0) for yaw in range(0, 360, 20)]
    return _render_photos(folder, sphere, views, RING_FOCAL_PX, (640, 480))


def _measure_ring(run: Run, sphere: Array) -> list[object]:
    truth = render_ring(folder := run.out / "views/ring", sphere)
    row = _compare_commands(run, folder)
    header = ["Largest rotation error, degrees", "Horizon's tilt, degrees", "Focal length error, %"]
    run.table(
        "A shuffled ring of 18 rendered views",
        header,
        [_errors(run.out / "ring", truth, RING_FOCAL_PX)],
    )
    return row


def _measure_large_photos(run: Run, sphere: Array) -> None:
    folder, rows = run.out / "views/large", []
    views = [(yaw, tilt) for yaw in range(-40, 41, 20) for tilt in range(-35, 11, 15)]
    truth = _render_photos(folder, sphere, views, _LARGE_FOCAL_PX, (4032, 3024))
    for projection in "spherical", "cylindrical", "planar":
        costs = _run_gtm(folder, out := run.out / projection, "--projection", projection)
        rows.append([f"GTM, {projection}", *costs, _errors(out, truth, _LARGE_FOCAL_PX)[0]])
    costs = _run_gtm(folder, out := run.out / "unscaled", "--max-megapixels", "500")
    rows.append(
        ["GTM, spherical, not scaled down", *costs, _errors(out, truth, _LARGE_FOCAL_PX)[0]]
    )
    rows.append(["OpenCV, spherical", *_run_opencv(folder, out), ""])
    header = ["Stitcher", "Places", "Seconds", "Peak MB", "Largest rotation error, degrees"]
    run.table("Twenty rendered photos of 12 megapixels", header, rows)
