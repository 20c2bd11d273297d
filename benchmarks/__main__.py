"""Runs the paper's simulations and the comparisons on real data."""

import argparse
import importlib
from pathlib import Path

from benchmarks.report import Run, hardware
from gtm_core.runtime.startup import limit_blas_threads

PARTS = (
    "simulations",
    "search",
    "visual",
    "robots",
    "hard_matches",
    "camera_ablation",
    "registration",
    "cloud_ablation",
    "lidar",
    "laser",
    "laser_ablation",
    "faults",
    "locating",
    "localizing",
    "mapping",
    "photo_pairs",
    "panorama",
    "panorama_ablation",
    "camera_covariance",
    "scan_covariance",
    "blindness",
    "starts",
    "nodes",
)

parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; default: all")
parser.add_argument("--quick", action="store_true", help="fewer trials, and shorter time limits")
parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
parser.add_argument(
    "--data", type=Path, default=Path(), help="has kitti/, robots/, scan_pairs/ and panoramas/"
)
parser.add_argument("--kitti", type=Path, help="KITTI odometry: has sequences/ and poses/")
parser.add_argument(
    "--eth", type=Path, help="ETH: a folder per scene, of s1.ply, ... and groundtruth/s1-s2.tfm"
)
parser.add_argument(
    "--passta", type=Path, help="PASSTA, or any folder that has a folder of photos per panorama"
)
arguments = parser.parse_args()
if unknown := set(arguments.parts) - set(PARTS):
    parser.error(f"unknown part {unknown.pop()}")
for name in "data", "kitti", "eth", "passta":
    if (path := getattr(arguments, name)) and not path.is_dir():
        parser.error(f"--{name} {path} is not a folder")

limit_blas_threads()  # as the command and the nodes do
arguments.out.mkdir(parents=True, exist_ok=True)
(arguments.out / "results.md").write_text(f"Measured on {hardware()}.\n\n")
kitti = arguments.kitti or arguments.data / "kitti"
folders = arguments.data, kitti, arguments.eth, arguments.passta
run = Run(arguments.out, arguments.quick, *folders)
for part in arguments.parts or PARTS:
    importlib.import_module(f"benchmarks.{part}").measure(run)
print(f"Tables and plots are in {arguments.out}")
