"""Sees that something measures each step in metres: depths, wheels or the ground."""

import numpy as np

from gtm_core.pipelines.visual.bundle import Link
from gtm_core.pipelines.visual.ground_lock import GroundLock, is_usual
from gtm_core.pipelines.visual.placement import Outlook, Placement
from gtm_core.pipelines.visual.rig import Rig
from gtm_core.pipelines.visual.sightings import FEW
from gtm_core.pipelines.visual.view import View
from gtm_core.pipelines.visual.window import Window

_TELLING = 1.0  # pixels of parallax, below which a step's length says nothing of the scale
_PATIENCE = 3  # steps
_FARTHEST = 10.0  # camera heights; a guessed scale puts the typical landmark no farther away


class Yardstick:
    def __init__(self, rig: Rig) -> None:
        self._rig, self._lock = rig, GroundLock()
        self._misses = 0
        self._ever = self._had_depth = False

    @property
    def holding(self) -> bool:
        """Whether only the landmarks have carried the scale of late."""
        return self._misses >= _PATIENCE

    @property
    def seeking(self) -> bool:
        return not self._ever and not self.holding

    def measure(
        self, view: View, outlook: Outlook, placement: Placement, link: Link, window: Window
    ) -> None:
        """Gives the link its ground factor, and the window a new scale if its own is refuted."""
        measured = rolled = placement.suits_wheels(outlook)
        if not window.calibration.knows_scale and placement.solution.calibration.knows_scale:
            window.rescale(placement.solution.calibration.unit)
        if view.measures_depth:
            measured |= int(np.count_nonzero(link.agreeing_depths)) >= FEW // 2
            self._had_depth = True
        elif self._rig.given_height(view) or not (self._had_depth or view.wheels):
            measured |= self._by_ground(view, placement, link, window, rolled)
        self._misses = 0 if measured else self._misses + (placement.parallax > _TELLING)
        if self.holding and not (self._ever and window.calibration.knows_scale):
            key = outlook.key  # a scale that nothing holds would run away
            window.rescale(
                min(key.unit, float(_FARTHEST * key.typical / np.linalg.norm(key.plane)))
            )
        self._ever |= measured

    def _by_ground(
        self, view: View, placement: Placement, link: Link, window: Window, rolled: bool
    ) -> bool:
        """Returns whether the ground bears out the step's length."""
        rig, calibration, motion = self._rig, placement.solution.calibration, placement.motion
        rig.announce_height(view)
        length = float(np.linalg.norm(motion[:3, 3]))
        span = self._lock.span(length, calibration.knows_scale)
        ground = rig.ground(view, calibration.mean)
        factor = ground.factor((placement.key.view, view), motion, span, rig.body)
        if factor is None:
            return False
        ratio = float(np.linalg.norm(factor.motion[:3, 3])) / length
        if not rolled or is_usual(ratio, calibration.scale_std):
            link.factors.append(factor)
        if placement.parallax < _TELLING:
            return False
        if calibration.knows_scale and self._lock.agrees(ratio, calibration.scale_std):
            rig.height_confirmed |= rolled
            return True
        if not self._lock.confirmed and not rolled:
            window.rescale(calibration.unit * ratio)
            return False
        if lasting := self._lock.insists():
            if rolled and not rig.height_confirmed:
                rig.overrule_height(view, 1 / lasting)
                window.doubt_height()
            else:
                window.rescale(calibration.unit * lasting)
        return bool(lasting)
