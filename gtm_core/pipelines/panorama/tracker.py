"""Follows a turning camera, and keeps the keyframes of its panorama."""

import math
from dataclasses import replace

import numpy as np

from gtm_core.geometry import Array, rotation_from_vector, transform
from gtm_core.pipelines.frames import R_BASE_OPTICAL, ColourFrame
from gtm_core.pipelines.panorama.adjustment import Layout, gravity_alignment
from gtm_core.pipelines.panorama.links import Link, link_photos
from gtm_core.pipelines.panorama.mosaic import Mosaic
from gtm_core.pipelines.panorama.photo import Photo, describe_photo
from gtm_core.pipelines.panorama.placing import further_links, settled, warm_up
from gtm_core.pipelines.pipeline import Estimate, Pipeline, Report, State
from gtm_core.runtime.log import warn_throttled
from gtm_core.settings.groups import StitchParameters

_PIXELS = 0.08e6
_SPACING = 0.3  # between keyframes, as a share of the diagonal field of view
_NEIGHBOURS = 3
_KEPT_PIXELS = 150e6  # of all keyframes
_SURE = 0.02  # the relative deviation at which the focal length counts as known


class PanoramaTracker(Pipeline[ColourFrame]):
    """The pose is the camera's in a level frame with z up, and x along the first view."""

    def __init__(self, parameters: StitchParameters) -> None:
        super().__init__()
        self._parameters = parameters
        self._clear()

    def clear_soon(self) -> None:
        """Begin a new panorama with the next frame. Any thread may ask for that."""
        self.clearing = True

    def _clear(self) -> None:
        self.clearing = False
        self.mosaic: Mosaic | None = None
        self.pose = transform(R_BASE_OPTICAL)
        self._rotation, self._level, self._misses = np.eye(3), R_BASE_OPTICAL, 0
        self._camera: object = None

    def warm_up(self) -> None:
        warm_up(self._parameters)

    def _estimate(self, frame: ColourFrame) -> Estimate:
        if self.clearing:
            self._clear()
        camera, photo = frame.camera, describe_photo(frame, _PIXELS)
        alone = self.mosaic and not self.mosaic.links
        if alone and (self._misses > 2 or camera != self._camera):
            self.mosaic = None  # nothing hangs on the first keyframe yet
        if self.mosaic is None:
            if len(photo.points) < 20:
                return Estimate(self.pose, Report(State.LOST))
            self._camera, self._misses = camera, 0
            lens = (photo.focal, 0.0, 0.0) if photo.focal else (2.0, 0.0, math.inf)
            self.mosaic = Mosaic(Layout({photo: self._rotation}, *lens), camera is not None)
            return Estimate(self.pose, Report(State.INITIALISING))

        link = self._locate(photo, self.mosaic.layout)
        if link is None and self.mosaic.spares and self._has_room(photo, len(self.mosaic.spares)):
            self.mosaic = self.mosaic.completed()  # a wide step may overlap only the latest view
            link = self._locate(photo, self.mosaic.layout)
        if link is None:
            self._misses += 1
            return Estimate(self.pose, Report(State.LOST))
        layout, self._misses = self.mosaic.layout, 0
        known = layout.focal_deviation < _SURE or not link.fit.observable
        focal = layout.focal if known else link.fit.focal
        self._rotation = layout.rotations[link.first] @ link.fit.rotation(focal).T
        if _angles(layout, self._rotation).min() > _SPACING * 2 * math.atan(1 / focal):
            self._keep(link, focal, self.mosaic)
        elif self._has_room(photo, len(self.mosaic.spares) + 1):
            self.mosaic = self.mosaic.with_spare(link)
        self.pose = transform(self._level @ self._rotation)
        doubt = "the focal length is still a guess" * (self.mosaic.layout.focal_deviation >= _SURE)
        return Estimate(
            self.pose,
            Report(State.TRACKING, link.matches, len(link.source), link.fit.certificate, doubt),
        )

    def _locate(self, photo: Photo, layout: Layout) -> Link | None:
        """Try the nearest keyframes. While lost, take turns through all the others as well."""
        keyframes = list(layout.rotations)
        tried = np.argsort(_angles(layout, self._rotation))[:2].tolist()
        tried += [
            (2 * self._misses + turn) % len(keyframes) for turn in range(2 * bool(self._misses))
        ]
        focal = (
            layout.focal
            if layout.focal_deviation < _SURE and abs(layout.distortion) < 0.01
            else None
        )
        links = (
            link_photos(keyframes[index], photo, focal, self._parameters)
            for index in dict.fromkeys(tried)
        )
        return next(filter(None, links), None)

    def _has_room(self, photo: Photo, more: int) -> bool:
        count = more + (len(self.mosaic.layout.rotations) if self.mosaic else 0)
        return count <= min(self._parameters.max_keyframes, _KEPT_PIXELS / math.prod(photo.size))

    def _keep(self, link: Link, focal: float, mosaic: Mosaic) -> None:
        old, photo = mosaic.layout, link.second
        if not self._has_room(photo, 1):
            warn_throttled("the panorama has all the keyframes that it may; it grows no more")
            return
        keyframes = list(old.rotations)
        nearest = (keyframes[index] for index in np.argsort(_angles(old, self._rotation)))
        pairs = [(other, photo) for other in nearest if other is not link.first][:_NEIGHBOURS]
        lens = old.focal if mosaic.links else focal, old.distortion, old.focal_deviation
        layout = Layout({**old.rotations, photo: self._rotation}, *lens)
        links = [*mosaic.links, link, *further_links(layout, pairs, self._parameters)]
        layout, links = settled(layout, links, mosaic.fixed_lens, steps=6)
        spares = mosaic.spares if self._has_room(photo, len(mosaic.spares) + 1) else ()
        self.mosaic = replace(mosaic, layout=layout, links=tuple(links), spares=spares).tidied()
        self._rotation = layout.rotations[photo]
        level = R_BASE_OPTICAL @ gravity_alignment(layout)
        x, y, _ = level @ layout.rotations[keyframes[0]][:, 2]
        self._level = rotation_from_vector((0, 0, -math.atan2(y, x))) @ level


def _angles(layout: Layout, rotation: Array) -> Array:
    """Between the camera's axis and each keyframe's."""
    axes = np.array([each[:, 2] for each in layout.rotations.values()])
    return np.arccos(np.clip(axes @ rotation[:, 2], -1, 1))
