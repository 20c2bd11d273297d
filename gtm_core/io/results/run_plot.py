"""The picture of a run: its path, the stretches in doubt, the wheels' path, and some scans."""

from array import array
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gtm_core.geometry import Array, apply, inverse
from gtm_core.io.results.drawing import draw_map, new_figure, save_figure
from gtm_core.pipelines.frames import Reading

if TYPE_CHECKING:
    from gtm_core.pipelines.scan.match import PriorMap

_MAX_SCANS = 400
_POINTS_PER_SCAN = 400
_SHOWN_QUANTILES = 0.01, 0.99  # of the scans' points, as a few lie very far out


class RunPlot:
    """Poses are those of the output's frame. `optical` frames have y down."""

    file_name = "trajectory.png"

    def __init__(self, optical: bool = False, scan_map: "PriorMap | None" = None) -> None:
        self._axes, self._map = [0, 2 if optical else 1], scan_map
        self._path, self._wheel_path = array("d"), array("d")
        self._doubtful, self._jumps = array("b"), array("q")
        self._scans: list[Array] = []
        self._scan_stride, self._wheel_pose = 1, np.eye(4)
        self._wheels: Reading | None = None

    def add_pose(self, pose: Array, is_doubtful: bool, is_jump: bool = False) -> None:
        if is_jump:
            self._jumps.append(len(self._doubtful))
        self._path.extend(pose[self._axes, 3])
        self._doubtful.append(bool(is_doubtful))

    def add_scan(self, pose: Array, points: Array) -> None:
        """Keeps an even sample of the scans, however long the run is."""
        if len(self._doubtful) % self._scan_stride == 0:
            sample = points[:: len(points) // _POINTS_PER_SCAN + 1]
            self._scans.append(apply(pose, sample)[:, self._axes])
        if len(self._scans) > _MAX_SCANS:
            self._scans, self._scan_stride = self._scans[::2], 2 * self._scan_stride

    def add_wheels(self, wheels: Reading, T_base_output: Array) -> None:
        if self._wheels and self._wheels.run == wheels.run:
            self._wheel_pose = self._wheel_pose @ inverse(self._wheels.pose) @ wheels.pose
        self._wheels = wheels
        pose = inverse(T_base_output) @ self._wheel_pose @ T_base_output
        self._wheel_path.extend(pose[self._axes, 3])

    def save(self, path: Path, title: str) -> None:
        figure = new_figure(8, 7)
        self.draw(figure.subplots(), title)
        save_figure(figure, path)

    def draw(self, axes: Any, title: str) -> None:
        if self._map:
            draw_map(axes, self._map)
        if self._wheel_path:
            wheels = np.reshape(self._wheel_path, (-1, 2))
            axes.plot(*wheels.T, "C4:", linewidth=1, label="wheels alone")
        if self._path:
            self._draw_path(axes)
            axes.legend()
        if self._scans:
            points = np.vstack(self._scans)
            axes.update_datalim(np.quantile(points, _SHOWN_QUANTILES, axis=0))
            axes.autoscale_view()
            axes.autoscale(False)
            axes.plot(*points.T, "k,", alpha=0.3, zorder=1)
        axes.set(xlabel="x (m)", ylabel=f"{'xyz'[self._axes[1]]} (m)", aspect="equal")
        axes.set_title(title, parse_math=False)
        if not self._map:
            axes.set_adjustable("box" if self._scans else "datalim")
            axes.grid(alpha=0.3)

    def _draw_path(self, axes: Any) -> None:
        path, jumps = np.reshape(self._path, (-1, 2)), np.array(self._jumps, int)
        axes.plot(*np.insert(path, jumps, np.nan, axis=0).T, "C0-", linewidth=1.5, label="estimate")
        if (doubtful := np.array(self._doubtful, bool)).any():
            axes.plot(*path[doubtful].T, "C1.", markersize=4, label="degraded or lost")
        axes.plot(*path[0], "go", label="start")
        if len(jumps):
            axes.plot(*path[jumps].T, "C3*", markersize=12, label="found again")
