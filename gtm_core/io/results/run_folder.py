"""The output folder of an odometry run. Rows are written as they come, so a stop loses none."""

import json
from array import array
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from gtm_core.geometry import Array, adjoint, inverse
from gtm_core.io.files import atomic_write, protect_inputs, reading
from gtm_core.io.formats.trajectories import format_seconds, kitti_row, tum_row
from gtm_core.io.results.drawing import plot_trajectories
from gtm_core.pipelines.pipeline import Estimate, State

_TABLE_FILES = ("poses_kitti.txt", "poses_tum.txt", "frames.csv")
_SUMMARY_FILE = "summary.json"
_PLOT_FILE = "trajectory.png"
_COLUMNS = "frame,stamp,state,matches,inliers,gap,certified,degraded,ms,sigma_m,sigma_rad"


class RunFolder:
    def __init__(self, folder: Path, inputs: list[Path]) -> None:
        outputs = [folder / name for name in (*_TABLE_FILES, _SUMMARY_FILE, _PLOT_FILE)]
        protect_inputs([folder, *outputs], inputs)
        with reading(folder):
            folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._stack = folder, ExitStack()
        self._files: list[TextIO] = []
        self._positions, self._seconds = array("d"), array("d")
        self.states: Counter[State] = Counter()
        self.doubts: Counter[str] = Counter()

    def add(self, stamp: int, estimate: Estimate, T_output_sensor: Array) -> None:
        pose = estimate.pose
        if not np.array_equal(pose, np.eye(4)):  # the identity is kept free of rounding
            pose = T_output_sensor @ pose @ inverse(T_output_sensor)
        report, certificate = estimate.report, estimate.report.certificate
        search = f"{certificate.gap:.3g},{certificate.certified:d}" if certificate else ","
        row = (
            f"{self.states.total()},{format_seconds(stamp)},{report.state.name.lower()},"
            f"{report.matches},{report.inliers},{search},{report.degraded:d},"
            f"{1e3 * estimate.seconds:.2f},{_sigma_columns(estimate, T_output_sensor)}"
        )
        with reading(self._folder):
            kitti, tum, frames = self._files or self._open()
            print(kitti_row(pose), file=kitti)
            print(row, file=frames)
            if estimate.motion:  # evo needs increasing stamps, and no pose that was not measured
                print(tum_row(stamp, pose), file=tum)
        self.states[report.state] += 1
        self.doubts[report.doubt] += report.degraded
        self._positions.extend(pose[:3, 3])
        if report.state != State.SKIPPED:
            self._seconds.append(estimate.seconds)

    def _open(self) -> list[TextIO]:
        for name in _SUMMARY_FILE, _PLOT_FILE:  # they would describe an earlier run
            (self._folder / name).unlink(missing_ok=True)
        paths = (self._folder / name for name in _TABLE_FILES)
        self._files = [self._stack.enter_context(path.open("w", buffering=1)) for path in paths]
        print(_COLUMNS, file=self._files[2])
        return self._files

    def close(self, title: str, optical: bool, **details: Any) -> dict[str, Any]:
        self._stack.close()
        positions = np.reshape(self._positions, (-1, 3))
        summary = {
            "frames": len(positions),
            "lost": self.states[State.LOST],
            "skipped": self.states[State.SKIPPED],
            "degraded": self.doubts.total(),
            "ms_per_frame": round(1e3 * float(np.median(self._seconds or [0.0])), 2),
            "metres": round(float(np.linalg.norm(np.diff(positions, axis=0), axis=1).sum()), 3),
            **details,
        }
        if len(positions):
            with atomic_write(self._folder / _SUMMARY_FILE) as partial:
                partial.write_text(json.dumps(summary, indent=2) + "\n")
            plot_trajectories(self._folder / _PLOT_FILE, title, {"estimate": positions}, optical)
        return summary


def _sigma_columns(estimate: Estimate, T_output_sensor: Array) -> str:
    """The standard deviations of the step's translation and rotation, as two CSV fields."""
    if estimate.motion is None:
        return ","
    to_output = adjoint(T_output_sensor)
    variances = (to_output @ estimate.motion.step_covariance @ to_output.T).diagonal()
    return f"{variances[:3].sum() ** 0.5:.3g},{variances[3:].sum() ** 0.5:.3g}"
