"""The demos in a generated office floor, among people."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from demo_playback import Recorder, call_save, played
from gtm_ros.srv import SaveMap

from gtm_core.errors import InputError, NoResultError
from gtm_core.geometry import Array, inverse
from gtm_core.io.formats.maps import read_map
from gtm_core.io.formats.trajectories import Trajectory, read_trajectory, tum_row
from gtm_core.io.messages import stamp_of
from gtm_core.io.results.drawing import new_figure, save_figure
from gtm_core.io.results.run_plot import RunPlot
from gtm_core.pipelines.frames import SECOND
from gtm_core.pipelines.pipeline import State
from gtm_core.scene.building import Building
from gtm_core.scene.building_tour import BAG, Tour
from gtm_core.scene.indoor import MAP, TRUTH

_FEW_PEOPLE = 6
_CROWD = 25
_KIDNAP_S = 60.0
_MIN_JUMP_M = 1.0


def localize(path: Path | None, settings: dict[str, str], out: Path) -> None:
    if path and "map_file" not in settings:
        raise InputError("name the recording's map, as map_file:=map.yaml")
    bag = path or generate(out / "generated", people=_CROWD, kidnap_s=_KIDNAP_S)
    truth = None if path else read_trajectory(bag.with_name(TRUTH))
    figure = new_figure(9, 9 if truth else 7)
    axes = figure.subplots(2, height_ratios=(3, 1)) if truth else [figure.subplots()]
    play_localization(bag, {"map_file": str(bag.with_name(MAP))} | settings, truth, out, *axes)
    save_figure(figure, out / "localization.png")
    print(f"Picture: {out / 'localization.png'}")


def make_map(path: Path | None, settings: dict[str, str], out: Path) -> None:
    """Maps the building, and then localizes in that map, with a crowd and a kidnap."""
    bag = path or generate(out / "generated", people=_FEW_PEOPLE)
    with played("mapping", bag, settings) as recorder:
        print(call_save(recorder, SaveMap, "slam_toolbox/save", path=str((out / MAP).resolve())))
        plot = RunPlot(scan_map=read_map(out / MAP))
        for pose in recorder.poses.values():
            plot.add_pose(pose, is_doubtful=False)
    figure, truth = new_figure(9, 15), None
    axes = figure.subplots(2) if path else figure.subplots(3, height_ratios=(3, 3, 1))
    plot.draw(axes[0], "the map, and the poses while it was made")
    if not path:
        bag = generate(out / "generated_again", people=_CROWD, kidnap_s=_KIDNAP_S)
        truth = read_trajectory(bag.with_name(TRUTH))
        truth = replace(truth, poses=inverse(truth.poses[0]) @ truth.poses)  # where the map began
    topics = {name: settings[name] for name in settings.keys() & {"scan", "wheel_odom", "mount"}}
    play_localization(bag, topics | {"map_file": str(out / MAP)}, truth, out, *axes[1:])
    save_figure(figure, out / "map.png")
    print(f"Picture: {out / 'map.png'}")


def generate(folder: Path, **options: Any) -> Path:
    if not (folder / TRUTH).exists():  # written last
        print(f"Generating the scene in {folder}")
        Tour(Building(), **options).write(folder)
    return (folder / BAG).resolve()


def play_localization(
    bag: Path, settings: dict[str, str], truth: Trajectory | None, out: Path, *axes: Any
) -> None:
    """Draws the path on the first axes, and with `truth` its error on the second."""
    plot = RunPlot(scan_map=read_map(Path(settings["map_file"])))
    with played("localization", bag, {"update_min_d": "0.0"} | settings) as recorder:
        stamps, poses, doubtful = _recorded_poses(recorder)
    rows = (tum_row(stamp, pose) + "\n" for stamp, pose in zip(stamps, poses, strict=True))
    (out / "poses_tum.txt").write_text("".join(rows))
    steps = np.linalg.norm(np.diff(poses[:, :3, 3], axis=0, prepend=poses[:1, :3, 3]), axis=1)
    for pose, is_doubtful, step in zip(poses, doubtful, steps, strict=True):
        plot.add_pose(pose, is_doubtful, step > _MIN_JUMP_M)
    title = f"jumps: {np.sum(steps > _MIN_JUMP_M)}"
    if truth:
        seconds = np.array(stamps) / SECOND
        true = truth.poses[np.searchsorted(truth.seconds, seconds - 1e-4), :2, 3]
        errors = np.linalg.norm(poses[:, :2, 3] - true, axis=1)
        title += (
            f"; median error {100 * np.median(errors):.1f} cm, "
            f"and at most {100 * errors[~doubtful].max():.1f} cm while healthy"
        )
        _draw_errors(axes[1], seconds - truth.seconds[0], errors, doubtful)
    plot.draw(axes[0], title)
    print(title)


def _recorded_poses(recorder: Recorder) -> tuple[list[int], Array, Array]:
    statuses = [each for each in recorder.statuses if stamp_of(each) in recorder.poses]
    if not statuses:
        raise NoResultError("the node published no pose; its messages above say why")
    stamps = list(map(stamp_of, statuses))
    doubtful = [each.degraded or each.state == State.LOST for each in statuses]
    return stamps, np.array([recorder.poses[each] for each in stamps]), np.array(doubtful)


def _draw_errors(axes: Any, seconds: Array, errors: Array, doubtful: Array) -> None:
    axes.semilogy(seconds, errors, "C0-", linewidth=1)
    axes.plot(seconds[doubtful], errors[doubtful], "C1.")
    axes.set(xlabel="time (s)", ylabel="error (m)", ylim=(1e-3, None))
    axes.grid(alpha=0.3)
