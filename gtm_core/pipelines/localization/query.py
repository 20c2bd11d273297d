"""Gathers keyframes as the robot moves, and searches a map for them."""

import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gtm_core.geometry import Array, apply, displacement, inverse
from gtm_core.pipelines.frames import SECOND
from gtm_core.pipelines.localization.observation import Observation
from gtm_core.pipelines.localization.pose_filter import TYPICAL_RANGE_M
from gtm_core.pipelines.scan.match import Match, PriorMap, SearchWindow
from gtm_core.pipelines.scan.movers import in_free_space
from gtm_core.settings.groups import RegistrationParameters

_MAX_KEYFRAMES = 6
_MIN_KEYFRAME_SPACING_M = 0.8  # by which a point at the typical range moves
_RETRY_INTERVAL = 2 * SECOND  # while the robot stands, as people may have moved


@dataclass(frozen=True)
class Query:
    """The keyframes' beams, in the frame of the base at the latest. Any thread may search it."""

    origins: Array
    points: Array
    scans: int
    T_odom_base: Array

    @classmethod
    def of(cls, observations: Sequence[Observation], is_2d: bool) -> "Query":
        """A 2-D scan's points are left out where another scan has seen through them."""
        T_odom_base = observations[-1].T_odom_base
        keyframes = [(inverse(T_odom_base) @ each.T_odom_base, each) for each in observations]
        keyframes.reverse()  # the sampling prefers the first points
        points = np.vstack([apply(pose, each.points) for pose, each in keyframes])
        origins = np.vstack(
            [np.tile(apply(pose, each.origin), (len(each.points), 1)) for pose, each in keyframes]
        )
        query = cls(origins, points, len(keyframes), T_odom_base)
        if not is_2d or len(keyframes) == 1:
            return query
        moved = np.zeros(len(points), bool)
        for pose, each in keyframes:
            moved |= in_free_space(
                apply(inverse(pose), points) - each.origin, each.points - each.origin
            )
        return (
            query if moved.all() else replace(query, origins=origins[~moved], points=points[~moved])
        )

    def search(
        self, scan_map: PriorMap, window: SearchWindow | None, parameters: RegistrationParameters
    ) -> "QueryResult":
        started = time.perf_counter()
        match = scan_map.search(self.points, window, parameters, self.origins)
        return QueryResult(self, match, time.perf_counter() - started)


@dataclass(frozen=True)
class QueryResult:
    query: Query
    match: Match
    seconds: float

    def pose_at(self, observation: Observation) -> Array:
        """Where it puts the base at a later scan."""
        return self.match.pose @ inverse(self.query.T_odom_base) @ observation.T_odom_base


class QueryBuilder:
    def __init__(self) -> None:
        self._keyframes: deque[Observation] = deque(maxlen=_MAX_KEYFRAMES)
        self.is_due = False  # whether a scan has shown something new since the last query

    def clear(self) -> None:
        self._keyframes.clear()
        self.is_due = False

    def repeat(self) -> None:
        self.is_due = bool(self._keyframes)

    def add(self, observation: Observation) -> None:
        if self._keyframes:
            latest = self._keyframes[-1]
            motion = inverse(latest.T_odom_base) @ observation.T_odom_base
            if displacement(motion, TYPICAL_RANGE_M) < _MIN_KEYFRAME_SPACING_M:
                if observation.stamp - latest.stamp < _RETRY_INTERVAL:
                    return
                self._keyframes.pop()
        self._keyframes.append(observation)
        self.is_due = True

    def build(self, is_2d: bool) -> Query:
        self.is_due = False
        return Query.of(self._keyframes, is_2d)
