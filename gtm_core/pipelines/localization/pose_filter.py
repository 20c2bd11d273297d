"""A Kalman filter on one pose: odometry predicts it, and ICP in the map corrects it."""

import numpy as np

from gtm_core.geometry import (
    Array,
    adjoint,
    exp,
    inverse,
    log,
    orthonormalised,
    planar_pose,
    planar_transform,
)
from gtm_core.pipelines.localization.observation import Observation
from gtm_core.pipelines.scan.match import Agreement, Match, PriorMap

TYPICAL_RANGE_M = 3.0
_METRES = np.repeat([1, TYPICAL_RANGE_M], 3)  # by which a unit of each variable moves a point
_PLANAR_AXES = np.array([1, 1, 0, 0, 0, 1])
_ICP_RADIUS_M = 0.1
_START_ICP_RADIUS_M = 0.3
_START_COVARIANCE = np.diag(_ICP_RADIUS_M / _METRES) ** 2
_MAP_NOISE = 0.3  # the share of the map's resolution by which one alignment is off
_MIN_HITS = 0.2
_MAX_CONFLICTS_PER_HIT = 0.5
_GATE = 12.0  # on the squared Mahalanobis distance of the innovation
# A pose beyond the gate is taken only with this many hits, and this many more than the prediction.
_MIN_HITS_BEYOND_GATE = 0.5
_MIN_GAIN = 0.05


class PoseFilter:
    def __init__(self, scan_map: PriorMap, pose: Array, covariance: Array) -> None:
        self.map = scan_map
        self.pose = pose  # T_grid_base
        self.covariance = covariance  # of a small motion in the base's frame

    @classmethod
    def starting_at(
        cls, scan_map: PriorMap, pose: Array, covariance: Array, observation: Observation
    ) -> "PoseFilter":
        """From a pose that may be some decimetres off."""
        pose_filter = cls(scan_map, pose, covariance + _START_COVARIANCE)
        pose_filter._move(np.eye(4))
        match = scan_map.align(observation.points, pose_filter.pose, _START_ICP_RADIUS_M)
        before, after = (
            scan_map.agreement(observation.points, each, observation.origin)
            for each in (pose_filter.pose, match.pose)
        )
        if after.score > before.score + _MIN_GAIN:
            pose_filter.pose = match.pose
        return pose_filter

    @property
    def total_covariance(self) -> Array:
        """With the map's own error, which no number of scans averages out."""
        axes = _PLANAR_AXES if self.map.is_2d else 1
        return self.covariance + np.diag(axes * (self.map.std_m / _METRES) ** 2)

    @property
    def std_m(self) -> float:
        """Of the position, in its worst direction or somewhat more."""
        return float(self.covariance[:3, :3].trace()) ** 0.5

    def predict(self, observation: Observation) -> None:
        self._move(observation.motion)
        to_current = adjoint(inverse(observation.motion))
        self.covariance = to_current @ self.covariance @ to_current.T + observation.covariance

    def correct(self, observation: Observation) -> Agreement:
        """Returns how well the scan agrees with the map at the new pose."""
        match = self.map.align(observation.points, self.pose, _ICP_RADIUS_M)
        aligned = self.map.agreement(observation.points, match.pose, observation.origin)
        if aligned.hits < _MIN_HITS or aligned.conflicts > _MAX_CONFLICTS_PER_HIT * aligned.hits:
            return self.map.agreement(observation.points, self.pose, observation.origin)

        innovation, noise = log(inverse(self.pose) @ match.pose), _measurement_noise(match)
        if innovation @ np.linalg.solve(self.covariance + noise, innovation) > _GATE:
            predicted = self.map.agreement(observation.points, self.pose, observation.origin)
            if aligned.hits < max(predicted.hits + _MIN_GAIN, _MIN_HITS_BEYOND_GATE):
                return predicted
            # The odometry has slipped.
            self.covariance = self.covariance + np.outer(innovation, innovation)
        gain = np.linalg.solve(self.covariance + noise, self.covariance).T
        self._move(exp(gain @ innovation))
        covariance = self.covariance - gain @ self.covariance
        self.covariance = (covariance + covariance.T) / 2
        return aligned

    def _move(self, motion: Array) -> None:
        pose = self.pose @ motion
        self.pose = (
            planar_transform(*planar_pose(pose)) if self.map.is_2d else orthonormalised(pose)
        )


def _measurement_noise(match: Match) -> Array:
    return match.covariance + np.diag((_MAP_NOISE * match.resolution / _METRES) ** 2)
