"""`gtm eval`: compares a trajectory with its ground truth."""

import argparse
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array, inverse, transform
from gtm_core.io.files import protect_inputs
from gtm_core.io.formats.relations import is_relations_file, read_relations
from gtm_core.io.formats.trajectories import Trajectory
from gtm_core.io.recordings.opening import is_bag, open_source, open_trajectory
from gtm_core.io.recordings.pose_topics import choose_pose_topic, read_pose_topic
from gtm_core.io.results.drawing import check_figure_name, plot_trajectories
from gtm_core.io.results.ground_truth import (
    associate,
    associate_at_sparser,
    associate_relations,
    diagnose_convention,
    lacks_attitude,
    share_frame,
)
from gtm_core.io.results.metrics import (
    PoseErrors,
    align_trajectory,
    drift,
    path_lengths,
    pose_errors,
)
from gtm_core.io.results.relation_plot import plot_relation_errors
from gtm_core.runtime.log import logger

_Report = tuple[str, dict[str, Any]]  # the text, and the same for --json


@dataclass(frozen=True)
class _Side:
    path: Path
    topic: str  # empty unless it is a bag
    trajectory: Trajectory


def evaluate(arguments: argparse.Namespace) -> None:
    if not all(0 < length < np.inf for length in arguments.length or ()):
        raise InputError("--length must be a positive number of metres")
    path = _estimate_path(arguments.estimate, arguments.estimate_topic, arguments.relations)
    plot = arguments.plot or path.with_name(f"{path.stem}_eval.png")
    check_figure_name(plot)
    protect_inputs([plot], [path, arguments.truth])
    compare = _compare_with_relations if arguments.relations else _compare_with_trajectory
    summary, details = compare(arguments, path, plot)
    print(json.dumps(details | {"plot": str(plot)}) if arguments.json else summary)


def _estimate_path(path: Path, topic: str | None, needs_stamps: bool) -> Path:
    """The bag or the file of poses. A run's folder may have two such files."""
    if not path.is_dir():
        return path
    kitti, tum = path / "poses_kitti.txt", path / "poses_tum.txt"
    if is_bag(path) and (topic or not (kitti.exists() or tum.exists())):
        return path.resolve()
    return tum if tum.exists() and (needs_stamps or not kitti.exists()) else kitti


def _read_side(path: Path, topic: str | None, option: str) -> _Side:
    is_run = (path / "poses_tum.txt").exists() and not topic
    if (is_bag(path) and not is_run) or path.name == "metadata.yaml":
        bag = open_source(path)
        topic = choose_pose_topic(bag, topic, option)
        return _Side(bag.path, topic, read_pose_topic(bag, topic))
    if topic and path.exists():
        raise InputError(f"{path}: not a bag (.mcap, .db3, .bag), so leave out {option}")
    try:
        return _Side(path, "", open_trajectory(path))
    except InputError:
        if is_relations_file(path):
            raise InputError(
                f"{path}: its rows seem to be relations; give it as GROUND_TRUTH, with --relations"
            ) from None
        raise


def _compare_with_relations(arguments: argparse.Namespace, path: Path, plot: Path) -> _Report:
    for option in "truth_topic", "length", "same_frame":
        if getattr(arguments, option):
            raise InputError(f"--{option.replace('_', '-')} has no meaning with --relations")
    if is_bag(arguments.truth):
        raise InputError(f"{arguments.truth}: --relations takes a text file, and not a bag")
    relations = read_relations(arguments.truth)
    estimate = _read_side(path, arguments.estimate_topic, "--estimate-topic").trajectory
    motions, covered = associate_relations(estimate, relations, path)
    errors = pose_errors(motions, covered.T_first_second)
    headline = (
        f"error {errors.metres.mean():.4f} +- {errors.metres.std():.4f} m and "
        f"{errors.degrees.mean():.3f} +- {errors.degrees.std():.3f} deg "
        f"over {len(motions)} relations"
    )
    plot_relation_errors(plot, headline, covered.seconds, errors)
    return f"{headline}; plot in {plot}", {
        "translation_mean_m": errors.metres.mean(),
        "translation_std_m": errors.metres.std(),
        "rotation_mean_degrees": errors.degrees.mean(),
        "rotation_std_degrees": errors.degrees.std(),
        "relations": len(motions),
        "relations_skipped": len(relations.seconds) - len(motions),
    }


def _read_both(arguments: argparse.Namespace, path: Path) -> tuple[Trajectory, Trajectory]:
    truth = _read_side(arguments.truth, arguments.truth_topic, "--truth-topic")
    estimate = _read_side(path, arguments.estimate_topic, "--estimate-topic")
    if truth.topic and truth.topic == estimate.topic and truth.path.samefile(estimate.path):
        raise InputError(
            f"{path}: both sides are {truth.topic}; choose two topics with --estimate-topic and "
            "--truth-topic"
        )
    bodies = estimate.trajectory.child_frame, truth.trajectory.child_frame
    if all(bodies) and bodies[0] != bodies[1]:
        logger.warning("the estimate is of %s and the truth of %s; any offset is an error", *bodies)
    return estimate.trajectory, truth.trajectory


def _compare_with_trajectory(arguments: argparse.Namespace, path: Path, plot: Path) -> _Report:
    given, reference = _read_both(arguments, path)
    estimate, truth = paired = associate(given, reference, path)
    errors = pose_errors(*(associate_at_sparser(given, reference) or paired))
    same_frame = arguments.same_frame or share_frame(given, reference, errors.metres)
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
    if same_frame:
        positions, true_positions = (each[:, :3, 3] for each in paired)
    plot_trajectories(plot, headline, {"estimate": positions, "ground truth": true_positions})
    details: dict[str, Any] = {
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
        "unaligned": None,
    }
    summary = (
        f"{headline} ({result.segments} segments); scale {scale:.3f}; "
        f"end error {end_error:.2f} m after {metres:.1f} m; plot in {plot}"
    )
    if same_frame:
        line, details["unaligned"] = _unaligned_report(errors, position_only)
        summary += f"\n{line}"
    return summary, details


def _unaligned_report(errors: PoseErrors, position_only: bool) -> _Report:
    metres, degrees = errors.metres, errors.degrees
    rmse = np.sqrt(np.mean(metres**2))
    rotation_text = f" and {degrees.mean():.2f} deg" * (not position_only)
    line = (
        f"without alignment: mean error {metres.mean():.3f} m{rotation_text}; median "
        f"{np.median(metres):.3f} m, RMSE {rmse:.3f} m, largest {metres.max():.3f} m "
        f"({len(metres)} poses)"
    )
    return line, {
        "mean_m": metres.mean(),
        "median_m": np.median(metres),
        "rmse_m": rmse,
        "max_m": metres.max(),
        "mean_degrees": None if position_only else degrees.mean(),
        "max_degrees": None if position_only else degrees.max(),
        "poses": len(metres),
    }


def _without_rotation(poses: Array) -> Array:
    return np.array([transform(None, position) for position in poses[:, :3, 3]])
