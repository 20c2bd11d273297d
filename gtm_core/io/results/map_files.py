"""What is written of a finished map: Nav2's files, a summary of its closures, and a picture."""

from pathlib import Path
from typing import Any

import numpy as np

from gtm_core.geometry import planar_pose
from gtm_core.io.formats.map_writer import write_map
from gtm_core.io.results.drawing import draw_map
from gtm_core.io.results.run_plot import RunPlot
from gtm_core.pipelines.frames import SECOND
from gtm_core.pipelines.mapping.finished_map import FinishedMap
from gtm_core.pipelines.mapping.map_state import MapState
from gtm_core.pipelines.mapping.pose_graph import Constraint
from gtm_core.runtime.log import logger


def yaml_path(path: Path) -> Path:
    """For a folder, a name without a suffix as map_saver takes it, or either file's name."""
    if (path := path.expanduser()).is_dir():
        return path / "map.yaml"
    if path.suffix.lower() in (".yaml", ".yml"):
        return path
    return path.with_name((path.stem if path.suffix.lower() == ".pgm" else path.name) + ".yaml")


def save_map(finished: FinishedMap, path: Path) -> list[str]:
    """Logs and returns what the user should know about the map and its files."""
    (percent, origin), warnings = finished.grid.occupancies(), finished.state.warnings()
    x, y, yaw = planar_pose(origin).round(6)
    if backup := write_map(path, percent, finished.grid.cell, (x, y, yaw), keep_earlier=True):
        warnings.append(f"{path} was there already; that map is now {backup}")
    for warning in warnings:
        logger.warning("%s", warning)
    return warnings


def closure_summary(state: MapState) -> dict[str, Any]:
    def describe(closure: Constraint) -> dict[str, Any]:
        nodes = closure.first, closure.second
        x, y = state.place_of(closure).round(2).tolist()
        return {
            "stamps": [state.submaps[k].keyframes[-1].stamp / SECOND for k in nodes],
            "x": x,
            "y": y,
        }

    held_back = [
        describe(each)
        | {
            "correction_m": round(float(np.hypot(*state.graph.correction(each)[:2])), 2),
            "reason": reason,
        }
        for each, reason in state.held_back
    ]
    return {
        "closures": list(map(describe, state.closures)),
        "held_back": held_back,
        "warnings": state.warnings(),
    }


class MapPlot(RunPlot):
    file_name = "map.png"
    finished: FinishedMap | None = None

    def draw(self, axes: Any, title: str) -> None:
        if self.finished is None:
            return super().draw(axes, title)
        state, poses = self.finished.state, self.finished.state.graph.poses[:, :2]
        if scan_map := self.finished.grid.as_map():
            draw_map(axes, scan_map)
        axes.plot(*self.finished.poses[:, :2].T, "C0-", linewidth=0.8, label="path")
        gap = [np.nan, np.nan]
        accepted = [(poses[each.first], poses[each.second], gap) for each in state.closures]
        held_back = [(state.place_of(each), poses[each.second], gap) for each, _ in state.held_back]
        for points, style, label in (
            (accepted, "C2-", "closures"),
            (held_back, "C3.-", "held back"),
            (state.contradicted_places(), "C1X", "contradictions"),
        ):
            if len(points):
                axes.plot(*np.array(points).reshape(-1, 2).T, style, linewidth=0.8, label=label)
        axes.legend()
        axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
        axes.set_title(title, parse_math=False)
