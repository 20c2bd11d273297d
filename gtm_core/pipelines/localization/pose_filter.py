"""A Kalman filter on one pose: odometry predicts it, and ICP in the map corrects it."""

import numpy as np

from gtm_core.geometry import (
    Array,
    adjoint,
    displacement,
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
# A pose beyond the gate needs this many hits, and must beat the prediction's score. In a crowd ICP
# can put people onto walls, so the farther it has moved the points, the more it must gain.
_MIN_HITS_BEYOND_GATE = 0.5
_MIN_GAIN = 0.05
_MIN_GAIN_PER_M = 0.5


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

    def predict(self, observation: Observation) -> bool:
        """Returns whether it has followed the odometry."""
        self._move(motion := self._likeliest_motion(observation))
        to_current = adjoint(inverse(motion))
        self.covariance = to_current @ self.covariance @ to_current.T + observation.covariance
        if motion is observation.motion:
            return True
        difference = log(inverse(motion) @ observation.motion)
        self.covariance = self.covariance + np.outer(difference, difference)
        return False

    def correct(self, observation: Observation) -> Agreement:
        """Returns how well the scan agrees with the map at the new pose."""
        match = self.map.align(observation.points, self.pose, _ICP_RADIUS_M)
        aligned = self.map.agreement(observation.points, match.pose, observation.origin)
        if aligned.hits < _MIN_HITS or aligned.conflicts > _MAX_CONFLICTS_PER_HIT * aligned.hits:
            return self.map.agreement(observation.points, self.pose, observation.origin)

        innovation, noise = log(inverse(self.pose) @ match.pose), _measurement_noise(match)
        if innovation @ np.linalg.solve(self.covariance + noise, innovation) > _GATE:
            predicted = self.map.agreement(observation.points, self.pose, observation.origin)
            excess = _metres_between(self.pose, match.pose) - 2 * _ICP_RADIUS_M
            needed = _MIN_GAIN + _MIN_GAIN_PER_M * max(excess, 0)
            if aligned.hits < _MIN_HITS_BEYOND_GATE or aligned.score < predicted.score + needed:
                return predicted
            # The odometry has slipped.
            self.covariance = self.covariance + np.outer(innovation, innovation)
        gain = np.linalg.solve(self.covariance + noise, self.covariance).T
        self._move(exp(gain @ innovation))
        covariance = self.covariance - gain @ self.covariance
        self.covariance = (covariance + covariance.T) / 2
        return aligned

    def _likeliest_motion(self, observation: Observation) -> Array:
        """Scan odometry can follow a crowd, and wheels can slip. The map decides between them."""
        motion, wheels = observation.motion, observation.wheel_motion
        if wheels is None or not len(observation.points):
            return motion
        steps = [wheels] if observation.is_tracked else [wheels, np.eye(4)]
        others = [each for each in steps if _metres_between(motion, each) > _ICP_RADIUS_M]

        def score(step: Array) -> float:
            pose = self.map.align(observation.points, self.pose @ step, _ICP_RADIUS_M).pose
            agreement = self.map.agreement(observation.points, pose, observation.origin)
            # The wheels may slip by their whole step. To depart further needs evidence.
            excess = _metres_between(step, wheels) - displacement(wheels, TYPICAL_RANGE_M)
            return agreement.score - _MIN_GAIN_PER_M * max(excess, 0) if agreement.fits else -np.inf

        best = max(others, key=score, default=None)
        return best if best is not None and score(best) > score(motion) + _MIN_GAIN else motion

    def _move(self, motion: Array) -> None:
        pose = self.pose @ motion
        self.pose = (
            planar_transform(*planar_pose(pose)) if self.map.is_2d else orthonormalised(pose)
        )


def _metres_between(first: Array, second: Array) -> float:
    return displacement(inverse(first) @ second, TYPICAL_RANGE_M)


def _measurement_noise(match: Match) -> Array:
    return match.covariance + np.diag((_MAP_NOISE * match.resolution / _METRES) ** 2)
