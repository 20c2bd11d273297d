"""A frame's pose relative to the keyframe: as predicted, and as estimated from its image."""

import functools
from dataclasses import dataclass

import numpy as np

from gtm_core.geometry import Array, median, rotation_angle
from gtm_core.pipelines.motion.calibration import Calibration
from gtm_core.pipelines.motion.factors import ROBUST_WIDTH
from gtm_core.pipelines.motion.odometry_delta import OdometryDelta, wheel_factor
from gtm_core.pipelines.visual.bundle_adjustment import Edge, Solution
from gtm_core.pipelines.visual.flow import Matches
from gtm_core.pipelines.visual.keyframe import Keyframe
from gtm_core.pipelines.visual.observations import INLIER_SIGMAS
from gtm_core.pipelines.visual.view import parallax_per_inverse_depth
from gtm_core.search.engine import Certificate

_SAME_HEADING_COSINE = 0.95


@dataclass(frozen=True)
class Prediction:
    keyframe: Keyframe
    mount: Array  # T_base_camera
    calibration: Calibration
    delta: OdometryDelta  # since the keyframe
    twist: Array | None  # the base's latest, if it is known
    T_current_key: Array  # in the keyframe's unit of length


@dataclass(frozen=True)
class PoseEstimate:
    keyframe: Keyframe
    matches: Matches
    edge: Edge  # from the keyframe, with an observation for each match
    solution: Solution
    certificate: Certificate | None = None
    noise_scale: float = 1.0  # the factor by which the observations' noise was inflated

    @functools.cached_property
    def inliers(self) -> Array:
        return self.edge.observations["error"] < INLIER_SIGMAS

    @property
    def inlier_count(self) -> int:
        return int(np.count_nonzero(self.inliers))

    @property
    def strict_inlier_ratio(self) -> float:
        """The share of the matches that are inliers without the inflated noise."""
        return float(np.mean(self.edge.observations["error"] * self.noise_scale < INLIER_SIGMAS))

    @functools.cached_property
    def parallax(self) -> float:
        """In pixels. It is the median, so that a passing car adds none.

        Vertical translation is left out: a jolt stretches a rolling shutter's image just like it.
        """
        observations, plane = self.edge.observations, self.keyframe.plane
        translation = self.edge.T_end_start[:3, 3]
        horizontal = translation - plane * (translation @ plane) / (plane @ plane)
        sensitivity = parallax_per_inverse_depth(observations["end"], horizontal)
        parallaxes = (sensitivity * observations["end_inverse_depth"])[self.inliers]
        return median(parallaxes) * self.keyframe.view.camera.fx if len(parallaxes) else 0.0

    @property
    def T_key_current(self) -> Array:
        """In metres."""
        return self.edge.metric_motion(self.solution.calibration.mean)

    @property
    def angle(self) -> float:
        return rotation_angle(self.edge.T_end_start[:3, :3])

    @property
    def distance_in_heights(self) -> float:
        return float(
            np.linalg.norm(self.T_key_current[:3, 3]) * np.linalg.norm(self.keyframe.plane)
        )

    def differs_from(self, T_current_key: Array, pixels: float) -> bool:
        """Whether that pose's rotation or heading differs enough to move the image so far."""
        ours, theirs = self.edge.T_end_start, T_current_key
        rotation = rotation_angle(theirs[:3, :3].T @ ours[:3, :3]) * self.keyframe.view.camera.fx
        lengths = np.linalg.norm(ours[:3, 3]) * np.linalg.norm(theirs[:3, 3])
        other_heading = ours[:3, 3] @ theirs[:3, 3] < _SAME_HEADING_COSINE * lengths
        return bool(rotation > pixels or (other_heading and self.parallax > pixels))

    def agrees_with_wheels(self, prediction: Prediction) -> bool:
        delta = prediction.delta
        if delta.wheels is None:
            return False
        factor = wheel_factor(delta.wheels, delta.seconds).for_sensor(prediction.mount)
        residuals = factor.residuals(self.T_key_current, self.solution.calibration.mean)
        return bool(np.linalg.norm(residuals) < ROBUST_WIDTH)
