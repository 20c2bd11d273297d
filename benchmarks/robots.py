"""Visual odometry on small robots, real and generated, with and without the search."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.report import Run
from benchmarks.tracking import Recording
from gtm_core.geometry import Array, inverse, rotation_angle
from gtm_core.io.formats.trajectories import read_trajectory
from gtm_core.io.results.drawing import plot_trajectories
from gtm_core.io.results.metrics import drift, path_lengths
from gtm_core.pipelines.motion.calibration import Calibration
from gtm_core.pipelines.motion.model import MotionModel
from gtm_core.pipelines.motion.odometry_delta import OdometryDelta
from gtm_core.scene import indoor
from gtm_core.scene.room import T_BASE_CAMERA

_STOPS = [0, 108, 212, 298, 428]  # the TurtleBot's images lag their stamps, except when it stands
_AIDS = {"wheel_odom": indoor.WHEELS, "imu": indoor.IMU}
_MIXES = {
    "Mono": {},
    "Mono, wheels and gyro": _AIDS,
    "Depth": {"depth": indoor.DEPTH},
    "Depth, wheels and gyro": {"depth": indoor.DEPTH} | _AIDS,
}
Score = Callable[[Array], str]


def measure(run: Run) -> None:
    if (run.data / "robots").is_dir():
        _real(run)
    else:
        print(f"No robots/ in {run.data}, so the real ones are left out; see --data.")
    _generated(run)


def room(run: Run, seed: int) -> tuple[Path, Array]:
    """The bag of a generated tour, and the camera's true poses."""
    folder = run.out / f"room{seed}"
    if not (folder / indoor.TRUTH).exists():
        indoor.write_indoor(folder, seed)
    return folder / indoor.BAG, read_trajectory(folder / indoor.TRUTH).poses @ T_BASE_CAMERA


def _real(run: Run) -> None:
    rows = []
    for name, measured, recording, score in _cases(run.data / "robots"):
        ours, blind = recording.track(), recording.track(search=False)
        rows.append(
            [name, measured, score(ours.poses), score(blind.poses), ours.lost, ours.degraded]
        )
        plot = run.out / f"{name.lower().replace(', ', '_')}.png"
        plot_trajectories(plot, name, {"estimate": ours.poses[:, :3, 3]}, optical=True)
    header = ["Recording", "Measure", "Result", "No search", "Lost", "Degraded, %"]
    run.table("Real robots", header, rows)


def _cases(folder: Path) -> Iterator[tuple[str, str, Recording, Score]]:
    turtlebot = Recording(folder / "turtlebot/bag")
    files = (folder / f"turtlebot/{name}.txt" for name in ("wheels", "t265"))
    truth = np.mean([_between_stops(read_trajectory(file).poses) for file in files], axis=0)
    score = functools.partial(_legs_and_turns, truth, next(turtlebot.frames()).T_base_sensor)
    yield "TurtleBot", "Errors of two legs; of two turns", turtlebot, score

    rover = Recording(folder / "rover/images", parameters={"camera_height": 0.215})
    score = functools.partial(_scaled_drift, read_trajectory(folder / "rover/poses.txt").poses)
    yield "Rover", "Drift over 25 m; with one scale factor", rover, score

    reference = read_trajectory(folder / "realsense/reference.txt").poses
    for mode in "mono", "depth":
        yield (
            f"RealSense, {mode}",
            "Drift over 1 m",
            Recording(folder / "realsense/bag", parameters={"mode": mode}),
            lambda poses: f"{drift(poses, reference, [1]).translation:.1f} %",
        )

    garden = Recording(folder / "garden/video.avi", parameters={"camera_height": 0.25})
    yield "Garden", "Largest step; the way, of about 10 m", garden, _wildness


def _between_stops(poses: Array) -> Array:
    steps = np.linalg.solve(poses[_STOPS[:-1]], poses[_STOPS[1:]])
    return np.array([(np.linalg.norm(step[:3, 3]), rotation_angle(step[:3, :3])) for step in steps])


def _legs_and_turns(truth: Array, mount: Array, poses: Array) -> str:
    ours = _between_stops(mount @ poses @ inverse(mount))
    legs, turns = 100 * (ours / truth - 1)[::2, 0], np.degrees(ours - truth)[1::2, 1]
    return "{:+.1f}, {:+.1f} %; {:+.1f}, {:+.1f} degrees".format(*legs, *turns)


def _scaled_drift(truth: Array, poses: Array) -> str:
    factor, scaled = (
        np.clip(path_lengths(truth)[-1] / path_lengths(poses)[-1], 0.75, 1.33),
        poses.copy(),
    )
    scaled[:, :3, 3] *= factor
    plain, fitted = (drift(each, truth, [25]).translation for each in (poses, scaled))
    return f"{plain:.1f} %; {fitted:.1f} % at {factor:.2f}"


def _wildness(poses: Array) -> str:
    turn = max(rotation_angle(step[:3, :3]) for step in np.linalg.solve(poses[:-1], poses[1:]))
    return f"{np.degrees(turn):.0f} degrees; {path_lengths(poses)[-1]:.1f} m"


def _generated(run: Run) -> None:
    results: dict[str, list[float]] = {}
    for seed in range(1 if run.quick else 4):
        bag, truth = room(run, seed)
        tracks = {"Wheels and gyro alone": _reckoned(Recording(bag, _AIDS))}
        tracks |= {name: Recording(bag, topics).track().poses for name, topics in _MIXES.items()}
        for name in "Mono", "Depth":
            tracks[f"{name}, no search"] = Recording(bag, _MIXES[name]).track(search=False).poses
        for name, poses in tracks.items():
            results.setdefault(name, []).append(drift(poses, truth, [5]).translation)
        places = {"Mono": (truth[0] @ tracks["Mono"])[:, :3, 3], "ground truth": truth[:, :3, 3]}
        plot_trajectories(run.out / f"room{seed}.png", f"Room {seed}", places, optical=False)
    rows = ([name, np.mean(values), max(values)] for name, values in results.items())
    run.table("Generated rooms: drift over 5 m, %", ["Sensors", "Mean", "Worst room"], rows)


def _reckoned(recording: Recording) -> Array:
    frames, poses = recording.frames(), [np.eye(4)]
    earlier, model = next(frames), MotionModel(np.eye(4), Calibration.unknown())
    for frame in frames:
        step, _ = model.dead_reckon(OdometryDelta.between(earlier, frame), np.zeros(6))
        poses.append(poses[-1] @ step)
        earlier = frame
    return inverse(T_BASE_CAMERA) @ np.array(poses) @ T_BASE_CAMERA
