"""Visual odometry: follow features, search for the planar motion, refine it, and scale it."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from gtm_core.estimators.planar import fit_two_views
from gtm_core.frames import R_BASE_OPTICAL, SECOND, CameraFrame, Pinhole
from gtm_core.geometry import Array, exp, inverse, log, transform
from gtm_core.log import logger
from gtm_core.pipelines.odometry import Odometry, Step
from gtm_core.pipelines.pipeline import Report, State
from gtm_core.pipelines.visual.features import DescriptorTracker, FlowTracker, Tracker, image_shift
from gtm_core.pipelines.visual.ground import measure_ground
from gtm_core.pipelines.visual.keyframe import Keyframe, unknown_depths
from gtm_core.pipelines.visual.metric_fit import fit_metric_pose
from gtm_core.pipelines.visual.placement import (
    FEW,
    Matches,
    Placement,
    place_by_depths,
    place_by_parallax,
    place_by_stereo,
)
from gtm_core.pipelines.visual.scale import GroundScale
from gtm_core.pipelines.visual.stereo import StereoRig
from gtm_core.pipelines.visual.view import View
from gtm_core.search.engine import Limits
from gtm_core.search.methods import Method
from gtm_core.settings import VisualParameters

_LIMITS = Limits(seconds=None, nodes=30_000)  # no clock, so that every run gives the same poses
_BRIDGE = SECOND // 2  # how long a keyframe waits for a usable image
_CAR_HEIGHT = 1.65
_LOWEST_CAMERA = 0.02


@dataclass(frozen=True)
class Tracks:
    """The latest frame's matches, for display."""

    image: Array
    start: Array
    end: Array
    inliers: Array


class VisualOdometry(Odometry[CameraFrame]):
    level_mount = transform(R_BASE_OPTICAL)

    def __init__(self, parameters: VisualParameters) -> None:
        super().__init__(parameters.planar)
        self._parameters = parameters
        kind, count = parameters.features, parameters.max_features
        self._tracker: Tracker = (
            FlowTracker(count) if kind == "klt" else DescriptorTracker(kind, count)
        )
        self._scale, self._rig, self._told = GroundScale(), StereoRig(), False
        self.tracks: Tracks | None = None
        self.restart()

    def restart(self) -> None:
        super().restart()
        self._key: Keyframe | None = None
        self._twist, self._still = np.zeros(6), True

    def warm_up(self) -> None:
        points = np.linspace([-0.5, 0.1, -0.6, 0.12], [0.5, 0.3, 0.6, 0.36], FEW).T.copy()
        fit_two_views(
            points, np.eye(3), 1.0, cast(Method, self._parameters.method), Limits(nodes=1)
        )
        fit_metric_pose(points, np.ones_like(points), np.eye(4), 1.0)
        blank, ahead = np.zeros((200, 200), np.uint8), transform(None, (0, 0, 1))
        measure_ground((blank, blank), Pinhole(100, 100, 100, 100), ahead, np.eye(3)[1], 1.0)

    def _track(self, frame: CameraFrame) -> tuple[Report, Step | None]:
        return self._track_view(View.of(frame, self._parameters.max_width))

    def _track_view(self, frame: View) -> tuple[Report, Step | None]:
        key = self._key
        self.tracks = Tracks(frame.image, np.zeros((0, 2)), np.zeros((0, 2)), np.zeros(0, bool))
        if key is None or not _same_camera(key.frame, frame):
            return Report(State.INITIALISING if self._start(frame) else State.LOST), None
        seconds = (frame.stamp - key.latest.stamp) / SECOND
        level = R_BASE_OPTICAL.T @ self._mount(frame)[:3, :3]
        guess = exp(-self._twist * seconds) @ key.T_latest_key
        found, pixels = self._tracker.follow(frame, key.expected_pixels(guess))
        if len(found) >= max(FEW, len(key.pixels) // 5) and key.is_still(
            frame.stamp, found, pixels, level[1], self._still, self._tracker.precision
        ):
            standing = Step(np.eye(4), np.zeros((6, 6)), seconds)
            return self._stand(frame, key, found, pixels), standing

        matches = self._match(frame, key, level, found, pixels)
        if _support(matches) < 0.3 * len(key.pixels) and isinstance(self._tracker, FlowTracker):
            # The motion changed at once, so guess again from the images themselves.
            shift = image_shift(key.latest.image, frame.image)
            expected = key.expected_pixels(key.T_latest_key) + shift
            again = self._match(frame, key, level, *self._tracker.follow(frame, expected))
            matches = max(matches, again, key=_support)
        if matches is None or matches.support < max(FEW, 0.15 * len(matches.found)):
            return self._lose(frame, key, len(found)), None

        placement = self._advance(frame, key, matches, level[1])
        motion = key.T_latest_key @ inverse(placement.T_current_key)
        if placement.catches_up:
            seconds = (frame.stamp - key.frame.stamp) / SECOND
        key.latest, key.T_latest_key, key.missed = frame, placement.T_current_key, False
        self._twist, self._still = log(motion) / seconds, False
        self.tracks = Tracks(
            frame.image, key.pixels[matches.found], matches.pixels, matches.fit.inliers
        )
        report = Report(
            State.TRACKING,
            len(matches.found),
            matches.support,
            matches.certificate,
            placement.degraded,
        )
        return report, Step(motion, placement.covariance, seconds)

    def _match(
        self, frame: View, key: Keyframe, level: Array, found: Array, pixels: Array
    ) -> Matches | None:
        if len(found) < FEW:
            return None
        points = np.ascontiguousarray(
            np.hstack([key.points[found], frame.camera.normalise(pixels)]).T
        )
        method = cast(Method, self._parameters.method)
        fit, certificate = fit_two_views(points, level, self._parameters.threshold, method, _LIMITS)
        noise = self._tracker.precision / frame.camera.fx
        # Matches that agree on nothing leave the robust weight wide; none of those is an inlier.
        fit = replace(fit, inliers=fit.inliers & (np.abs(fit.errors) < 6 * noise))
        return Matches(found, pixels, points, fit, certificate, noise, frame.camera.fx)

    def _advance(self, frame: View, key: Keyframe, matches: Matches, down: Array) -> Placement:
        """Place the frame, and make it the keyframe if it is far enough from the last one."""
        key.best_support = max(key.best_support, matches.support)
        renew = matches.parallax > self._parameters.keyframe_parallax
        renew |= matches.support < 0.5 * key.best_support
        kept = matches.pixels[matches.fit.inliers]
        if not renew:
            self._tracker.commit(frame, matches.found[matches.fit.inliers], kept)
        pixels = self._tracker.rekey(frame, kept) if renew else kept
        if frame.right is not None:
            placement = place_by_stereo(frame, key, matches, self._rig, pixels, renew)
        elif matches.parallax > self._parameters.keyframe_parallax:
            placement = place_by_parallax(
                frame, key, matches, self._scale, down, self._height(frame)
            )
        else:
            placement = place_by_depths(frame, key, matches, self._scale)
        if renew:
            depths = unknown_depths(len(pixels))
            depths[:, : placement.depths.shape[1]] = placement.depths
            spread = self._tracker.thin()
            self._key = Keyframe(frame, pixels[spread], depths[:, spread])
        return placement

    def _height(self, frame: CameraFrame) -> float:
        if self._parameters.camera_height:
            return self._parameters.camera_height
        mounted = float(self._mount(frame)[2, 3])
        if not self._told and frame.T_odom_wheels is None:
            self._told = True
            if mounted > _LOWEST_CAMERA:
                logger.info("the mount puts the camera %.2f m above the ground", mounted)
            else:
                logger.warning(
                    "no camera_height, and no mount that gives it: assuming %.2f m", _CAR_HEIGHT
                )
        return mounted if mounted > _LOWEST_CAMERA else _CAR_HEIGHT

    def _start(self, frame: View) -> bool:
        """Make the frame a keyframe with no past, if it shows enough."""
        pixels = self._tracker.rekey(frame, np.zeros((0, 2)))
        depths = self._rig.depths(frame, pixels, np.zeros(len(pixels)))
        self._key = Keyframe(frame, pixels, depths) if len(pixels) >= 2 * FEW else None
        return self._key is not None

    def _stand(self, frame: View, key: Keyframe, found: Array, pixels: Array) -> Report:
        key.latest, self._twist, self._still = frame, np.zeros(6), True
        self._tracker.commit(frame, found, pixels)
        self.tracks = Tracks(frame.image, key.pixels[found], pixels, np.ones(len(found), bool))
        key.best_support = max(key.best_support, len(found))
        if len(found) < 0.5 * key.best_support:  # traffic has swept the features away
            self._start(frame)
        return Report(State.STATIONARY, len(found), len(found))

    def _lose(self, frame: View, key: Keyframe, matches: int) -> Report:
        if key.missed or frame.stamp - key.latest.stamp > _BRIDGE:
            self._start(frame)
        key.missed = True
        return Report(State.LOST, matches)


def _support(matches: Matches | None) -> int:
    return matches.support if matches else 0


def _same_camera(first: CameraFrame, second: CameraFrame) -> bool:
    return first.image.shape == second.image.shape and first.camera == second.camera
