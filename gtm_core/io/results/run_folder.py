"""The output folder of an odometry run. Rows are written as they come, so a stop loses none."""

import json
from array import array
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from gtm_core.geometry import Array, adjoint, inverse
from gtm_core.io.files import protect_inputs, reading, replacing
from gtm_core.io.formats.trajectories import kitti_row, seconds_text, tum_row
from gtm_core.io.results.drawing import plot_trajectories
from gtm_core.pipelines.pipeline import Estimate, State

_TABLES = ("poses_kitti.txt", "poses_tum.txt", "frames.csv")
_SUMMARY, _PLOT = "summary.json", "trajectory.png"
_COLUMNS = "frame,stamp,state,matches,inliers,gap,certified,degraded,ms,sigma_m,sigma_rad"


class RunFolder:
    def __init__(self, folder: Path, inputs: list[Path]) -> None:
        protect_inputs([folder, *(folder / name for name in (*_TABLES, _SUMMARY, _PLOT))], inputs)
        with reading(folder):
            folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._stack = folder, ExitStack()
        self._files: list[TextIO] = []
        self._places, self._seconds = array("d"), array("d")
        self.states: Counter[State] = Counter()
        self.doubts: Counter[str] = Counter()

    def add(self, stamp: int, estimate: Estimate, T_output_sensor: Array) -> None:
        pose = estimate.pose
        if not np.array_equal(pose, np.eye(4)):  # which stays exact
            pose = T_output_sensor @ pose @ inverse(T_output_sensor)
        report, certificate = estimate.report, estimate.report.certificate
        search = f"{certificate.gap:.3g},{certificate.certified:d}" if certificate else ","
        row = (
            f"{self.states.total()},{seconds_text(stamp)},{report.state.name.lower()},"
            f"{report.matches},{report.inliers},{search},{report.degraded:d},"
            f"{1e3 * estimate.seconds:.2f},{_deviations(estimate, T_output_sensor)}"
        )
        with reading(self._folder):
            kitti, tum, frames = self._files or self._open()
            print(kitti_row(pose), file=kitti)
            print(row, file=frames)
            if estimate.motion:  # evo wants rising stamps, and no pose that was not measured
                print(tum_row(stamp, pose), file=tum)
        self.states[report.state] += 1
        self.doubts[report.doubt] += report.degraded
        self._places.extend(pose[:3, 3])
        if report.state != State.SKIPPED:
            self._seconds.append(estimate.seconds)

    def _open(self) -> list[TextIO]:
        for name in _SUMMARY, _PLOT:  # they would describe an earlier run
            (self._folder / name).unlink(missing_ok=True)
        paths = (self._folder / name for name in _TABLES)
        self._files = [self._stack.enter_context(path.open("w", buffering=1)) for path in paths]
        print(_COLUMNS, file=self._files[2])
        return self._files

    def close(self, title: str, optical: bool, **details: Any) -> dict[str, Any]:
        self._stack.close()
        places = np.reshape(self._places, (-1, 3))
        summary = {
            "frames": len(places),
            "lost": self.states[State.LOST],
            "skipped": self.states[State.SKIPPED],
            "degraded": self.doubts.total(),
            "ms_per_frame": round(1e3 * float(np.median(self._seconds or [0.0])), 2),
            "metres": round(float(np.linalg.norm(np.diff(places, axis=0), axis=1).sum()), 3),
            **details,
        }
        if len(places):
            with replacing(self._folder / _SUMMARY) as partial:
                partial.write_text(json.dumps(summary, indent=2) + "\n")
            plot_trajectories(self._folder / _PLOT, title, {"estimate": places}, optical)
        return summary


def _deviations(estimate: Estimate, T_output_sensor: Array) -> str:
    if estimate.motion is None:
        return ","
    change = adjoint(T_output_sensor)
    variances = (change @ estimate.motion.step_covariance @ change.T).diagonal()
    return f"{variances[:3].sum() ** 0.5:.3g},{variances[3:].sum() ** 0.5:.3g}"
