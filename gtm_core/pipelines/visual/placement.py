"""What is known of a frame: before its image is looked at, and once it is placed."""

import functools
from dataclasses import dataclass

import numpy as np

from gtm_core.geometry import Array, median, rotation_angle
from gtm_core.pipelines.motion.calibration import Calibration
from gtm_core.pipelines.motion.factors import ROBUST_WIDTH
from gtm_core.pipelines.motion.odometry_delta import OdometryDelta, wheel_factor
from gtm_core.pipelines.visual.bundle import Link, Solution
from gtm_core.pipelines.visual.flow import Matches
from gtm_core.pipelines.visual.keyframe import Keyframe
from gtm_core.pipelines.visual.sightings import INLIER
from gtm_core.search.engine import Certificate

_SAME_WAY = 0.95  # the cosine between two headings


@dataclass(frozen=True)
class Outlook:
    key: Keyframe
    mount: Array  # T_base_camera
    calibration: Calibration
    travel: OdometryDelta  # since the keyframe
    twist: Array | None  # the base's latest, if it is known
    guess: Array  # T_current_key, in the keyframe's unit


@dataclass(frozen=True)
class Placement:
    key: Keyframe
    matches: Matches
    link: Link  # with a sighting for each match
    solution: Solution
    certificate: Certificate | None = None
    blur: float = 1.0  # by which the deviations were widened

    @property
    def sharp_share(self) -> float:
        """Of the matches, those that are inliers without that widening."""
        return float(np.mean(self.link.sightings["error"] * self.blur < INLIER))

    @functools.cached_property
    def inliers(self) -> Array:
        return self.link.sightings["error"] < INLIER

    @property
    def support(self) -> int:
        return int(np.count_nonzero(self.inliers))

    @functools.cached_property
    def parallax(self) -> float:
        """The pixels that driving explains. The median, so that a passing car adds none.

        A jolt stretches the image of a rolling shutter, which passes for a leap, and is left out.
        """
        seen, way, plane = self.link.sightings, self.link.T_end_start[:3, 3], self.key.plane
        way = way - plane * (way @ plane) / (plane @ plane)
        shifts = (leverage(seen["end"], way) * seen["end_nearness"])[self.inliers]
        return median(shifts) * self.key.view.camera.fx if len(shifts) else 0.0

    @property
    def motion(self) -> Array:
        """`T_key_current` in metres."""
        return self.link.metric(self.solution.calibration.mean)

    @property
    def turn(self) -> float:
        return rotation_angle(self.link.T_end_start[:3, :3])

    @property
    def way(self) -> float:
        """In camera heights."""
        return float(np.linalg.norm(self.motion[:3, 3]) * np.linalg.norm(self.key.plane))

    def departs_from(self, T_end_start: Array, pixels: float) -> bool:
        """Whether that motion turns or heads otherwise, by enough to move the image so far."""
        ours, theirs = self.link.T_end_start, T_end_start
        turn = rotation_angle(theirs[:3, :3].T @ ours[:3, :3]) * self.key.view.camera.fx
        lengths = np.linalg.norm(ours[:3, 3]) * np.linalg.norm(theirs[:3, 3])
        askew = ours[:3, 3] @ theirs[:3, 3] < _SAME_WAY * lengths
        return bool(turn > pixels or (askew and self.parallax > pixels))

    def suits_wheels(self, outlook: Outlook) -> bool:
        travel = outlook.travel
        if travel.wheels is None:
            return False
        factor = wheel_factor(travel.wheels, travel.seconds).for_sensor(outlook.mount)
        residuals = factor.residuals(self.motion, self.solution.calibration.mean)
        return bool(np.linalg.norm(residuals) < ROBUST_WIDTH)


def leverage(points: Array, translation: Array) -> Array:
    """How far a translation moves each normalised point, per unit of nearness."""
    return np.hypot(*(translation[:2] - points * translation[2]).T)
