"""Chooses keyframes, and groups them into submaps, which are the poses of the graph."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gtm_core.geometry import Array, adjoint, inverse, planar_pose, planar_transform
from gtm_core.pipelines.frames import SECOND
from gtm_core.pipelines.localization.observation import Observation
from gtm_core.pipelines.mapping.pose_graph import Constraint
from gtm_core.settings.nav2 import MappingParameters

IN_PLANE = np.ix_([0, 1, 5], [0, 1, 5])
_SUBMAP_TRAVEL = 4.0  # metres plus radians, over which the odometry is taken for exact
_MIN_SPACING = 0.05  # metres or radians between keyframes
_MIN_POINTS = 20
# A robot that stands takes a few more keyframes, which clear the people out of its first one.
_RESTING_KEYFRAMES = 4
_RESTING_INTERVAL = 3 * SECOND // 2
# The drift of scan matching, per root of metres plus radians.
_DRIFT_STDS = np.array([0.012, 0.012, math.radians(0.12)])
_GAP_STDS = np.array([0.2, 0.2, 0.1])  # as the wheels do not feel a push


@dataclass(frozen=True, eq=False)
class Submap:
    """Keyframes are observations whose motion and covariance span the way from the one before.

    Its frame is that of its last keyframe.
    """

    keyframes: tuple[Observation, ...]

    @property
    def T_odom_submap(self) -> Array:
        return self.keyframes[-1].T_odom_base

    @functools.cached_property
    def poses(self) -> Array:
        """Of the keyframes, in its frame."""
        return inverse(self.T_odom_submap) @ [each.T_odom_base for each in self.keyframes]

    def placed(self, pose: Array) -> Iterator[tuple[Array, Observation]]:
        """The keyframes with their poses, for a submap at this x, y and yaw."""
        return zip(planar_transform(*pose) @ self.poses, self.keyframes, strict=True)


class SubmapBuilder:
    def __init__(self, parameters: MappingParameters) -> None:
        spacing = parameters.minimum_travel_distance, parameters.minimum_travel_heading
        self._spacing = np.maximum(spacing, _MIN_SPACING)
        self.keyframes: list[Observation] = []  # of the submap that is not finished
        self.count = 0  # of all keyframes
        self._step: Observation | None = None  # since the latest keyframe
        self._stamp = self._resting = 0
        self._travel = 0.0

    def add(self, observation: Observation) -> Submap | None:
        """Returns the submap that this scan has finished, if any."""
        observation = replace(observation, covariance=_lasting_covariance(observation))
        self._step = step = joined([self._step, observation] if self._step else [observation])
        x, y, yaw = planar_pose(step.motion)
        has_moved = math.hypot(x, y) / self._spacing[0] + abs(yaw) / self._spacing[1] >= 1
        is_due = (
            self._resting < _RESTING_KEYFRAMES and abs(step.stamp - self._stamp) > _RESTING_INTERVAL
        )
        is_usable = step.is_tracked and len(step.points) >= _MIN_POINTS
        if not (is_usable and (has_moved or is_due or not self.count)):
            return None
        self._resting = 0 if has_moved else self._resting + 1
        self._step, self._stamp, self.count = None, step.stamp, self.count + 1
        self.keyframes.append(step)
        self._travel += math.hypot(x, y) + abs(yaw)
        return self.finish() if self._travel >= _SUBMAP_TRAVEL else None

    def finish(self) -> Submap | None:
        keyframes, self.keyframes, self._travel = tuple(self.keyframes), [], 0.0
        return Submap(keyframes) if keyframes else None


def _lasting_covariance(observation: Observation) -> Array:
    """A scan's error in the local map does not add up. What is left to the wheels does."""
    if not observation.is_tracked:
        return observation.covariance
    is_open = np.repeat([observation.report.degraded, False], 3)
    return observation.covariance * np.outer(is_open, is_open)


def joined(observations: Sequence[Observation]) -> Observation:
    """The last one, with the motion and the covariance of them all."""
    motion, covariance = observations[0].motion, observations[0].covariance
    for each in observations[1:]:
        to_current = adjoint(inverse(each.motion))
        motion = motion @ each.motion
        covariance = to_current @ covariance @ to_current.T + each.covariance
    follows_gap = any(each.follows_gap for each in observations)
    return replace(observations[-1], motion=motion, covariance=covariance, follows_gap=follows_gap)


def odometry_constraint(second: int, keyframes: Sequence[Observation]) -> Constraint:
    """From the pose before `second`, by way of these keyframes."""
    step, (metres, radians) = joined(keyframes), _travel(each.motion for each in keyframes)
    variances = (
        _DRIFT_STDS**2 * max(metres + radians, _MIN_SPACING) + _GAP_STDS**2 * step.follows_gap
    )
    covariance = step.covariance[IN_PLANE] + np.diag(variances)
    return Constraint(second - 1, second, planar_pose(step.motion), covariance, metres)


def _travel(motions: Iterable[Array]) -> tuple[float, float]:
    x, y, yaw = np.transpose(list(map(planar_pose, motions)))
    return float(np.hypot(x, y).sum()), float(np.abs(yaw).sum())
