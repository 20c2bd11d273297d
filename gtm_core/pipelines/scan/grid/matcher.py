"""Matches 2-D scans: ICP from the prediction, then GTM for any pose nearby that beats it."""

import functools
import math

import numpy as np

from gtm_core.geometry import Array, displacement, inverse, planar_pose
from gtm_core.pipelines.scan.grid.icp import CELL_M, ONTO_PLANE
from gtm_core.pipelines.scan.grid.point_map import GOOD_FITNESS, PointMap
from gtm_core.pipelines.scan.match import Match, SearchWindow
from gtm_core.pipelines.scan.prediction import Prediction
from gtm_core.pipelines.scan.submap import Keyframe, Submap
from gtm_core.pipelines.scan.voxels import downsample
from gtm_core.settings.groups import LidarParameters

_MAX_KEYFRAMES = 60
_KEYFRAME_SPACING_M = 0.5  # by which a point at the typical range moves
_MIN_KEYFRAME_SPACING_M = 0.1  # where the scan shows much that is new

_MIN_FITNESS = 0.4
_MIN_UNPREDICTED_FITNESS = 0.6  # for a pose that the prediction does not back

# Half widths of the search window: metres along x and y, and radians of yaw.
_MIN_WINDOW = np.array([0.2, 0.2, 0.15])
_WINDOW_GROWTH_PER_S = np.array([1.5, 1.5, 3.0])
_MAX_WINDOW = np.array([4.0, 4.0, math.pi])
_WINDOW_SIGMAS = 3.0  # of the wheels' prediction
_MAX_PUSH = np.array([1.0, 1.0, 1.2])
_MIN_ALIAS_M = 0.5  # metres plus radians, within which no scene repeats itself
_MIN_VIOLATIONS = 0.01  # the share of points in free space that contradicts a pose

_ICP_RADII_M = 0.15, 0.05, 0.05  # of the rounds between which a scan is deskewed again


class GridMatcher:
    spacing = 0.02
    typical_range = 3.0
    stationary_speed = 0.02

    def __init__(self, parameters: LidarParameters) -> None:
        self._parameters, self.submap = parameters, Submap(PointMap, _MAX_KEYFRAMES)
        self._may_be_skewed = False

    def start(self, points: Array) -> None:
        self.submap.restart(Keyframe(np.eye(4), points * ONTO_PLANE), CELL_M)

    def match(self, prediction: Prediction) -> Match | None:
        match, steady = self.align(prediction, prediction.pose), prediction.is_steady
        if self._parameters.search == "always" or not steady or match.fitness < GOOD_FITNESS:
            for half_widths in _search_windows(prediction):
                match = self._search(prediction, match, half_widths)
                if match.fitness >= _MIN_FITNESS:
                    break

        self._may_be_skewed = prediction.sweep.has_times and not steady
        innovation = displacement(inverse(prediction.pose) @ match.pose, self.typical_range)
        predicted = (steady or prediction.has_wheels) and innovation <= _KEYFRAME_SPACING_M
        min_fitness = _MIN_FITNESS if predicted else _MIN_UNPREDICTED_FITNESS
        return match if match.fitness > min_fitness and match.degenerate_directions < 2 else None

    def update_submap(self, points: Array, match: Match) -> None:
        if self._may_be_skewed:  # after a gap the twist is a guess
            return
        motion = inverse(self.submap.keyframes[-1].pose) @ match.pose
        spacing = _MIN_KEYFRAME_SPACING_M if match.fitness < GOOD_FITNESS else _KEYFRAME_SPACING_M
        if displacement(motion, self.typical_range) > spacing:
            self.submap.add(Keyframe(match.pose, points * ONTO_PLANE), CELL_M)

    def align(self, prediction: Prediction, pose: Array) -> Match:
        """ICP and deskewing in turn, as a better pose gives a better twist."""
        for radius in _ICP_RADII_M if prediction.sweep.has_times else _ICP_RADII_M[:1]:
            if (first := prediction.first_points_at(pose)) is not None:
                self.start(first)
            points = downsample(prediction.points_at(pose), CELL_M)
            match = self.submap.map.align(points, pose, radius, prediction.prior)
            pose = match.pose
        return match

    def _search(self, prediction: Prediction, incumbent: Match, half_widths: Array) -> Match:
        refine = functools.partial(self.align, prediction)
        accepts = functools.partial(self._may_replace, prediction)
        window = SearchWindow(prediction.pose, half_widths, incumbent, refine, accepts)
        points = prediction.points_at(incumbent.pose)
        return self.submap.map.search(points, window, self._parameters)

    def _may_replace(self, prediction: Prediction, searched: Match, incumbent: Match) -> bool:
        """The pose that sees nothing new fits best, so more is needed to overrule the wheels.

        The pose that they led to must put clearly more points into free space.
        """
        jump = displacement(inverse(prediction.pose) @ searched.pose, 1.0)
        if not prediction.has_wheels or jump < _MIN_ALIAS_M:
            return True
        ours, theirs = (
            self.submap.movers.free_space_violations(pose, prediction.points_at(pose) * ONTO_PLANE)
            for pose in (searched.pose, incumbent.pose)
        )
        return theirs > 2 * ours + _MIN_VIOLATIONS


def _search_windows(prediction: Prediction) -> list[Array]:
    """The half widths of the windows to search, until a pose fits."""
    if not prediction.has_wheels:
        grown = np.minimum(_MIN_WINDOW + _WINDOW_GROWTH_PER_S * prediction.seconds, _MAX_WINDOW)
        return [grown, _MAX_WINDOW] if prediction.period else [_MAX_WINDOW]
    # The wheels may have slipped by the whole step, and they do not feel a push.
    x, y, yaw = planar_pose(inverse(prediction.previous_pose) @ prediction.pose)
    stds = np.sqrt(prediction.prior.covariance.diagonal())
    distance = math.hypot(x, y) + _WINDOW_SIGMAS * max(stds[:2])
    slip = _MIN_WINDOW + (distance, distance, abs(yaw) + _WINDOW_SIGMAS * stds[5])
    return [np.minimum(each, _MAX_WINDOW) for each in (slip, slip + _MAX_PUSH)]
