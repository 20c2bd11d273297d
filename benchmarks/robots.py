"""Visual odometry on recordings of small robots, and in generated rooms."""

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

# The TurtleBot's images lag their stamps, so it is compared only where it stands still.
_STOP_FRAMES = [0, 108, 212, 298, 428]
_WHEELS_AND_GYRO = {"wheel_odom": indoor.WHEELS, "imu": indoor.IMU}
_SENSOR_SETS = {
    "Mono": {},
    "Mono, wheels and gyro": _WHEELS_AND_GYRO,
    "Depth": {"depth": indoor.DEPTH},
    "Depth, wheels and gyro": {"depth": indoor.DEPTH} | _WHEELS_AND_GYRO,
}
Score = Callable[[Array], dict[str, float]]  # from the camera's poses to named figures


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
    rows, health = [], []
    for name, recording, score in real_recordings(run.data / "robots"):
        outcome = recording.track()
        rows += [[name, *figure] for figure in score(outcome.poses).items()]
        health.append([name, len(outcome.poses), outcome.lost, outcome.degraded])
        plot = run.out / f"{name.lower().replace(', ', '_')}.png"
        plot_trajectories(plot, name, {"estimate": outcome.poses[:, :3, 3]}, optical=True)
    run.table("Real robots", ["Recording", "Measure", "Result"], rows)
    run.table("Real robots: health", ["Recording", "Frames", "Lost", "Degraded, %"], health)


def real_recordings(folder: Path) -> Iterator[tuple[str, Recording, Score]]:
    turtlebot = Recording(folder / "turtlebot/bag")
    files = (folder / f"turtlebot/{name}.txt" for name in ("wheels", "t265"))
    truth = np.mean([_between_stops(read_trajectory(file).poses) for file in files], axis=0)
    mount = next(turtlebot.frames()).T_base_sensor
    yield "TurtleBot", turtlebot, functools.partial(_legs_and_turns, truth, mount)

    rover = Recording(folder / "rover/images", parameters={"camera_height": 0.215})
    truth = read_trajectory(folder / "rover/poses.txt").poses
    yield "Rover", rover, functools.partial(_drift_with_fitted_scale, truth)

    reference = read_trajectory(folder / "realsense/reference.txt").poses
    for mode in "mono", "depth":
        realsense = Recording(folder / "realsense/bag", parameters={"mode": mode})
        yield f"RealSense, {mode}", realsense, functools.partial(drift_over, 1, reference)

    garden = Recording(folder / "garden/video.avi", parameters={"camera_height": 0.25})
    yield "Garden", garden, _plausibility


def drift_over(metres: int, truth: Array, poses: Array) -> dict[str, float]:
    return {f"Drift over {metres} m, %": drift(poses, truth[: len(poses)], [metres]).translation}


def _between_stops(poses: Array) -> Array:
    steps = np.linalg.solve(poses[_STOP_FRAMES[:-1]], poses[_STOP_FRAMES[1:]])
    return np.array([(np.linalg.norm(step[:3, 3]), rotation_angle(step[:3, :3])) for step in steps])


def _legs_and_turns(truth: Array, mount: Array, poses: Array) -> dict[str, float]:
    ours = _between_stops(mount @ poses @ inverse(mount))
    legs, turns = 100 * (ours / truth - 1)[::2, 0], np.degrees(ours - truth)[1::2, 1]
    return {
        "Error of the first leg, %": legs[0],
        "Error of the second leg, %": legs[1],
        "Error of the first turn, degrees": turns[0],
        "Error of the second turn, degrees": turns[1],
    }


def _drift_with_fitted_scale(truth: Array, poses: Array) -> dict[str, float]:
    factor = np.clip(path_lengths(truth)[-1] / path_lengths(poses)[-1], 0.75, 1.33)
    scaled = poses.copy()
    scaled[:, :3, 3] *= factor
    return drift_over(25, truth, poses) | {
        "The same with a fitted scale, %": drift(scaled, truth, [25]).translation,
        "The fitted scale": factor,
    }


def _plausibility(poses: Array) -> dict[str, float]:
    """For a recording without ground truth."""
    angle = max(rotation_angle(step[:3, :3]) for step in np.linalg.solve(poses[:-1], poses[1:]))
    return {
        "Largest rotation in a step, degrees": np.degrees(angle),
        "Path length, m (truly about 10)": path_lengths(poses)[-1],
    }


def _generated(run: Run) -> None:
    results: dict[str, list[float]] = {}
    for seed in range(1 if run.quick else 4):
        bag, truth = room(run, seed)
        tracks = {"Wheels and gyro alone": _dead_reckon(Recording(bag, _WHEELS_AND_GYRO))}
        tracks |= {
            name: Recording(bag, topics).track().poses for name, topics in _SENSOR_SETS.items()
        }
        for name, poses in tracks.items():
            results.setdefault(name, []).append(drift(poses, truth, [5]).translation)
        positions = {"Mono": (truth[0] @ tracks["Mono"])[:, :3, 3], "ground truth": truth[:, :3, 3]}
        plot_trajectories(
            run.out / f"room{seed}.png", f"Generated room {seed}", positions, optical=False
        )
    rows = ([name, np.mean(values), max(values)] for name, values in results.items())
    run.table(
        "Generated rooms: drift over 5 m, %", ["Sensors", "Mean", "Worst generated room"], rows
    )


def _dead_reckon(recording: Recording) -> Array:
    frames, poses = recording.frames(), [np.eye(4)]
    earlier, model = next(frames), MotionModel(np.eye(4), Calibration.unknown())
    for frame in frames:
        step, _ = model.dead_reckon(OdometryDelta.between(earlier, frame), np.zeros(6))
        poses.append(poses[-1] @ step)
        earlier = frame
    return inverse(T_BASE_CAMERA) @ np.array(poses) @ T_BASE_CAMERA
