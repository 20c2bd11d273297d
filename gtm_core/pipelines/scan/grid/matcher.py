"""Matches 2-D scans: ICP from the prediction, then GTM for any pose nearby that beats it."""

import functools
import math

import numpy as np

from gtm_core.geometry import Array, displacement, inverse
from gtm_core.pipelines.scan.grid.grid_map import ONTO_PLANE
from gtm_core.pipelines.scan.grid.icp import CELL_M
from gtm_core.pipelines.scan.grid.point_map import PointMap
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
_GOOD_FITNESS = 0.75  # above which a scan shows little that is new

# Half widths of the search window: metres along x and y, and radians of yaw.
_MIN_WINDOW = np.array([0.2, 0.2, 0.15])
_WINDOW_GROWTH_PER_S = np.array([1.5, 1.5, 3.0])
_MAX_WINDOW = np.array([4.0, 4.0, math.pi])

_ICP_RADII_M = 0.15, 0.05, 0.05  # of the rounds between which a scan is deskewed again


class GridMatcher:
    spacing = 0.02
    typical_range = 3.0
    stationary_speed = 0.02

    def __init__(self, parameters: LidarParameters) -> None:
        self._parameters, self._submap = parameters, Submap(PointMap, _MAX_KEYFRAMES)
        self._may_be_skewed = False

    def start(self, points: Array) -> None:
        self._submap.restart(Keyframe(np.eye(4), points * ONTO_PLANE), CELL_M)

    def match(self, prediction: Prediction) -> Match | None:
        match, steady = self._align(prediction, prediction.pose), prediction.is_steady
        if self._parameters.search == "always" or not steady or match.fitness < _GOOD_FITNESS:
            if prediction.period or prediction.has_wheels:
                grown = _MIN_WINDOW + _WINDOW_GROWTH_PER_S * prediction.seconds
                match = self._search(prediction, match, np.minimum(grown, _MAX_WINDOW))
            if match.certificate is None or match.fitness < _MIN_FITNESS:
                match = self._search(prediction, match, _MAX_WINDOW)

        self._may_be_skewed = prediction.sweep.has_times and not steady
        innovation = displacement(inverse(prediction.pose) @ match.pose, self.typical_range)
        predicted = steady and innovation <= _KEYFRAME_SPACING_M
        min_fitness = _MIN_FITNESS if predicted else _MIN_UNPREDICTED_FITNESS
        return match if match.fitness > min_fitness and match.degenerate_directions < 2 else None

    def update_submap(self, points: Array, match: Match) -> None:
        if self._may_be_skewed:  # after a gap the twist is a guess
            return
        motion = inverse(self._submap.keyframes[-1].pose) @ match.pose
        spacing = _MIN_KEYFRAME_SPACING_M if match.fitness < _GOOD_FITNESS else _KEYFRAME_SPACING_M
        if displacement(motion, self.typical_range) > spacing:
            self._submap.add(Keyframe(match.pose, points * ONTO_PLANE), CELL_M)

    def _align(self, prediction: Prediction, pose: Array) -> Match:
        """ICP and deskewing in turn, as a better pose gives a better twist."""
        for radius in _ICP_RADII_M if prediction.sweep.has_times else _ICP_RADII_M[:1]:
            if (first := prediction.first_points_at(pose)) is not None:
                self.start(first)
            points = downsample(prediction.points_at(pose), CELL_M)
            match = self._submap.map.align(points, pose, radius)
            pose = match.pose
        return match

    def _search(self, prediction: Prediction, incumbent: Match, half_widths: Array) -> Match:
        refine = functools.partial(self._align, prediction)
        window = SearchWindow(prediction.pose, half_widths, incumbent, refine)
        points = prediction.points_at(incumbent.pose)
        return self._submap.map.search(points, window, self._parameters)
