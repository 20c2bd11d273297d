"""Relative poses beside OpenCV and PoseLib, and visual odometry, on KITTI."""

import contextlib
import io
import itertools
import json
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from unittest import mock

import cv2
import numpy as np
import poselib

from benchmarks.baselines.stereo import PlainStereo
from benchmarks.report import Run, timed
from benchmarks.tracking import Recording, kitti_drives
from gtm_core import PlanarMotion, estimate_planar_motion
from gtm_core.cli.main import main
from gtm_core.estimators.defaults import PLANAR_THRESHOLD
from gtm_core.geometry import Array, inverse, rotation_angle
from gtm_core.io.files import files_in
from gtm_core.io.formats.calibration_files import read_calibration
from gtm_core.io.formats.trajectories import read_trajectory
from gtm_core.io.results.metrics import drift, hand_eye_rotation, path_lengths
from gtm_core.pipelines.frames import CameraFrame, Pinhole

MAX_FRAMES = 200  # of a sequence, where they are all held in memory
_GAP_FRAMES = 10
_SEGMENT_M = 25


def sequences(run: Run) -> list[tuple[Path, Array]]:
    """The KITTI sequences that have ground truth."""
    files = files_in(run.kitti / "poses", {".txt"})
    if not files:
        print(f"No KITTI data in {run.kitti}, so its comparisons are left out; see --kitti.")
    return [(run.kitti / "sequences" / file.stem, read_trajectory(file).poses) for file in files]


def gtm(out: Path, *words: object) -> tuple[Array, dict[str, float]]:
    """The poses and the summary of an odometry command."""
    with contextlib.redirect_stdout(io.StringIO()):
        if main([*map(str, words), "--out", str(out)]):
            raise SystemExit(f"gtm {words[0]} failed")
    return read_trajectory(out / "poses_kitti.txt").poses, json.loads(
        (out / "summary.json").read_text()
    )


def measure(run: Run) -> None:
    if drives := sequences(run):
        _pairs(run, drives)
        _odometry(run)
        _gaps(run)
        _speed(run)


def _matches(
    folder: Path, truth: Array, stride: int
) -> Iterator[tuple[Array, Array, Pinhole, Array]]:
    """1000 nearest-neighbour SIFT matches of consecutive frames, with no test of any kind."""
    camera, sift = Pinhole.of(read_calibration(folder / "calib.txt").matrix), cv2.SIFT.create(1000)
    files, features = files_in(folder / "image_0", {".png"}), {}
    for index in range(1, len(files), stride):
        features = {
            i: features.get(i) or sift.detectAndCompute(cv2.imread(str(files[i]), 0), None)
            for i in (index - 1, index)
        }
        (first, descriptors), (second, other_descriptors) = features.values()
        matches = cv2.BFMatcher().match(descriptors, other_descriptors)[:1000]
        source, target = np.array(
            [(first[m.queryIdx].pt, second[m.trainIdx].pt) for m in matches]
        ).swapaxes(0, 1)
        yield source.copy(), target.copy(), camera, inverse(truth[index]) @ truth[index - 1]


def _error(rotation: Array, translation: Array, truth: Array) -> float:
    """The paper's measure: the larger error of its two angles, in degrees."""
    yaw = np.arctan2(rotation[0, 2], rotation[2, 2]) - np.arctan2(truth[0, 2], truth[2, 2])
    heading = np.arctan2(translation[0], translation[2]) - np.arctan2(truth[0, 3], truth[2, 3])
    return float(
        np.degrees(np.abs((np.array([yaw - heading, heading]) + np.pi) % (2 * np.pi) - np.pi).max())
    )


def _with_reliable(source: Array, target: Array, **options: float) -> PlanarMotion:
    """`reliable` is computed when it is first read, and its time counts."""
    result = estimate_planar_motion(source, target, **options)
    _ = result.reliable
    return result


def _pairs(run: Run, drives: list[tuple[Path, Array]]) -> None:
    results: dict[str, list[tuple[float, float]]] = {}
    for folder, truth in drives:
        for source, target, camera, motion in _matches(folder, truth, 5 if run.quick else 1):
            points, poses = (camera.normalise(source), camera.normalise(target)), {}
            for threshold in 1e-3, 2e-3, 5e-3, 1e-2:
                result, ms = timed(_with_reliable, *points, threshold=threshold)
                poses[f"GTM, threshold {threshold:g}"] = result.rotation, result.translation, ms
            result, ms = timed(estimate_planar_motion, *points)
            name = f"GTM, {PLANAR_THRESHOLD:g}, `reliable` not read"
            poses[name] = result.rotation, result.translation, ms
            result, ms = timed(_with_reliable, *points, threshold=1e-3, refine=False)
            poses["GTM, 0.001, not refined"] = result.rotation, result.translation, ms
            lens = {
                "model": "PINHOLE",
                "width": 0,
                "height": 0,
                "params": list(vars(camera).values()),
            }
            for pixels in 1, 7:
                options = camera.matrix, cv2.USAC_MAGSAC, 0.999, pixels
                (essential, mask), ms = timed(cv2.findEssentialMat, source, target, *options)
                _, rotation, translation, _ = cv2.recoverPose(
                    essential[:3], source, target, camera.matrix, mask=mask
                )
                poses[f"OpenCV USAC_MAGSAC, {pixels} px"] = rotation, translation.ravel(), ms
                (pose, _), ms = timed(
                    poselib.estimate_relative_pose,
                    source,
                    target,
                    lens,
                    lens,
                    {"max_epipolar_error": pixels},
                )
                poses[f"PoseLib, {pixels} px"] = pose.R, pose.t, ms
            # The peers have now filled the processor's caches, as a robot's other work would.
            result, ms = timed(_with_reliable, *points)
            name = f"GTM, {PLANAR_THRESHOLD:g}, after other work"
            poses[name] = result.rotation, result.translation, ms
            for name, (rotation, translation, ms) in poses.items():
                results.setdefault(name, []).append((_error(rotation, translation, motion), ms))
    medians = {name: np.median(values, axis=0) for name, values in results.items()}
    peers = [medians[name][1] for name in ("OpenCV USAC_MAGSAC, 1 px", "PoseLib, 1 px")]
    rows = (
        [
            name,
            100 * np.mean(np.array(values)[:, 0] < 10),
            *medians[name],
            *(peer / medians[name][1] for peer in peers),
        ]
        for name, values in results.items()
    )
    header = [
        "Estimator",
        "Within 10 degrees, %",
        "Median error, degrees",
        "ms",
        "Speed / MAGSAC 1 px",
        "Speed / PoseLib 1 px",
    ]
    run.table(f"{len(results[name])} KITTI pairs, 1000 unfiltered SIFT matches", header, rows)


def camera_drives(run: Run) -> list[tuple[str, Recording, Array]]:
    return [drive for drive in kitti_drives(run.kitti) if not drive[1].scans]


def gap_recovery(
    recording: Recording, frames: list[CameraFrame], truth: Array, quick: bool
) -> dict[str, float]:
    """Each trial has ten good frames, ten black ones, and three more good ones."""
    errors, healthy = [], []
    for start in range(0, len(frames) - 2 * _GAP_FRAMES - 2, 20 if quick else 4):
        trial, last_good = frames[start : start + 2 * _GAP_FRAMES + 3], start + _GAP_FRAMES - 1
        gap = slice(_GAP_FRAMES, -3)
        trial[gap] = [replace(each, image=0 * each.image) for each in trial[gap]]
        before, *_, after = recording.track(frames=trial).estimates[_GAP_FRAMES - 1 : -2]
        motion = inverse(truth[last_good]) @ truth[last_good + _GAP_FRAMES + 1]
        error = (inverse(before.pose) @ after.pose - motion)[:3, 3]
        errors.append(100 * np.linalg.norm(error) / np.linalg.norm(motion[:3, 3]))
        healthy.append(after.motion is not None and not after.report.degraded)
    percent = np.array(errors)
    return {
        f"Gaps within 5 %, of {len(percent)}": int(sum(percent < 5)),
        "Median error, %": np.median(percent),
        "Gaps over 10 %, yet healthy": int(sum((percent > 10) & healthy)),
    }


def _gaps(run: Run) -> None:
    rows = []
    for name, recording, truth in camera_drives(run):
        frames = list(itertools.islice(recording.frames(), MAX_FRAMES))
        figures = gap_recovery(recording, frames, truth, run.quick)
        rows += [[name, *figure] for figure in figures.items()]
    run.table("The motion across ten black frames", ["Sequence", "Measure", "Result"], rows)


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """For OpenCV and for our own background work alike."""

    def at_once(_: object, work: Callable[..., object], *arguments: object) -> Future[object]:
        future: Future[object] = Future()
        future.set_result(work(*arguments))
        return future

    threads = cv2.getNumThreads()
    cv2.setNumThreads(1)
    try:
        with mock.patch.object(ThreadPoolExecutor, "submit", at_once):
            yield
    finally:
        cv2.setNumThreads(threads)


def _speed(run: Run) -> None:
    """The runs are interleaved, and the fastest of each counts."""
    rows = []
    for name, recording, truth in camera_drives(run):
        if recording.parameters["mode"] != "stereo":
            continue
        frames = list(itertools.islice(recording.frames(), MAX_FRAMES))
        mono_frames = [replace(frame, right=None) for frame in frames]
        for threads, context in ("One", _one_thread), ("All", contextlib.nullcontext):
            times = []
            with context():
                for _ in range(2 if run.quick else 7):
                    poses, ms = timed(list, map(PlainStereo().process, frames))
                    ours = (recording.track(frames=each).ms for each in (frames, mono_frames))
                    times.append([ms / len(frames), *ours])
            plain, stereo, mono = np.min(times, axis=0)
            percent = drift(np.array(poses), truth[: len(poses)], [_SEGMENT_M]).translation
            rows.append([name, threads, percent, plain, stereo, plain / stereo, plain / mono])
    header = ["Sequence", "Threads", "Its drift, %", "Its ms", "Our ms"]
    header += ["Speed, stereo", "Speed, mono"]
    run.table("Beside plain OpenCV stereo odometry", header, rows)


def _drift_parts(poses: Array, truth: Array) -> Array:
    """The mean errors along each segment's chord, across it and above it, in percent.

    They come from errors of scale, heading and pitch. The poses are those of a level camera.
    """
    distance = path_lengths(truth)
    ends = np.searchsorted(distance, distance + _SEGMENT_M, side="right")
    starts = np.flatnonzero(ends < len(truth))
    estimated, true = (
        np.linalg.solve(each[starts], each[ends[starts]])[:, :3, 3] for each in (poses, truth)
    )
    along = true / np.linalg.norm(true, axis=1, keepdims=True)
    across = np.cross((0, 1, 0), along)
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    errors = np.sum(np.array([along, across, np.cross(along, across)]) * (estimated - true), axis=2)
    return 100 * np.abs(errors).mean(axis=1) / _SEGMENT_M


def _odometry(run: Run) -> None:
    rows, splits = [], []
    for name, recording, truth in camera_drives(run):
        outcome = recording.track()
        poses, truth = outcome.poses, truth[: len(outcome.poses)]
        offset = hand_eye_rotation(poses, truth)
        percent, aligned = (
            drift(each, truth, [_SEGMENT_M]).translation
            for each in (poses, poses @ inverse(offset))
        )
        rows.append([name, len(poses), outcome.lost, percent, outcome.ms])
        degrees = np.degrees(rotation_angle(offset[:3, :3]))
        splits.append([name, *_drift_parts(poses, truth), degrees, aligned])
    header = ["Sequence", "Frames", "Lost", f"Drift over {_SEGMENT_M} m, %", "ms per frame"]
    run.table("Visual odometry on KITTI", header, rows)
    header = ["Sequence", "Scale, %", "Heading, %", "Pitch, %"]
    header += ["Constant rotation from the truth's frame, degrees", "Drift without it, %"]
    run.table("The parts of that drift", header, splits)
    if (run.kitti / "standstill").is_dir():
        poses, _ = gtm(run.out / "run", "odom", run.kitti / "standstill")
        run.table(
            "Standing in moving traffic",
            ["Largest creep, cm"],
            [[100 * np.linalg.norm(poses[:, :3, 3], axis=1).max()]],
        )
