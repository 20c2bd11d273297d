"""`gtm map`: a map for Nav2, from a recording of a 2-D laser."""

import argparse
from pathlib import Path

import numpy as np

from gtm_core.cli.options import chosen_topics, parameter_values
from gtm_core.cli.replaying import Replay
from gtm_core.errors import NoResultError
from gtm_core.io.files import atomic_write
from gtm_core.io.formats.trajectories import tum_row
from gtm_core.io.results.map_files import MapPlot, closure_summary, save_map
from gtm_core.io.results.run_folder import TUM_FILE, RunFolder
from gtm_core.pipelines.mapping.mapper import Mapper
from gtm_core.settings.nav2 import MappingParameters, MapScanParameters, SlamFrameParameters


def make_map(arguments: argparse.Namespace) -> None:
    values = parameter_values(arguments, "mapping")
    parameters = MappingParameters.pick(values)
    mapper = Mapper(parameters.with_laser_limits(MapScanParameters.pick(values)), parameters)
    frames, topics = SlamFrameParameters.pick(values), chosen_topics(arguments)
    run, plot = Replay.in_map(arguments.source, topics, frames, values, laser=True), MapPlot()

    with RunFolder(arguments.out, run.source.files(), run.source.path, plot, in_map=True) as folder:
        try:
            for capture, _, estimate in run.estimates(mapper):
                folder.add(capture.stamp, estimate, np.eye(4))
            plot.finished = mapper.finish(mapper.submaps())
        finally:
            if mapper.has_map:  # also after an interrupt
                _write(mapper, plot, folder, arguments.out)
    if plot.finished is None:
        raise NoResultError(f"{run.source.path}: no scan could be tracked")
    state = plot.finished.state
    folder.print_summary(f"{len(state.closures)} loop closures, {len(state.held_back)} held back")


def _write(mapper: Mapper, plot: MapPlot, folder: RunFolder, out: Path) -> None:
    plot.finished = finished = plot.finished or mapper.finish(mapper.submaps())
    save_map(finished, out / "map.yaml")
    trajectory = mapper.trajectory(finished)
    with atomic_write(out / TUM_FILE) as partial:
        partial.write_text("".join(f"{tum_row(*each)}\n" for each in trajectory))
    steps = np.diff([pose[:2, 3] for _, pose in trajectory], axis=0)
    folder.details |= {"metres": round(float(np.hypot(*steps.T).sum()), 3)}
    folder.details |= {"resolution": finished.grid.cell} | closure_summary(finished.state)
