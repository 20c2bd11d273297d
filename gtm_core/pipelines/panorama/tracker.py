"""Tracks a rotating camera against the keyframes of its panorama."""

import math
from dataclasses import replace

import numpy as np

from gtm_core.geometry import Array, rotation_from_vector, transform
from gtm_core.pipelines.frames import R_BASE_OPTICAL, ColourFrame, Pinhole
from gtm_core.pipelines.panorama.bundle_adjustment import adjust_and_reject_outliers
from gtm_core.pipelines.panorama.layout import Layout, gravity_alignment
from gtm_core.pipelines.panorama.mosaic import Mosaic
from gtm_core.pipelines.panorama.pairwise import PairwiseMatch, match_pair
from gtm_core.pipelines.panorama.photo import Photo, detect_features
from gtm_core.pipelines.panorama.registration import loop_closures
from gtm_core.pipelines.panorama.warm_up import warm_up
from gtm_core.pipelines.pipeline import Estimate, Pipeline, Report, State
from gtm_core.runtime.log import warn_throttled
from gtm_core.settings.groups import StitchParameters

_DETECTION_PIXELS = 0.08e6
_MIN_INITIAL_FEATURES = 20
_MAX_INITIAL_LOST_FRAMES = 2  # after which a lone first keyframe is replaced
_INITIAL_FOCAL_HALF_DIAGONALS = 2.0
_MAX_KNOWN_FOCAL_STD = 0.02  # relative
_MAX_NEGLIGIBLE_DISTORTION = 0.01
_KEYFRAME_SPACING_FOV = 0.3  # a fraction of the diagonal field of view
_LOOP_CLOSURE_KEYFRAMES = 3
_MAX_STORED_PIXELS = 150e6  # of all keyframes and candidates


class PanoramaTracker(Pipeline[ColourFrame]):
    """The pose is the camera's in a gravity-aligned frame with z up, and x along the first view."""

    def __init__(self, parameters: StitchParameters) -> None:
        super().__init__()
        self._parameters = parameters
        self._reset()

    def request_reset(self) -> None:
        """Starts a new panorama with the next frame. Any thread may call this."""
        self.reset_requested = True

    def warm_up(self) -> None:
        warm_up(self._parameters)

    def _reset(self) -> None:
        self.reset_requested = False
        self.mosaic: Mosaic | None = None
        self.pose = transform(R_BASE_OPTICAL)
        self.R_panorama_camera = np.eye(3)
        self._R_world_panorama = R_BASE_OPTICAL
        self._lost_frames = 0
        self._camera: Pinhole | None = None

    def _estimate(self, frame: ColourFrame) -> Estimate:
        """Detect features, match a keyframe, update the rotation, and extend the mosaic."""
        if self.reset_requested:
            self._reset()
        photo = detect_features(frame, _DETECTION_PIXELS)
        if self.mosaic is None or self._should_reinitialise(self.mosaic, frame.camera):
            return Estimate(self.pose, Report(self._initialise(photo, frame.camera)))

        match = self._match_keyframe(photo, self.mosaic.layout)
        if match is None and self.mosaic.candidates and self._has_capacity(self.mosaic, photo):
            # A wide step may overlap only a candidate.
            self.mosaic = self.mosaic.promote_candidates()
            match = self._match_keyframe(photo, self.mosaic.layout)
        if match is None:
            self._lost_frames += 1
            return Estimate(self.pose, Report(State.LOST))

        layout, self._lost_frames = self.mosaic.layout, 0
        focal = (
            layout.focal if _knows_focal(layout) or not match.fit.observable else match.fit.focal
        )
        self.R_panorama_camera = match.second_rotation(layout.rotations[match.first], focal)
        if self._keyframe_angles(layout).min() > _KEYFRAME_SPACING_FOV * 2 * math.atan(1 / focal):
            self.mosaic = self._add_keyframe(self.mosaic, match, focal)
        elif self._has_capacity(self.mosaic, photo, new_frames=1):
            self.mosaic = self.mosaic.with_candidate(match)
        self.pose = transform(self._R_world_panorama @ self.R_panorama_camera)
        return Estimate(self.pose, _report(match, self.mosaic.layout))

    def _should_reinitialise(self, mosaic: Mosaic, camera: Pinhole | None) -> bool:
        """The first keyframe can be replaced as long as no other depends on it."""
        stale = self._lost_frames > _MAX_INITIAL_LOST_FRAMES or camera != self._camera
        return stale and not mosaic.matches

    def _initialise(self, photo: Photo, camera: Pinhole | None) -> State:
        if len(photo.points) < _MIN_INITIAL_FEATURES:
            self.mosaic = None
            return State.LOST
        focal, std = (
            (photo.focal, 0.0) if photo.focal else (_INITIAL_FOCAL_HALF_DIAGONALS, math.inf)
        )
        layout = Layout({photo: self.R_panorama_camera}, focal, focal_std=std)
        self.mosaic = Mosaic(layout, calibrated=camera is not None)
        self._camera, self._lost_frames = camera, 0
        return State.INITIALISING

    def _match_keyframe(self, photo: Photo, layout: Layout) -> PairwiseMatch | None:
        """Tries the two nearest keyframes. While lost, it also cycles through all, two a frame."""
        keyframes = list(layout.rotations)
        indices = np.argsort(self._keyframe_angles(layout))[:2].tolist()
        if self._lost_frames:
            indices += [(2 * self._lost_frames + i) % len(keyframes) for i in range(2)]
        # A pair's model has no distortion, so its focal length must be free to absorb any.
        fixed = _knows_focal(layout) and abs(layout.distortion) < _MAX_NEGLIGIBLE_DISTORTION
        focal = layout.focal if fixed else None
        for index in dict.fromkeys(indices):
            if match := match_pair(keyframes[index], photo, focal, self._parameters):
                return match
        return None

    def _add_keyframe(self, mosaic: Mosaic, match: PairwiseMatch, focal: float) -> Mosaic:
        """Close loops with the nearest keyframes, adjust the bundle, and align with gravity."""
        layout, photo = mosaic.layout, match.second
        keyframes = list(layout.rotations)
        if len(keyframes) + 1 > self._max_stored_frames(photo):
            warn_throttled("the panorama has all the keyframes that it may; it grows no more")
            return mosaic
        nearest = (keyframes[index] for index in np.argsort(self._keyframe_angles(layout)))
        pairs = [(other, photo) for other in nearest if other is not match.first]
        rotations = {**layout.rotations, photo: self.R_panorama_camera}
        layout = replace(
            layout, rotations=rotations, focal=layout.focal if mosaic.matches else focal
        )
        closures = loop_closures(layout, pairs[:_LOOP_CLOSURE_KEYFRAMES], self._parameters)
        layout, matches = adjust_and_reject_outliers(
            layout, [*mosaic.matches, match, *closures], mosaic.calibrated, iterations=6
        )
        self.R_panorama_camera = layout.rotations[photo]
        self._R_world_panorama = _world_alignment(layout)
        kept = mosaic.candidates if self._has_capacity(mosaic, photo, new_frames=1) else ()
        return Mosaic(layout, mosaic.calibrated, tuple(matches), kept).without_covered_candidates()

    def _has_capacity(self, mosaic: Mosaic, photo: Photo, new_frames: int = 0) -> bool:
        stored = len(mosaic.layout.rotations) + len(mosaic.candidates)
        return stored + new_frames <= self._max_stored_frames(photo)

    def _max_stored_frames(self, photo: Photo) -> float:
        return min(self._parameters.max_keyframes, _MAX_STORED_PIXELS / math.prod(photo.size))

    def _keyframe_angles(self, layout: Layout) -> Array:
        """Between the camera's optical axis and each keyframe's."""
        return np.arccos(np.clip(layout.optical_axes @ self.R_panorama_camera[:, 2], -1, 1))


def _knows_focal(layout: Layout) -> bool:
    return layout.focal_std < _MAX_KNOWN_FOCAL_STD


def _world_alignment(layout: Layout) -> Array:
    """`R_world_panorama`, with z up and x along the first keyframe's heading."""
    upright = R_BASE_OPTICAL @ gravity_alignment(layout)
    x, y, _ = upright @ next(iter(layout.rotations.values()))[:, 2]
    return rotation_from_vector((0, 0, -math.atan2(y, x))) @ upright


def _report(match: PairwiseMatch, layout: Layout) -> Report:
    doubt = "" if _knows_focal(layout) else "the focal length is still a guess"
    fit = match.fit
    return Report(State.TRACKING, len(fit.errors), len(match.source), fit.certificate, doubt)
