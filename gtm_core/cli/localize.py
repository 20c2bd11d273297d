"""`gtm localize`: the robot's pose in a map, at every scan of a recording."""

import argparse
from typing import Any

import numpy as np

from gtm_core.cli.options import chosen_topics, parameter_values
from gtm_core.cli.replaying import Replay
from gtm_core.errors import NoResultError
from gtm_core.geometry import planar_pose, planar_transform
from gtm_core.io.formats.maps import map_files, read_map
from gtm_core.io.results.run_folder import RunFolder
from gtm_core.io.results.run_plot import RunPlot
from gtm_core.io.sensors.mounts import parse_planar_pose
from gtm_core.pipelines.frames import SECOND
from gtm_core.pipelines.localization.initial_pose import InitialPose
from gtm_core.pipelines.localization.localizer import Localizer, Relocalization
from gtm_core.pipelines.pipeline import State
from gtm_core.settings.nav2 import AmclFrameParameters, AmclParameters, MapScanParameters


def localize(arguments: argparse.Namespace) -> None:
    values, scan_map = parameter_values(arguments, "localization"), read_map(arguments.map)
    amcl = AmclParameters.pick(values)
    localizer = Localizer(scan_map, amcl.with_laser_limits(MapScanParameters.pick(values)))
    if arguments.initial_pose is not None:
        localizer.suggest(InitialPose(parse_planar_pose(arguments.initial_pose, "--initial-pose")))
    elif amcl.set_initial_pose:
        localizer.suggest(InitialPose(planar_transform(*amcl.initial_pose)))
    frames, topics = AmclFrameParameters.pick(values), chosen_topics(arguments)
    run = Replay.in_map(arguments.source, topics, frames, values, scan_map.is_2d)
    inputs = [*run.source.files(), *map_files(arguments.map)]
    plot = RunPlot(scan_map=scan_map)

    with RunFolder(arguments.out, inputs, run.source.path, plot, in_map=True) as folder:
        found = folder.details["relocalizations"] = list[dict[str, Any]]()
        for capture, _, estimate in run.estimates(localizer):
            is_new = localizer.relocalizations > len(found)
            if is_new and localizer.relocalization:
                found.append(_describe(localizer.relocalization))
            folder.add(capture.stamp, estimate, np.eye(4), is_jump=is_new and len(found) > 1)
    if not found:
        raise NoResultError(f"the robot was never found: {localizer.search_doubt}")
    waited = folder.states[State.INITIALISING]
    folder.print_summary(f"found after {waited + 1} scans, {len(found) - 1} jumps")


def _describe(relocalization: Relocalization) -> dict[str, Any]:
    (x, y, yaw), proof = planar_pose(relocalization.T_map_base).tolist(), relocalization.proof
    return {
        "stamp": relocalization.stamp / SECOND,
        "x": round(x, 3),
        "y": round(y, 3),
        "yaw": round(yaw, 4),
        "jump_m": None if relocalization.jump_m is None else round(relocalization.jump_m, 3),
        "source": "search" if proof else "initial pose",
        "margin": round(proof.match.margin, 3) if proof else None,
    }
