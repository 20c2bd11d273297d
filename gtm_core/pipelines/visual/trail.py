"""An unbroken run of tracked frames: its window, its keyframe, and the latest frame's place."""

import math
from dataclasses import replace

import numpy as np

from gtm_core.geometry import Array, inverse, log
from gtm_core.pipelines.motion import vehicle
from gtm_core.pipelines.motion.calibration import SCALE, Calibration
from gtm_core.pipelines.motion.model import MotionModel
from gtm_core.pipelines.motion.odometry_delta import ZERO_DELTA, OdometryDelta, gyro_factor
from gtm_core.pipelines.odometry import Step
from gtm_core.pipelines.visual.bundle import Link, Solution
from gtm_core.pipelines.visual.flow import Matches
from gtm_core.pipelines.visual.keyframe import Keyframe
from gtm_core.pipelines.visual.placement import Outlook, Placement
from gtm_core.pipelines.visual.rig import Rig
from gtm_core.pipelines.visual.sightings import FEW, INLIER
from gtm_core.pipelines.visual.standstill import Standstill
from gtm_core.pipelines.visual.view import View
from gtm_core.pipelines.visual.window import Window
from gtm_core.pipelines.visual.yardstick import Yardstick
from gtm_core.runtime.parallel import in_background

_TYPICAL_DEPTH = 10.0  # camera heights, until something is measured
_PLAIN_TURN = 0.03  # radians, from which a step shows the lens
# A keyframe is also replaced after this turn, this way in camera heights, or this loss of inliers.
_TURN, _WAY, _LOSS = 0.1, 0.5, 0.4
_FIRST_PARALLAX = 2.0  # pixels, which are enough to seek an unknown scale
_HELD = 0.1  # the least relative deviation of a scale that is only held
_GAP_PERIODS, _GAP_SECONDS = 2.5, 0.25  # a gap is longer than both
_ODDEST_UNIT = 20.0  # metres. The unit wanders, and in time would ruin the arithmetic.
_AT_REST = np.eye(6) * 1e-4**2


class Trail:
    key: Keyframe
    latest: View
    _T_key_latest: Array  # in metres, as they were when the latest frame was placed
    _unit_latest: float
    _travel: OdometryDelta  # from the keyframe to the latest frame
    _best: int  # the most inliers since the keyframe

    def __init__(self, rig: Rig, view: View, calibration: Calibration) -> None:
        self._rig, self._yardstick = rig, Yardstick(rig)
        self._window = Window(calibration.with_scale(0.0))
        self.twist = np.zeros(6)  # the base's
        self.support = 0  # of the latest frame
        self.period: float | None = None  # between the latest two frames
        ground = rig.ground(view, calibration.mean)
        typical = 1 / (_TYPICAL_DEPTH * ground.height)
        self._rekey(Keyframe.empty(view, ground.plane, 1.0, typical), standing=True)

    @property
    def calibration(self) -> Calibration:
        return self._window.calibration

    @property
    def stamp(self) -> int:
        return self.latest.stamp

    def outlook(self, view: View, coasting: bool = True) -> Outlook:
        lately, mount = OdometryDelta.between(self.latest, view), self._rig.mount(view)
        model = MotionModel(mount, self.calibration)
        step = model.predict_base(lately, self.twist) if coasting else np.eye(4)
        guess = inverse(self._T_key_latest @ inverse(mount) @ step @ mount)
        guess[:3, 3] /= self.key.unit
        return Outlook(
            self.key,
            mount,
            self.calibration,
            self._travel.then(lately),
            self.twist if self.period else None,
            guess,
        )

    def has_gap_before(self, view: View) -> bool:
        seconds = OdometryDelta.between(self.latest, view).seconds
        return seconds > max(_GAP_PERIODS * (self.period or math.inf), _GAP_SECONDS)

    def stands(self, view: View, matches: Matches) -> bool:
        world = matches[~self._rig.body.covers(self.key.pixels[matches.found])]
        return len(world) >= max(FEW, self._best // 5) and self._standstill.holds(view.stamp, world)

    def stand(self, view: View, support: int) -> Step:
        lately = OdometryDelta.between(self.latest, view)
        self.latest, self.twist, self.period = view, np.zeros(6), lately.seconds
        self.support, self._best = support, max(self._best, support)
        if lately.gyro is not None:
            self._window.learn_at_rest(gyro_factor(lately.gyro, lately.seconds), _AT_REST)
        self._travel = self._travel.then(replace(ZERO_DELTA, wheels=lately.wheels))
        if support < (1 - _LOSS) * self._best:  # traffic has swept the features away
            self._window = Window(self.calibration.with_scale(math.log(self.key.unit)))
            self._rekey(Keyframe.empty(view, self.key.plane, self.key.unit, self.key.typical), True)
        return Step(np.eye(4), np.zeros((6, 6)), lately.seconds)

    def allows(self, view: View, placement: Placement) -> bool:
        """Whether a ground vehicle could have got there."""
        mount, seconds = self._rig.mount(view), OdometryDelta.between(self.latest, view).seconds
        step = mount @ inverse(self._T_key_latest) @ placement.motion @ inverse(mount)
        measured = self.period is not None and self.calibration.knows_scale
        speed = float(np.linalg.norm(self.twist[:3])) if measured else None
        return vehicle.is_feasible(step, seconds, speed)

    def advance(
        self, view: View, outlook: Outlook, placement: Placement, tracked: Matches
    ) -> tuple[Step, bool]:
        """Move on to the frame, and make it the keyframe if it is far enough from the last one.

        Also returns whether the translation is too little known to be called healthy.
        """
        seconds, mount = OdometryDelta.between(self.latest, view).seconds, outlook.mount
        T_key_before, unit_before = self._T_key_latest, self._unit_latest
        self.support, self._best = placement.support, max(self._best, placement.support)
        link, solution = placement.link, placement.solution
        if self._is_far(placement):
            link = replace(link, sightings=link.sightings[placement.inliers])
            solution = self._extend(view, outlook, placement, link, tracked)
        else:
            found = placement.matches.found[placement.inliers]
            self.key.landmarks["nearness"][found] = link.sightings["nearness"][placement.inliers]
            self.latest, self._travel = view, outlook.travel
            self._T_key_latest, self._unit_latest = placement.motion, solution.calibration.unit
        motion = link.metric(solution.calibration.mean)

        # The pose catches up with a better scale at once, but that is no speed.
        moved = placement.link.metric(solution.calibration.mean)
        rescaled = T_key_before.copy()
        rescaled[:3, 3] *= solution.calibration.unit / unit_before
        recent = inverse(rescaled) @ moved
        self.twist, self.period = log(mount @ recent @ inverse(mount)) / seconds, seconds
        step = inverse(T_key_before) @ motion

        share = min(seconds / link.seconds, 1)
        covariance = solution.noise + share**2 * (solution.covariance - solution.noise)
        held, bias = self._yardstick.holding, self._rig.bias(view, self.key.unit / self.key.typical)
        covariance += (replace(bias, translation=_HELD) if held else bias).covariance(
            recent, seconds
        )
        deviation = math.sqrt(np.trace(solution.covariance[:3, :3]))
        tolerated = _HELD * (np.linalg.norm(motion[:3, 3]) + _HELD / np.linalg.norm(self.key.plane))
        vague = bool(held or deviation > tolerated)
        return Step(step, covariance, seconds, log(recent) / seconds), vague

    def _is_far(self, placement: Placement) -> bool:
        enough = self._rig.parameters.keyframe_parallax
        if self._yardstick.seeking:
            enough = min(enough, _FIRST_PARALLAX)
        return bool(
            placement.key is not self.key
            or placement.parallax > enough
            or placement.support < (1 - _LOSS) * self._best
            or placement.turn > _TURN
            or placement.way > _WAY
        )

    def _extend(
        self, view: View, outlook: Outlook, placement: Placement, link: Link, tracked: Matches
    ) -> Solution:
        rig, key, prepared = self._rig, self.key, in_background(view.prepare_as_keyframe)
        if placement.key is not key:  # none of its landmarks is in the window
            self._window = Window(self.calibration)
        least = key.least_flow(link.T_end_start)[tracked.found]
        rig.body.learn(key.pixels[tracked.found], tracked.pixels, least)
        if placement.turn > _PLAIN_TURN:
            # A turn shows the lens. But a stereo rig's own errors would pass for a focal length.
            link.sightings["teaches_lens"] = not view.measures_depth, view.depth is None
            link.sightings["say"] = 1
        self._yardstick.measure(view, outlook, placement, link, self._window)
        solution = self._window.add(link)

        pixels = placement.matches.pixels[placement.inliers]
        kept = (link.sightings["error"] < INLIER) & rig.tracker.spread(view, pixels)
        plane, unit = rig.ground(view, self.calibration.mean).plane, self.calibration.unit
        successor = placement.key.successor(view, pixels[kept], link.sightings[kept], plane, unit)
        if not 1 / _ODDEST_UNIT < unit < _ODDEST_UNIT:
            successor, deviation = successor.in_metres(), self.calibration.scale_std
            self._window = Window(self.calibration.with_prior(SCALE, 0.0, deviation))
        prepared.result()
        self._rekey(successor, standing=False)
        return solution

    def _rekey(self, key: Keyframe, standing: bool) -> None:
        view = key.view
        self.key = key.extended(self._rig.tracker.detect(view, key.pixels))
        self.latest, self._travel, self._best = view, ZERO_DELTA, 0
        self._T_key_latest, self._unit_latest = np.eye(4), key.unit
        self._standstill = Standstill(self.key.pixels, view.image.shape, view.stamp, standing)
