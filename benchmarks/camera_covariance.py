"""The camera's bias allowances, cross-validated: fitted to all recordings but one, tested on that.

The shipped values were chosen with all recordings in view, so their own figures prove little.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.optimize import minimize

from benchmarks.covariance import CONSISTENCY_COLUMNS, by_second, consistency, one_second_spans
from benchmarks.report import Run
from benchmarks.tracking import Outcome, Recording, kitti_drives
from gtm_core.geometry import Array
from gtm_core.io.formats.trajectories import read_trajectory
from gtm_core.pipelines.motion.noise import BiasNoise
from gtm_core.pipelines.visual import covariance, tracker
from gtm_core.pipelines.visual.odometry import VisualOdometry
from gtm_core.settings.groups import VisualParameters

_ALLOWANCES = [name for name in vars(covariance) if name.endswith(("_BIAS", "_BIAS_M"))]
_START = 0.02  # of every fit. An allowance that no training drive uses stays there.


@dataclass(frozen=True)
class _Drive:
    """What is needed to work out each second's variances again, for other allowances."""

    errors: Array
    shipped_stds: Array
    spans: Array  # seconds x tracked steps; one where the step lies in the second
    view: Any
    height: float
    ranges: Array  # typical, by step
    unobserved: Array  # whether the scale was, by step
    unit_variances: Array  # steps x (of a translation bias, of a rotation bias) x (m², rad²)

    def stds(self, allowances: Array) -> Array:
        with patch.multiple(covariance, **dict(zip(_ALLOWANCES, allowances, strict=True))):
            refitted = self._bias_variances()
        return np.sqrt(self.shipped_stds**2 - self._bias_variances() + refitted)

    def _bias_variances(self) -> Array:
        keyframes: Any = SimpleNamespace(unit=self.ranges, typical_inverse_depth=1)
        usual, weak = (
            covariance.bias_noise(self.view, self.height, keyframes, each) for each in (False, True)
        )
        biases = np.where(self.unobserved, weak.translation, usual.translation), usual.rotation
        return self.spans @ np.einsum("ks,ski->si", np.square(biases), self.unit_variances)


def measure(run: Run) -> None:
    drives = {name: _track(recording, truth) for name, recording, truth in _recordings(run)}
    if not drives:
        print(f"No robots/ or kitti/ in {run.data}, so the camera's covariance is left out.")
        return
    rows = []
    for name, drive in drives.items():
        place = name.partition(",")[0]  # both modes of one recording are held out together
        training = [each for other, each in drives.items() if not other.startswith(place)]
        rows.append([name, *consistency(drive.errors, drive.stds(_fit(training)))])
    run.table(
        "Cameras: allowances fitted to the other recordings", ["Drive", *CONSISTENCY_COLUMNS], rows
    )
    rows = [[name, *consistency(each.errors, each.shipped_stds)] for name, each in drives.items()]
    run.table(
        "Cameras: the shipped allowances, not held out", ["Drive", *CONSISTENCY_COLUMNS], rows
    )


def _fit(drives: list[_Drive]) -> Array:
    """By maximum likelihood, with the same weight for each drive."""

    def negative_log_likelihood(logs: Array) -> float:
        pairs = ((each.errors, each.stds(np.exp(logs))) for each in drives)
        return sum(np.mean(2 * np.log(stds) + (errors / stds) ** 2) for errors, stds in pairs)

    start = np.full(len(_ALLOWANCES), np.log(_START))
    return np.exp(minimize(negative_log_likelihood, start, bounds=[(-9, 1)] * len(start)).x)


def _track(recording: Recording, truth: Array) -> _Drive:
    frames, steps = list(recording.frames()), []

    def recording_bias_noise(view: Any, height: float, keyframe: Any, unobserved: bool) -> Any:
        noise = covariance.bias_noise(view, height, keyframe, unobserved)

        def step_covariance(motion: Array, seconds: float) -> Array:
            units = (BiasNoise(*each, noise.typical_range) for each in np.eye(2))
            variances = [3 * each.covariance(motion, seconds).diagonal()[::3] for each in units]
            steps.append((view.stamp, noise.typical_range, unobserved, variances))
            latest.update(view=view, height=height)
            return noise.covariance(motion, seconds)

        return SimpleNamespace(covariance=step_covariance)

    latest: dict[str, Any] = {}
    odometry = VisualOdometry(VisualParameters.pick(recording.parameters))
    with patch.object(tracker, "bias_noise", recording_bias_noise):
        outcome = Outcome([odometry.process(frame) for frame in frames])
    stamps = np.array([frame.stamp for frame in frames])
    step_stamps, *columns = map(np.array, zip(*steps, strict=True))
    starts, ends = (stamps[each, None] for each in one_second_spans(stamps))
    spans = (starts < step_stamps) & (step_stamps <= ends)
    return _Drive(*by_second(outcome, stamps, truth), 1.0 * spans, *latest.values(), *columns)


def _recordings(run: Run) -> Iterator[tuple[str, Recording, Array]]:
    for name, recording, truth in kitti_drives(run.kitti):
        if not recording.scans:
            yield f"KITTI {name}", recording, truth
    if not (robots := run.data / "robots").is_dir():
        return
    turtlebot = Recording(robots / "turtlebot/bag")
    wheels = read_trajectory(robots / "turtlebot/wheels.txt").poses
    yield "TurtleBot", turtlebot, wheels @ next(turtlebot.frames()).T_base_sensor
    reference = read_trajectory(robots / "realsense/reference.txt").poses
    for mode in "mono", "depth":
        yield (
            f"RealSense, {mode}",
            Recording(robots / "realsense/bag", {}, {"mode": mode}),
            reference,
        )
    rover = Recording(robots / "rover/images", parameters={"camera_height": 0.215})
    yield "Rover", rover, read_trajectory(robots / "rover/poses.txt").poses
