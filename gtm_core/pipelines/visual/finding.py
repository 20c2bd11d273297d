"""Finds where a frame is: near the expected place if all is well, and else farther afield."""

from dataclasses import replace

import numpy as np

from gtm_core.pipelines.visual.features import DescriptorTracker
from gtm_core.pipelines.visual.flow import Forecast, Matches, image_shift
from gtm_core.pipelines.visual.placement import Outlook, Placement
from gtm_core.pipelines.visual.placing import Placer
from gtm_core.pipelines.visual.rig import Rig
from gtm_core.pipelines.visual.sightings import FEW
from gtm_core.pipelines.visual.trail import Trail
from gtm_core.pipelines.visual.view import View
from gtm_core.runtime.log import warn_throttled

_WEAK = 0.3  # of the inliers of the frame before
# Shares of inliers. Fewer than the least agree by chance, and the clean one vouches for itself.
_LEAST, _LEAST_WIDE, _CLEAN = 0.15, 0.08, 0.5
_WIDE_FEATURES, _WIDE_PRECISION = 3000, 0.7
_UNPROVEN = 1.7  # times the chance that a first step must beat, or one after a gap
_SAME_TURN = 8.0  # pixels


class Finder:
    def __init__(self, rig: Rig, search: bool) -> None:
        self._rig, self._placer = rig, Placer(rig.parameters, search)
        self._wide = DescriptorTracker("sift", _WIDE_FEATURES, _WIDE_PRECISION)

    def match(self, trail: Trail, view: View, forecast: Forecast) -> Matches:
        return self._rig.tracker.follow(trail.key.view, trail.key.pixels, view, forecast)

    def find(
        self, trail: Trail, outlook: Outlook, view: View, matches: Matches
    ) -> Placement | None:
        near = self._place(trail, outlook, view, matches)
        if _support(near) >= _WEAK * (trail.support or len(trail.key.pixels)):
            return near
        if trail.has_gap_before(view):  # flow from a wrong guess finds look-alikes that agree
            clean = near is not None and near.support > _CLEAN * len(near.matches)
            return self._bridge(trail, outlook, view) or (near if clean else None)
        best = max(near, self._after_jolt(trail, view), key=_support)
        return best or self._bridge(trail, outlook, view)

    def _after_jolt(self, trail: Trail, view: View) -> Placement | None:
        """The motion changed at once, so the guess comes from the images as a whole."""
        halted = trail.outlook(view, coasting=False)
        forecast = trail.key.forecast(halted.guess)
        shift = image_shift(trail.latest.image, view.image)
        matches = self.match(trail, view, replace(forecast, pixels=forecast.pixels + shift))
        return self._place(trail, halted, view, matches)

    def _bridge(self, trail: Trail, outlook: Outlook, view: View) -> Placement | None:
        """Descriptors still match, if mostly wrongly. Flow from their motion confirms it."""
        if len(self._rig.tracker.detect(view, np.zeros((0, 2)))) < 2 * FEW:
            return None
        pixels, matches = self._wide.match(trail.key.view, view)
        wide = replace(outlook, key=trail.key.reseeded(pixels), twist=None)
        bridge = self._place(trail, wide, view, matches, wide=True)
        if bridge is None:
            return None
        guided = replace(outlook, guess=bridge.link.T_end_start, twist=None)
        followed = self.match(trail, view, trail.key.forecast(guided.guess))
        confirmed = self._place(trail, guided, view, followed)
        if confirmed and not confirmed.departs_from(guided.guess, _SAME_TURN):
            return confirmed
        return bridge if bridge.support > _LEAST * len(matches) else None

    def _place(
        self, trail: Trail, outlook: Outlook, view: View, matches: Matches, wide: bool = False
    ) -> Placement | None:
        riding = self._rig.body.rides_along(outlook.key.pixels[matches.found], matches.pixels)
        world, tracker = matches[~riding], self._wide if wide else self._rig.tracker
        placement = self._placer.place(outlook, view, world, tracker.precision)
        least = max(FEW, (_LEAST_WIDE if wide else _LEAST) * len(world))
        if placement is None or placement.support < least:
            return None
        proven = trail.period and not trail.has_gap_before(view)
        if placement.sharp_share < tracker.chance * (1 if proven else _UNPROVEN):
            return None
        if not trail.allows(view, placement):
            warn_throttled("refused a step that no ground vehicle could make")
            return None
        return placement


def _support(placement: Placement | None) -> int:
    return placement.support if placement else 0
