"""`gtm eval`."""

import argparse
import json
from pathlib import Path

import numpy as np

from gtm_core.errors import InputError
from gtm_core.evaluation import drift, travelled
from gtm_core.geometry import Array, inverse
from gtm_core.io.files import protect_inputs
from gtm_core.io.formats.trajectories import Trajectory, read_trajectory
from gtm_core.io.recordings.opening import open_trajectory
from gtm_core.io.results.drawing import check_figure_name, plot_trajectories
from gtm_core.log import logger


def evaluate(arguments: argparse.Namespace) -> None:
    if not all(0 < length < np.inf for length in arguments.length or ()):
        raise InputError("--length must be a positive number of metres")
    path: Path = (
        arguments.estimate / "poses_kitti.txt"
        if arguments.estimate.is_dir()
        else arguments.estimate
    )
    estimate, truth = _paired(read_trajectory(path), open_trajectory(arguments.truth), path)
    plot = arguments.plot or path.with_name(f"{path.stem}_eval.png")
    check_figure_name(plot)
    protect_inputs([plot], [path, arguments.truth])
    result = drift(estimate, truth, arguments.length or ())
    lengths = f"{min(result.lengths):g}" + f"-{max(result.lengths):g}" * (len(result.lengths) > 1)
    headline = (
        f"drift {result.translation:.2f} % and {result.rotation:.2f} deg/100 m over {lengths} m"
    )
    plot_trajectories(
        plot, headline, {"estimate": estimate[:, :3, 3], "ground truth": truth[:, :3, 3]}
    )
    details = {
        "translation_percent": result.translation,
        "rotation_degrees_per_100m": result.rotation,
        "segment_lengths": result.lengths,
        "segments": result.segments,
        "metres": float(travelled(truth)[-1]),
        "plot": str(plot),
    }
    print(
        json.dumps(details)
        if arguments.json
        else f"{headline} ({result.segments} segments); plot in {plot}"
    )


def _paired(estimate: Trajectory, truth: Trajectory, path: Path) -> tuple[Array, Array]:
    """The poses of the same moments, each starting at the identity."""
    if estimate.seconds is not None and truth.seconds is not None and len(truth.seconds) > 1:
        order = np.argsort(truth.seconds)
        times = truth.seconds[order]
        nearest = np.searchsorted((times[1:] + times[:-1]) / 2, estimate.seconds)
        close = np.abs(times[nearest] - estimate.seconds) <= max(
            0.02, 0.25 * np.median(np.diff(times))
        )
        if np.count_nonzero(close) < 2:
            raise InputError(f"{path}: its stamps match none of the ground truth; check the clocks")
        ours, true = estimate.poses[close], truth.poses[order[nearest[close]]]
    elif len(estimate.poses) > len(truth.poses):
        raise InputError(
            f"{path}: {len(estimate.poses)} poses, but only {len(truth.poses)} true ones; "
            "give the ground truth of the same frames"
        )
    else:
        ours, true = estimate.poses, truth.poses[: len(estimate.poses)]
        if len(true) < len(truth.poses):
            logger.warning(
                "comparing with the first %d of %d true poses", len(true), len(truth.poses)
            )
    return inverse(ours[0]) @ ours, inverse(true[0]) @ true
