"""`gtm eval`: compares a trajectory with its ground truth."""

import argparse
import json
from pathlib import Path

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array, inverse, transform
from gtm_core.io.files import protect_inputs
from gtm_core.io.recordings.opening import open_trajectory
from gtm_core.io.results.drawing import check_figure_name, plot_trajectories
from gtm_core.io.results.ground_truth import associate, diagnose_convention, lacks_attitude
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
    reference = open_trajectory(arguments.truth)
    estimate, truth = associate(path, reference)
    position_only = lacks_attitude(truth, estimate) or lacks_attitude(estimate, truth)
    position_only |= not reference.has_attitude
    aligned, scale = align_trajectory(estimate, truth)
    rmse = float(np.sqrt(np.mean(np.sum((aligned - truth)[:, :3, 3] ** 2, axis=1))))
    if position_only:
        logger.warning("there is no attitude to compare, so positions are, after a best fit")
        estimate, truth = (_without_rotation(each) for each in (aligned, truth))

    result = drift(estimate, truth, arguments.length or ())
    if doubt := "" if position_only else diagnose_convention(estimate, truth, result.lengths):
        logger.warning("the drift says little, because of the ground truth: %s", doubt)
    positions, true_positions = ((inverse(each[0]) @ each)[:, :3, 3] for each in (estimate, truth))
    metres = float(path_lengths(truth)[-1])
    end_error = float(np.linalg.norm(positions[-1] - true_positions[-1]))
    lengths = f"{min(result.lengths):g}" + f"-{max(result.lengths):g}" * (len(result.lengths) > 1)
    rotation_text = f" and {result.rotation:.2f} deg/100 m" * (not position_only)
    headline = f"drift {result.translation:.2f} %{rotation_text} over {lengths} m"
    plot_trajectories(plot, headline, {"estimate": positions, "ground truth": true_positions})
    details = {
        "translation_percent": result.translation,
        "rotation_degrees_per_100m": None if position_only else result.rotation,
        "segment_lengths": result.lengths,
        "segments": result.segments,
        "metres": metres,
        "scale": scale,
        "end_error_m": end_error,
        "end_error_percent": 100 * end_error / metres,
        "aligned_rmse_m": rmse,
        "doubt": doubt,
        "plot": str(plot),
    }
    summary = (
        f"{headline} ({result.segments} segments); scale {scale:.3f}; "
        f"end error {end_error:.2f} m after {metres:.1f} m; plot in {plot}"
    )
    print(json.dumps(details) if arguments.json else summary)


def _without_rotation(poses: Array) -> Array:
    return np.array([transform(None, position) for position in poses[:, :3, 3]])
