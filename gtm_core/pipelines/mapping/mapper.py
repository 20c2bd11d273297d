"""Mapping with a 2-D laser. Scan odometry makes submaps, and loop closures put them in place."""

from array import array
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from gtm_core.errors import InputError, NoResultError, WrongSensorError
from gtm_core.geometry import Array, inverse, planar_pose, planar_transform
from gtm_core.pipelines.frames import Frame, Scan
from gtm_core.pipelines.localization.observation import BaseOdometry, Observation
from gtm_core.pipelines.mapping.finished_map import FinishedMap
from gtm_core.pipelines.mapping.grid import Grid
from gtm_core.pipelines.mapping.loop_closer import LoopCloser
from gtm_core.pipelines.mapping.map_state import MapState
from gtm_core.pipelines.mapping.submaps import IN_PLANE, Submap, SubmapBuilder
from gtm_core.pipelines.pipeline import Estimate, Motion, Pipeline, Report, State
from gtm_core.pipelines.scan.points import is_2d
from gtm_core.pipelines.scan.voxels import voxel_indices
from gtm_core.pipelines.scan.warm_up import warm_up
from gtm_core.runtime.log import logger
from gtm_core.settings.groups import LidarParameters
from gtm_core.settings.nav2 import MappingParameters

NEEDS_2D_LASER = (
    "mapping needs a 2-D laser, and this is a 3-D LiDAR; turn its clouds into scans with "
    "pointcloud_to_laserscan, or make a cloud with a 3-D SLAM, which gtm localize takes as a map"
)
_MIN_COVARIANCE = np.diag([0.03, 0.03, 0.001, 0.001, 0.001, 0.01]) ** 2  # within a submap


class Mapper(Pipeline[Scan]):
    """Its poses are `T_map_base`. With an executor of one thread, loops are closed in that."""

    def __init__(
        self, scans: LidarParameters, mapping: MappingParameters, executor: Executor | None = None
    ) -> None:
        super().__init__()
        self._parameters, self._executor = mapping, executor
        self._odometry, self._builder = BaseOdometry(scans), SubmapBuilder(mapping)
        self._closer = LoopCloser(scans) if mapping.do_loop_closing else None
        self._submaps: list[Submap] = []  # that are finished
        self.state: MapState | None = None  # of those that have been placed
        self.pose, self.covariance = np.eye(4), _MIN_COVARIANCE  # along and about the map's axes
        self._T_map_odom = np.eye(4)  # before any closure
        # For each pose: its stamp; and x, y and yaw by the odometry, and the keyframes so far.
        self._stamps, self._steps = array("q"), array("d")

    @property
    def faults(self) -> dict[str, str]:
        return self._odometry.scanner.faults

    @property
    def has_map(self) -> bool:
        return self._builder.count > 0

    @property
    def keyframe_count(self) -> int:
        return self._builder.count

    def warm_up(self) -> None:
        warm_up(LidarParameters(), is_2d=True, odometry=True, map_search=True)
        points = np.eye(3)
        voxel_indices(points, 1.0)
        keyframe = Observation(
            0,
            self.pose,
            self.pose,
            self.covariance,
            points,
            1,
            points[2],
            Report(State.TRACKING),
            False,
        )
        Grid.of([(self.pose, keyframe)], 1.0, 1.0)

    def restart(self) -> None:
        super().restart()
        self._odometry.restart()

    def skip(self, frame: Frame) -> Estimate:
        observation = self._odometry.dead_reckon(frame)
        return self.add(observation) if observation and self.has_map else super().skip(frame)

    def add(self, observation: Observation) -> Estimate:
        if submap := self._builder.add(observation):
            self._submaps.append(submap)
            if self._executor:
                self._executor.submit(self._place_in_thread)
            else:
                self._place_submaps()
        return self._result(
            observation.stamp, observation.T_odom_base, observation.report, observation.covariance
        )

    def submaps(self) -> list[Submap]:
        """With the one that is not finished."""
        keyframes = tuple(self._builder.keyframes)
        return self._submaps + [Submap(keyframes)] * bool(keyframes)

    def state_with(self, submaps: Sequence[Submap], close_loops: bool) -> MapState:
        """The state if all of these had been placed. Call it in the executor, if there is one."""
        if not submaps:
            raise NoResultError("there is no map yet, as no scan could be used")
        state = self.state or MapState.of(submaps[0], self._T_map_odom @ submaps[0].T_odom_submap)
        for submap in submaps[len(state.submaps) :]:
            state = state.extended(submap)
            if close_loops and self._closer:
                state = self._closer.update(state)
        return state

    def finish(self, submaps: Sequence[Submap]) -> FinishedMap:
        """Adjusts a copy of the map, so mapping may go on."""
        state = self.state_with(submaps, close_loops=True)
        return FinishedMap.of(
            self._closer.finished(state) if self._closer else state, self._parameters
        )

    def trajectory(self, finished: FinishedMap) -> list[tuple[int, Array]]:
        """The stamp and the final pose of each scan that got a pose."""
        steps = np.reshape(self._steps, (-1, 4))
        poses = finished.interpolate(steps[:, :3], steps[:, 3]).tolist()
        return [
            (stamp, planar_transform(*pose))
            for stamp, pose in zip(self._stamps, poses, strict=False)
        ]

    def _estimate(self, frame: Scan) -> Estimate:
        if len(frame.points) and not is_2d(frame.points):
            raise (InputError if self.has_map else WrongSensorError)(NEEDS_2D_LASER)
        if observation := self._odometry.observe(frame):
            if frame.wheels and not self.has_map:  # so that map -> odom starts as the identity
                self._T_map_odom = _flat(frame.wheels.pose @ inverse(observation.T_odom_base))
            return self.add(observation)
        # The driver has sent this scan before, but the robot has moved on.
        T_odom_base = self._odometry.T_odom_base @ self._odometry.predict(frame)
        return self._result(frame.stamp, T_odom_base, Report(State.SKIPPED), _MIN_COVARIANCE)

    def _place_submaps(self) -> None:
        self.state = state = self.state_with(self._submaps.copy(), close_loops=True)
        covariance = _MIN_COVARIANCE.copy()
        covariance[IN_PLANE] += state.graph.drift(len(state.submaps) - 1)[0][0]
        self.covariance = covariance

    def _place_in_thread(self) -> None:
        try:
            self._place_submaps()
        except Exception:  # or every later submap would fail on this one too
            logger.exception("failed to look for loop closures")
            self.state = self.state_with(self._submaps.copy(), close_loops=False)

    def _result(
        self, stamp: int, T_odom_base: Array, report: Report, covariance: Array
    ) -> Estimate:
        if not self.has_map:
            return Estimate(self.pose, replace(report, state=State.INITIALISING))
        state = self.state
        self.pose = _flat((state.T_map_odom if state else self._T_map_odom) @ T_odom_base)
        self._steps.extend([*planar_pose(T_odom_base), self._builder.count])
        self._stamps.append(stamp)
        report = replace(report, doubt=(state.doubt if state else "") or report.doubt)
        return Estimate(self.pose, report, Motion(np.zeros(6), covariance, covariance))


def _flat(pose: Array) -> Array:
    return planar_transform(*planar_pose(pose))
