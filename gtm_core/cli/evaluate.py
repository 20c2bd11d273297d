"""`gtm eval`."""

import argparse
import json
from pathlib import Path

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array, inverse, transform
from gtm_core.io.files import protect_inputs
from gtm_core.io.recordings.opening import open_trajectory
from gtm_core.io.results.comparison import lacks_attitude, misreading, paired
from gtm_core.io.results.drawing import check_figure_name, plot_trajectories
from gtm_core.io.results.metrics import align_trajectory, drift, path_lengths
from gtm_core.runtime.log import logger


def evaluate(arguments: argparse.Namespace) -> None:
    if not all(0 < length < np.inf for length in arguments.length or ()):
        raise InputError("--length must be a positive number of metres")
    path: Path = arguments.estimate
    path = path / "poses_kitti.txt" if path.is_dir() else path
    plot = arguments.plot or path.with_name(f"{path.stem}_eval.png")
    check_figure_name(plot)
    protect_inputs([plot], [path, arguments.truth])
    true = open_trajectory(arguments.truth)
    estimate, truth = paired(path, true)
    by_position = lacks_attitude(truth, estimate) or lacks_attitude(estimate, truth)
    by_position |= not true.has_attitude
    fitted, scale = align_trajectory(estimate, truth)
    misfit = float(np.sqrt(np.mean(np.sum((fitted - truth)[:, :3, 3] ** 2, axis=1))))
    if by_position:
        logger.warning("there is no attitude to compare, so positions are, after a best fit")
        estimate, truth = (_places_only(each) for each in (fitted, truth))

    result = drift(estimate, truth, arguments.length or ())
    if doubt := "" if by_position else misreading(estimate, truth, result.lengths):
        logger.warning("the drift says little, because of the ground truth: %s", doubt)
    ours, theirs = ((inverse(each[0]) @ each)[:, :3, 3] for each in (estimate, truth))
    metres, end = float(path_lengths(truth)[-1]), float(np.linalg.norm(ours[-1] - theirs[-1]))
    lengths = f"{min(result.lengths):g}" + f"-{max(result.lengths):g}" * (len(result.lengths) > 1)
    turning = f" and {result.rotation:.2f} deg/100 m" * (not by_position)
    headline = f"drift {result.translation:.2f} %{turning} over {lengths} m"
    plot_trajectories(plot, headline, {"estimate": ours, "ground truth": theirs})
    details = {
        "translation_percent": result.translation,
        "rotation_degrees_per_100m": None if by_position else result.rotation,
        "segment_lengths": result.lengths,
        "segments": result.segments,
        "metres": metres,
        "scale": scale,
        "end_error_m": end,
        "end_error_percent": 100 * end / metres,
        "aligned_rmse_m": misfit,
        "doubt": doubt,
        "plot": str(plot),
    }
    summary = (
        f"{headline} ({result.segments} segments); scale {scale:.3f}; "
        f"end error {end:.2f} m after {metres:.1f} m; plot in {plot}"
    )
    print(json.dumps(details) if arguments.json else summary)


def _places_only(poses: Array) -> Array:
    return np.array([transform(None, place) for place in poses[:, :3, 3]])
