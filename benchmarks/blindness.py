"""What the odometry does while its sensor cannot see, and afterwards."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from blinding import KINDS, blind_images, blind_scans, with_wheels

from benchmarks.report import Run
from benchmarks.tracking import Recording, kitti_drives
from gtm_core.geometry import Array, inverse
from gtm_core.io.results.metrics import path_lengths
from gtm_core.pipelines.pipeline import State

_MIN_JUMP_M = 0.3  # a jump is an error beyond this, and beyond three standard deviations


def measure(run: Run) -> None:
    seconds, trials = [], []
    for name, recording, truth in kitti_drives(run.kitti):
        frames = list(itertools.islice(recording.frames(), 200))
        truth = inverse(truth[0]) @ truth[: len(frames)]
        seconds.append([name, *_blind_second(recording, frames, truth)])
        count = 8 if run.quick else 100
        totals = np.sum([_trial(recording, frames, truth, seed) for seed in range(count)], axis=0)
        trials.append([name, count, *totals])
    header = [
        "With wheels: error, %",
        "Frames with no pose",
        "Without: error, m",
        "Standard deviation, m",
    ]
    run.table("KITTI blinded for a second: the final pose", ["Sequence", *header], seconds)
    header = [
        "Sequence",
        "Trials",
        "Blind frames",
        "Of them not lost",
        "Jumps",
        "Trials that resumed",
    ]
    run.table("Spray, a cover, a wall, and unrelated places", header, trials)


def _with_blind_frames(frames: list[Any], span: range, kind: str, seed: int) -> list[Any]:
    random, frames = np.random.default_rng(seed), list(frames)
    if hasattr(frames[0], "points"):
        parts = ({"points": each} for each in blind_scans(kind, random))
    else:
        images, stereo = blind_images(kind, random, frames[0].image.shape), frames[0].baseline > 0
        parts = ({"image": each, "right": each if stereo else None} for each in images)
    for index, part in zip(span, parts, strict=False):
        frames[index] = replace(frames[index], **part)
    return frames


def _blind_second(recording: Recording, frames: list[Any], truth: Array) -> list[float]:
    start, mount = len(frames) // 4, frames[0].T_base_sensor
    frames = _with_blind_frames(frames, range(start, start + 10), "cover", 0)
    with_odometry = recording.track(frames=with_wheels(frames, truth @ inverse(mount)))
    without = recording.track(frames=frames)
    errors = [
        np.linalg.norm((each.poses[-1] - truth[-1])[:3, 3]) for each in (with_odometry, without)
    ]
    steps = (each.motion.step_covariance for each in without.estimates if each.motion)
    missing_poses = sum(each.motion is None for each in with_odometry.estimates)
    std = np.sqrt(np.trace(sum(steps)[:3, :3]))
    return [100 * errors[0] / path_lengths(truth)[-1], missing_poses, errors[1], std]


def _trial(recording: Recording, frames: list[Any], truth: Array, seed: int) -> list[int]:
    """Three good frames, one to six blind ones, and two good ones."""
    random = np.random.default_rng(seed)
    start, length = random.integers(len(frames) - 11), random.integers(1, 7)
    blind, window = range(3, 3 + length), slice(start, start + length + 5)
    trial = _with_blind_frames(frames[window], blind, KINDS[seed % len(KINDS)], seed)
    estimates, truth = recording.track(frames=trial).estimates, truth[window]
    not_lost = sum(estimates[index].report.state != State.LOST for index in blind)
    with_pose, jumps = [index for index, each in enumerate(estimates) if each.motion], 0
    for before, after in itertools.pairwise(with_pose):
        step = inverse(estimates[before].pose) @ estimates[after].pose
        error = np.linalg.norm((step - inverse(truth[before]) @ truth[after])[:3, 3])
        std = np.sqrt(np.trace(estimates[after].motion.step_covariance[:3, :3]))
        jumps += error > max(_MIN_JUMP_M, 3 * std)
    return [length, not_lost, jumps, estimates[-1].report.state == State.TRACKING]
