"""The plots and debug images of the command and the nodes."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import cv2
import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array, apply
from gtm_core.io.files import atomic_write

if TYPE_CHECKING:
    from gtm_core.pipelines.localization.query import QueryResult
    from gtm_core.pipelines.scan.grid.occupancy_map import OccupancyMap
    from gtm_core.pipelines.scan.match import PriorMap


def draw_tracks(image: Array, start: Array, end: Array, inliers: Array) -> Array:
    """Draws each match as a line that ends in a dot: inliers green, outliers red."""
    canvas = cv2.cvtColor(image, cv2.COLOR_GRAY2BGR)
    for mask, colour in (~inliers, (60, 60, 255)), (inliers, (60, 255, 60)):
        for tail, head in zip(
            start[mask].astype(int).tolist(), end[mask].astype(int).tolist(), strict=True
        ):
            cv2.line(canvas, tail, head, colour, 1, cv2.LINE_AA)
            cv2.circle(canvas, head, 2, colour, -1)
    return canvas


def new_figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def check_figure_name(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg"):
        raise InputError(f"{path}: unknown picture format; end the name in .png")


def save_figure(figure: Any, path: Path) -> None:
    with atomic_write(path) as partial:
        figure.savefig(partial, dpi=110)


def plot_trajectories(
    path: Path, title: str, trajectories: dict[str, Array], optical: bool | None = None
) -> None:
    """Plots N x 3 positions from above. `optical` frames have y down, and None guesses."""
    if optical is None:
        extent = np.ptp(next(iter(trajectories.values())), axis=0)
        optical = bool(extent[1] < extent[2])
    vertical = 2 if optical else 1
    figure = new_figure(6.5, 5.5)
    axes = figure.subplots()
    for (label, positions), style in zip(trajectories.items(), ("C0-", "k--"), strict=False):
        axes.plot(positions[:, 0], positions[:, vertical], style, label=label, linewidth=1.5)
    axes.plot(positions[0, 0], positions[0, vertical], "go", label="start")
    axes.set(xlabel="x (m)", ylabel=f"{'xyz'[vertical]} (m)")
    axes.set_title(title, parse_math=False)
    axes.set_aspect("equal", adjustable="datalim")
    axes.grid(alpha=0.3)
    axes.legend()
    save_figure(figure, path)


def plot_registration(path: Path, source: Array, target: Array, T_target_source: Array) -> None:
    """Plots both clouds before and after alignment, along the target's axis of least variance."""
    source, target = (points[:: len(points) // 40_000 + 1] for points in (source, target))
    horizontal, vertical = sorted(np.argsort(target.std(axis=0))[1:])
    figure = new_figure(11, 5.5)
    panels = {"before": source, "after": apply(T_target_source, source)}
    for axes, (title, moved) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for label, points, colour in ("target", target, "C0"), ("source", moved, "C1"):
            x, y = points[:, [horizontal, vertical]].T
            axes.plot(x, y, f"{colour}.", markersize=0.6, alpha=0.5, label=label)
        low, high = np.quantile(np.vstack([target, moved]), [0.005, 0.995], axis=0)
        centre = (low + high)[[horizontal, vertical]] / 2
        limits = np.array([-0.55, 0.55]) * (high - low)[[horizontal, vertical]].max()
        axes.set(xlabel=f"{'xyz'[horizontal]} (m)", ylabel=f"{'xyz'[vertical]} (m)")
        axes.set(title=title, aspect="equal", xlim=centre[0] + limits, ylim=centre[1] + limits)
        axes.legend(markerscale=20, loc="upper right")
    save_figure(figure, path)


def plot_location(path: Path, title: str, scan_map: "PriorMap", result: "QueryResult") -> None:
    """Plots the scans on the map, at the best pose and the second best, or else beside the map."""
    figure, match = new_figure(8, 7), result.match
    points = result.query.points[:: len(result.query.points) // 20_000 + 1]
    size = 2 if scan_map.is_2d else 0.5
    if match.has_pose:
        axes = figure.subplots()
    else:
        figure.set_figwidth(13)
        axes, beside = figure.subplots(1, 2)
        beside.plot(*points[:, :2].T, "C3.", markersize=size)
        beside.plot(0, 0, "k>")
        beside.set(xlabel="x (m)", ylabel="y (m)", title="the scans, in the robot's frame")
        beside.set_aspect("equal", adjustable="datalim")
    draw_map(axes, scan_map)
    best = match.pose if match.has_pose else None
    length = 0.04 * np.ptp(axes.get_xlim())
    for label, pose, colour in ("best place", best, "C2"), ("second best", match.second_best, "C3"):
        if pose is not None:
            pose = scan_map.T_map_grid @ pose
            axes.plot(*apply(pose, points)[:, :2].T, f"{colour}.", markersize=size, label=label)
            axes.arrow(*pose[:2, 3], *length * pose[:2, 0], width=length / 6, fc=colour, zorder=3)
            axes.legend(markerscale=12 / size)
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.set_title(title, parse_math=False, wrap=True)
    save_figure(figure, path)


def draw_map(axes: Any, scan_map: "PriorMap") -> None:
    from gtm_core.pipelines.scan.cloud.cloud_map import CloudMap
    from gtm_core.pipelines.scan.grid.occupancy_map import OccupancyMap

    if isinstance(scan_map, OccupancyMap):
        _draw_grid(axes, scan_map)
    elif isinstance(scan_map, CloudMap):
        points = scan_map.pyramid.points[:: len(scan_map.pyramid.points) // 200_000 + 1]
        axes.plot(*points[:, :2].T, "k,", alpha=0.15)


def _draw_grid(axes: Any, scan_map: "OccupancyMap") -> None:
    from matplotlib.transforms import Affine2D

    step, (height, width) = max(scan_map.free.shape) // 2000 + 1, scan_map.free.shape
    walls = cv2.dilate(scan_map.occupied.astype(np.uint8), np.ones((step, step), np.uint8))
    grey = np.where(walls[::step, ::step], 0, np.where(scan_map.free[::step, ::step], 255, 215))
    extent = 0, width * scan_map.cell, 0, height * scan_map.cell
    to_map = Affine2D(scan_map.T_map_grid[np.ix_([0, 1, 3], [0, 1, 3])])
    image = axes.imshow(grey, "gray", vmin=0, vmax=255, origin="lower", extent=extent)
    image.set_transform(to_map + axes.transData)
    x, y = to_map.transform([(x, y) for x in scan_map.area[0] for y in scan_map.area[1]]).T
    axes.set(xlim=(x.min() - 1, x.max() + 1), ylim=(y.min() - 1, y.max() + 1))
