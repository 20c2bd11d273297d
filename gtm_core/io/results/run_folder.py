"""The output folder of a run. Rows are written as they come, so a stop loses none."""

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
from gtm_core.io.results.run_plot import RunPlot
from gtm_core.pipelines.pipeline import Estimate, State
from gtm_core.runtime.log import logger

KITTI_FILE = "poses_kitti.txt"
TUM_FILE = "poses_tum.txt"
_FRAMES_FILE = "frames.csv"
_SUMMARY_FILE = "summary.json"
_COLUMNS = "frame,stamp,state,matches,inliers,gap,certified,degraded,ms,sigma_m,sigma_rad"
_WARN_DEGRADED_FRACTION = 0.2


class RunFolder:
    """A context, which writes the summary and the plot when it is left.

    A run `in_map` has no pose until the robot is found, so it has no file in KITTI's format.
    """

    def __init__(
        self, folder: Path, inputs: list[Path], source: Path, plot: RunPlot, in_map: bool = False
    ) -> None:
        self._outputs = KITTI_FILE, TUM_FILE, _FRAMES_FILE, _SUMMARY_FILE, plot.file_name
        protect_inputs([folder, *(folder / name for name in self._outputs)], inputs)
        with reading(folder):
            folder.mkdir(parents=True, exist_ok=True)
        self._folder, self._title, self._in_map = folder, source.resolve().name, in_map
        self._stack, self._files = ExitStack(), dict[str, TextIO]()
        self._position: Array | None = None
        self._metres, self._seconds = 0.0, array("d")
        self.plot, self.details = plot, dict[str, Any]()  # the details go into the summary
        self.states: Counter[State] = Counter()
        self.doubts: Counter[str] = Counter()

    def __enter__(self) -> "RunFolder":
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        self._stack.close()
        if frames := self.states.total():
            summary = self._summary() | {"complete": error_type is None} | self.details
            with atomic_write(self._folder / _SUMMARY_FILE) as partial:
                partial.write_text(json.dumps(summary, indent=2) + "\n")
            self.plot.save(self._folder / self.plot.file_name, self._title)
            if error_type and self.states[State.SKIPPED] < frames:
                logger.warning("stopped early; %s holds the %d poses so far", self._folder, frames)

    def add(
        self, stamp: int, estimate: Estimate, T_output_sensor: Array, is_jump: bool = False
    ) -> Array:
        """Returns the pose that was written."""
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
            files = self._files or self._open()
            print(row, file=files[_FRAMES_FILE])
            if not self._in_map:
                print(kitti_row(pose), file=files[KITTI_FILE])
            if estimate.motion:  # evo needs increasing stamps, and no pose that was not measured
                print(tum_row(stamp, pose), file=files[TUM_FILE])
        self.states[report.state] += 1
        self.doubts[report.doubt] += report.degraded
        if report.state != State.SKIPPED:
            self._seconds.append(estimate.seconds)
        if estimate.motion or not self._in_map:
            if self._position is not None and not is_jump:
                self._metres += float(np.linalg.norm(pose[:3, 3] - self._position))
            self._position = pose[:3, 3]
            self.plot.add_pose(pose, report.degraded or report.state == State.LOST, is_jump)
        return pose

    def print_summary(self, *more: str) -> None:
        summary = self._summary() | self.details
        percent = 100 * summary["degraded"] / summary["frames"]
        if percent > 100 * _WARN_DEGRADED_FRACTION:
            cause = self.doubts.most_common(1)[0][0]
            logger.warning("%.0f %% of the poses are degraded, mostly because %s", percent, cause)
        figures = (
            f"{summary['frames']} frames, {summary['lost']} lost, {summary['skipped']} skipped, "
            f"{percent:.0f} % degraded, {summary['metres']:.1f} m, "
            f"{summary['ms_per_frame']:.1f} ms per frame"
        )
        print("; ".join([figures, *more, f"results in {self._folder}"]))

    def _open(self) -> dict[str, TextIO]:
        tables = _FRAMES_FILE, TUM_FILE, *[KITTI_FILE] * (not self._in_map)
        for name in set(self._outputs).difference(tables):  # they would describe an earlier run
            (self._folder / name).unlink(missing_ok=True)
        for name in tables:
            self._files[name] = self._stack.enter_context((self._folder / name).open("w", 1))
        print(_COLUMNS, file=self._files[_FRAMES_FILE])
        return self._files

    def _summary(self) -> dict[str, Any]:
        return {
            "frames": self.states.total(),
            "lost": self.states[State.LOST],
            "skipped": self.states[State.SKIPPED],
            "degraded": self.doubts.total(),
            "ms_per_frame": round(1e3 * float(np.median(self._seconds or [0.0])), 2),
            "metres": round(self._metres, 3),
        }


def _sigma_columns(estimate: Estimate, T_output_sensor: Array) -> str:
    """The standard deviations of the step's translation and rotation, as two CSV fields."""
    if estimate.motion is None:
        return ","
    to_output = adjoint(T_output_sensor)
    variances = (to_output @ estimate.motion.step_covariance @ to_output.T).diagonal()
    return f"{variances[:3].sum() ** 0.5:.3g},{variances[3:].sum() ** 0.5:.3g}"
