"""Global localization: gathers keyframes as the robot moves, until their place is proven unique."""

import time
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array, adjoint, apply, displacement, inverse, transform
from gtm_core.pipelines.frames import SECOND, Scan
from gtm_core.pipelines.pipeline import Estimate, Pipeline, State
from gtm_core.pipelines.scan.grid.icp import CELL_M
from gtm_core.pipelines.scan.match import Match, ScanMap
from gtm_core.pipelines.scan.odometry import ScanOdometry
from gtm_core.pipelines.scan.points import is_2d
from gtm_core.pipelines.scan.submap import Keyframe
from gtm_core.pipelines.scan.voxels import downsample
from gtm_core.runtime.log import warn_throttled
from gtm_core.settings.groups import LidarParameters

_MAX_KEYFRAMES = 6
_MIN_KEYFRAME_SPACING_M = 0.8  # by which a point at the typical range moves
_TYPICAL_RANGE_M = 3.0
_MAX_EFFORT = 3  # searches of full length, after which a recording is taken to be of another place
_RETRY_INTERVAL = 10 * SECOND  # while the robot stands, as people may have moved
_MIN_FITNESS = 0.4  # of the latest scan, at the place that earlier ones gave
_CLOUD_STD_VOXELS = 0.25  # a cloud's points are means, and so finer than its voxels
_UNKNOWN_COVARIANCE = np.diag([1e3, 1e3, 1e3, 10, 10, 10])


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
class Query:
    """The keyframes' beams, in the frame of the base at the latest. Any thread may search it."""

    origins: Array
    points: Array
    scans: int
    T_odom_base: Array
    is_2d: bool
    epoch: int  # of the odometry, which starts a new one when it is lost

    def search(self, scan_map: ScanMap, parameters: LidarParameters) -> "QueryResult":
        if scan_map.is_2d and not self.is_2d:
            raise InputError("a flat map needs the scans of a 2-D laser, not a 3-D cloud")
        if self.is_2d and not scan_map.is_2d:
            raise InputError("a 2-D laser needs an occupancy grid as its map, not a 3-D cloud")
        started = time.perf_counter()
        match = scan_map.search(self.points, None, parameters, self.origins)
        return QueryResult(self, scan_map, match, time.perf_counter() - started)


@dataclass(frozen=True)
class QueryResult:
    query: Query
    map: ScanMap
    match: Match
    seconds: float


class Locator(Pipeline[Scan]):
    def __init__(self, parameters: LidarParameters) -> None:
        super().__init__()
        self._odometry, self._parameters = ScanOdometry(parameters), parameters
        self.pose = np.eye(4)  # T_odom_base
        self._keyframes: deque[Keyframe] = deque(maxlen=_MAX_KEYFRAMES)  # of the base, in odom
        self._points = np.zeros((0, 3))  # of the latest scan, in the base
        self._epoch = self._scan_stamp = self._keyframe_stamp = 0
        self._is_2d, self._query_due = True, False

    def warm_up(self) -> None:
        self._odometry.warm_up()

    def restart(self) -> None:
        super().restart()
        self._odometry.restart()
        self._keyframes.clear()
        self._epoch, self._query_due = self._epoch + 1, False

    def run(self, scans: Iterable[Scan], scan_map: ScanMap) -> tuple[Location, QueryResult]:
        """Takes scans until the place is unique, they end, or the work allowed is spent."""
        latest, effort, seconds, problem = None, 0.0, 0.0, "there is no usable scan"
        for scan in scans:
            try:
                self.process(scan)
            except InputError as error:
                problem = str(error)
                warn_throttled("skipped a scan: %s", problem)
            if query := self.next_query():
                result = query.search(scan_map, self._parameters)
                effort, seconds = effort + result.match.effort, seconds + result.seconds
                latest = replace(self.location(result), seconds=seconds), result
                if latest[0].reliable or effort >= _MAX_EFFORT:
                    break
        if latest is None:
            raise InputError(problem)
        return latest

    def repeat_query(self) -> None:
        self._query_due = bool(self._keyframes)

    def next_query(self) -> Query | None:
        """None unless a scan has shown something new since the last one."""
        if not self._query_due:
            return None
        self._query_due, T_odom_base = False, self._keyframes[-1].pose
        origins, points, sensor = [], [], self._odometry.mount[None, :3, 3]
        for keyframe in reversed(self._keyframes):
            pose = inverse(T_odom_base) @ keyframe.pose
            origins.append(apply(pose, sensor).repeat(len(keyframe.points), 0))
            points.append(apply(pose, keyframe.points))
        beams = np.vstack(origins), np.vstack(points)
        return Query(*beams, len(points), T_odom_base, self._is_2d, self._epoch)

    def location(self, result: QueryResult) -> Location:
        """Where a search's result puts the robot at the latest scan."""
        match, query, scan_map = result.match, result.query, result.map
        pose, covariance, doubt = np.eye(4), _UNKNOWN_COVARIANCE, match.doubt
        if match.has_pose:
            guess = match.pose @ inverse(query.T_odom_base) @ self.pose
            latest = scan_map.align(self._points, guess, match.resolution)
            pose = latest.pose
            if query.epoch != self._epoch or latest.fitness < _MIN_FITNESS:
                doubt = doubt or "the latest scan does not bear the place out"
            elif not doubt:
                covariance = match.covariance + _map_covariance(scan_map, match.resolution)
        pose = scan_map.T_map_grid @ pose
        to_map = adjoint(transform(pose[:3, :3]))
        covariance, stamp = to_map @ covariance @ to_map.T, self._scan_stamp / SECOND
        return Location(pose, stamp, doubt, match.margin, query.scans, covariance, result.seconds)

    def _estimate(self, frame: Scan) -> Estimate:
        self._is_2d = is_2d(frame.points)
        if frame.T_base_sensor is not None and not np.allclose(
            frame.T_base_sensor, self._odometry.mount, atol=0.02
        ):
            self.restart()  # the keyframes were put in the base by another mount
        estimate = self._odometry.process(frame)
        if estimate.report.state == State.LOST:  # the keyframes' poses are no longer known
            self.restart()
            estimate = self._odometry.process(frame)
        if estimate.motion:
            mount = self._odometry.mount
            self.pose, self._scan_stamp = mount @ estimate.pose @ inverse(mount), frame.stamp
            self._points = downsample(apply(mount, self._odometry.points), CELL_M)
            self._update_keyframes()
        return Estimate(self.pose, estimate.report, estimate.motion)

    def _update_keyframes(self) -> None:
        if self._keyframes:
            motion = inverse(self._keyframes[-1].pose) @ self.pose
            if displacement(motion, _TYPICAL_RANGE_M) < _MIN_KEYFRAME_SPACING_M:
                if self._scan_stamp - self._keyframe_stamp < _RETRY_INTERVAL:
                    return
                self._keyframes.pop()
        self._keyframes.append(Keyframe(self.pose, self._points))
        self._keyframe_stamp, self._query_due = self._scan_stamp, True


def _map_covariance(scan_map: ScanMap, resolution: float) -> Array:
    """A grid's walls are out by about a cell."""
    cells = np.array([1, 1, 0, 0, 0, 1]) if scan_map.is_2d else np.full(6, _CLOUD_STD_VOXELS)
    return np.diag(cells * resolution / np.repeat([1, _TYPICAL_RANGE_M], 3)) ** 2
