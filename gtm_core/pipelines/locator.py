"""Gathers scans as the robot moves, until a search finds their place in the map unique."""

import time
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array, adjoint, apply, displacement, inverse, transform
from gtm_core.pipelines.finding import Finding
from gtm_core.pipelines.frames import SECOND, Scan
from gtm_core.pipelines.laser.floor_plan import FloorPlan
from gtm_core.pipelines.laser.outline import CELL, is_flat
from gtm_core.pipelines.lidar.cloud_map import CloudMap
from gtm_core.pipelines.lidar.odometry import ScanOdometry
from gtm_core.pipelines.lidar.voxels import downsample
from gtm_core.pipelines.pipeline import Estimate, Pipeline, State
from gtm_core.runtime.log import warn_throttled
from gtm_core.settings.groups import LidarParameters

Map = FloorPlan | CloudMap
_KEPT, _APART, _SCENE = 6, 0.8, 3.0  # scans; metres by which a point so far away moves between them
_ATTEMPTS = 3  # of full length, after which a recording is taken to be of another building
_RETRY = 10 * SECOND  # while the robot stands, as people may have moved
_STILL_FITTING = 0.4  # the share of a later scan that must lie on the map's walls
_CLOUD_ERROR = 0.25  # cells
_NO_IDEA = np.diag([1e3, 1e3, 1e3, 10, 10, 10])


@dataclass(frozen=True)
class Location:
    T_map_base: Array
    stamp: float  # the seconds of the scan that it holds for
    doubt: str  # why it is not to be trusted, or nothing
    margin: float  # the share by which any other place is proven to fit worse
    scans: int
    covariance: Array  # along, then about the map's axes
    seconds: float

    @property
    def reliable(self) -> bool:
        return not self.doubt


@dataclass(frozen=True)
class Question:
    """Beams in the frame of the base at one scan. It may be answered in any thread."""

    starts: Array
    ends: Array
    scans: int
    T_odom_base: Array
    flat: bool  # whether they are a 2-D laser's
    run: int  # of the odometry, between two losses


@dataclass(frozen=True)
class Answer:
    question: Question
    plan: Map
    finding: Finding
    seconds: float


def answer(question: Question, plan: Map, parameters: LidarParameters) -> Answer:
    if plan.flat and not question.flat:
        raise InputError("a flat map needs the scans of a 2-D laser, not a 3-D cloud")
    if question.flat and not plan.flat:
        raise InputError("a 2-D laser needs an occupancy grid as its map, not a 3-D cloud")
    started = time.perf_counter()
    finding = plan.find(question.starts, question.ends, parameters)
    return Answer(question, plan, finding, time.perf_counter() - started)


class Locator(Pipeline[Scan]):
    def __init__(self, parameters: LidarParameters) -> None:
        super().__init__()
        self._odometry, self._parameters = ScanOdometry(parameters), parameters
        self._run = self._kept_stamp = 0
        self.pose = np.eye(4)  # T_odom_base
        self._kept: deque[tuple[Array, Array]] = deque(maxlen=_KEPT)  # base poses, and points
        self._points, self._scan_stamp, self._asked = np.zeros((0, 3)), 0, True
        self._flat = True

    def warm_up(self) -> None:
        self._odometry.warm_up()

    def restart(self) -> None:
        super().restart()
        self._odometry.restart()
        self._kept.clear()
        self._run, self._asked = self._run + 1, True

    def run(self, scans: Iterable[Scan], plan: Map) -> tuple[Location, Answer]:
        """Takes scans until the place is unique, they end, or the work allowed is spent."""
        result, effort, problem = None, 0.0, "there is no usable scan"
        for scan in scans:
            try:
                self.process(scan)
            except InputError as error:
                problem = str(error)
                warn_throttled("skipped a scan: %s", problem)
            if question := self.question():
                found = answer(question, plan, self._parameters)
                seconds = found.seconds + (result[0].seconds if result else 0)
                result = replace(self.location(found), seconds=seconds), found
                effort += found.finding.effort
                if result[0].reliable or effort >= _ATTEMPTS:
                    break
        if result is None:
            raise InputError(problem)
        return result

    def ask_again(self) -> None:
        self._asked = not self._kept

    def question(self) -> Question | None:
        """None unless a scan has shown something new since the last one."""
        if self._asked:
            return None
        self._asked, (T_odom_base, _) = True, self._kept[-1]
        poses = [inverse(T_odom_base) @ pose for pose, _ in reversed(self._kept)]
        clouds = [points for _, points in reversed(self._kept)]
        sensor = self._odometry.mount[None, :3, 3]
        starts = [
            apply(pose, sensor).repeat(len(points), 0)
            for pose, points in zip(poses, clouds, strict=True)
        ]
        ends = list(map(apply, poses, clouds))
        beams = np.vstack(starts), np.vstack(ends)
        return Question(*beams, len(poses), T_odom_base, self._flat, self._run)

    def location(self, found: Answer) -> Location:
        """Where the answer puts the robot at the latest scan."""
        finding, question, plan = found.finding, found.question, found.plan
        pose, covariance, doubt = np.eye(4), _NO_IDEA, finding.doubt
        if finding.alignment:
            pose = finding.alignment.pose @ inverse(question.T_odom_base) @ self.pose
            aligned = plan.refine(self._points, pose, finding.cell)
            pose = aligned.pose
            if question.run != self._run or aligned.fitting < _STILL_FITTING:
                doubt = doubt or "the latest scan does not bear the place out"
            elif not doubt:
                covariance = finding.alignment.covariance + _map_error(plan, finding.cell)
        pose = plan.T_map_grid @ pose
        to_map = adjoint(transform(pose[:3, :3]))
        return Location(
            pose,
            self._scan_stamp / SECOND,
            doubt,
            finding.margin,
            question.scans,
            to_map @ covariance @ to_map.T,
            found.seconds,
        )

    def _estimate(self, frame: Scan) -> Estimate:
        self._flat = is_flat(frame.points)
        if frame.T_base_sensor is not None and not np.allclose(
            frame.T_base_sensor, self._odometry.mount, atol=0.02
        ):
            self.restart()  # the kept points were put in the base by another mount
        estimate = self._odometry.process(frame)
        if estimate.report.state == State.LOST:  # the earlier scans' places are no longer known
            self.restart()
            estimate = self._odometry.process(frame)
        if estimate.motion:
            mount = self._odometry.mount
            self.pose, self._scan_stamp = mount @ estimate.pose @ inverse(mount), frame.stamp
            self._points = downsample(apply(mount, self._odometry.points), CELL)
            self._keep()
        return Estimate(self.pose, estimate.report, estimate.motion)

    def _keep(self) -> None:
        if self._kept and displacement(inverse(self._kept[-1][0]) @ self.pose, _SCENE) < _APART:
            if self._scan_stamp - self._kept_stamp < _RETRY:
                return
            self._kept.pop()
        self._kept.append((self.pose, self._points))
        self._kept_stamp, self._asked = self._scan_stamp, False


def _map_error(plan: Map, cell: float) -> Array:
    """A grid's walls are out by about a cell. A cloud's points are means, and better than that."""
    shares = np.array([1, 1, 0, 0, 0, 1]) if plan.flat else np.full(6, _CLOUD_ERROR)
    return np.diag(shares * cell / np.repeat([1, _SCENE], 3)) ** 2
