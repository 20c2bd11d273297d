"""Visual odometry: follow features, search for the planar motion, and refine it in the window."""

from dataclasses import dataclass, replace

import numpy as np

from gtm_core.estimators.compiling import compile_search_in_background
from gtm_core.geometry import Array, inverse
from gtm_core.pipelines.frames import CameraFrame
from gtm_core.pipelines.motion.calibration import WHEEL_RADIUS, Calibration
from gtm_core.pipelines.motion.odometry_delta import OdometryDelta
from gtm_core.pipelines.motion.vehicle import is_feasible
from gtm_core.pipelines.odometry import Odometry, Step
from gtm_core.pipelines.pipeline import Report, State
from gtm_core.pipelines.recovery import Recovery
from gtm_core.pipelines.visual.doubts import STUCK, gap_doubt, scale_doubt, standing_doubt
from gtm_core.pipelines.visual.finding import Finder
from gtm_core.pipelines.visual.rig import LEVEL_MOUNT, Rig
from gtm_core.pipelines.visual.sample import sample_frames
from gtm_core.pipelines.visual.sightings import FEW
from gtm_core.pipelines.visual.trail import Trail
from gtm_core.pipelines.visual.view import View
from gtm_core.runtime.log import logger, warn_throttled
from gtm_core.runtime.parallel import in_background
from gtm_core.settings.groups import VisualParameters

_ODD_WHEELS = 0.08  # more than tyres wear


@dataclass(frozen=True)
class Tracks:
    """The latest frame's matches, for display."""

    image: Array
    start: Array
    end: Array
    inliers: Array


class VisualOdometry(Odometry[CameraFrame]):
    default_mount = LEVEL_MOUNT
    _rig: Rig

    def __init__(self, parameters: VisualParameters, search: bool = True) -> None:
        """Without `search`, for comparison, every fit starts from the expected motion."""
        super().__init__(parameters.planar)
        self._parameters, self._search = parameters, search
        self._warned_of_wheels = False
        self._has_rig = False
        self.tracks: Tracks | None = None

    def restart(self) -> None:
        super().restart()
        self._speed: float | None = None
        self._recovery: Recovery[Trail] = Recovery()

    def warm_up(self) -> None:
        with compile_search_in_background():
            self._rehearse(search=False)
        self._rehearse(search=True)

    def _rehearse(self, search: bool) -> None:
        parameters = replace(self._parameters, camera_height=1.0, features="klt")
        rehearsal = VisualOdometry(parameters, search)
        for frame in sample_frames():
            rehearsal.process(frame)

    def _track(self, frame: CameraFrame) -> tuple[Report, Step | None]:
        view = View.of(frame, self._parameters.max_width)
        if view.right is not None:
            in_background(lambda: view.right_pyramid)
        self.tracks = Tracks(view.image, np.zeros((0, 2)), np.zeros((0, 2)), np.zeros(0, bool))
        if not self._has_rig or not self._rig.took(view):
            self._rig, self._has_rig = Rig(self._parameters, view), True
            self.calibration = Calibration.unknown()
            self._finder = Finder(self._rig, self._search)
            self._recovery.reset()

        for attempt, trail in enumerate(self._recovery.candidates(view.stamp)):
            result = self._follow(trail, view)
            # A new view that stands while the wheels turn shows a cover.
            if result and not (attempt > 0 and result[0].doubt == STUCK):
                return self._adopt(trail, view, *result)
        fresh = Trail(self._rig, view, self.calibration)
        usable = len(fresh.key.pixels) >= 2 * FEW
        return Report(self._recovery.start_from(fresh if usable else None)), None

    def _follow(self, trail: Trail, view: View) -> tuple[Report, Step] | None:
        outlook, key = trail.outlook(view), trail.key
        matches = still = self._finder.match(trail, view, key.forecast(outlook.guess))
        if trail.period is None and view.wheels:  # their forecast would find look-alikes on a cover
            still = self._finder.match(trail, view, key.forecast(np.eye(4)))
        if trail.stands(view, still):
            count, doubt = len(still), standing_doubt(OdometryDelta.between(trail.latest, view))
            self.tracks = Tracks(
                view.image, key.pixels[still.found], still.pixels, np.ones(count, bool)
            )
            return Report(State.STATIONARY, count, count, doubt=doubt), trail.stand(view, count)

        placement = self._finder.find(trail, outlook, view, matches)
        if placement is None:
            return None
        starts = placement.key.pixels[placement.matches.found]
        self.tracks = Tracks(view.image, starts, placement.matches.pixels, placement.inliers)
        doubt = gap_doubt(placement) if trail.has_gap_before(view) else ""
        step, vague = trail.advance(view, outlook, placement, matches)
        doubt = doubt or scale_doubt(view, placement, bool(self._rig.given_height(view)), vague)
        report = Report(
            State.TRACKING, len(starts), placement.support, placement.certificate, doubt
        )
        return report, step

    def _adopt(
        self, trail: Trail, view: View, report: Report, step: Step
    ) -> tuple[Report, Step | None]:
        """The window may have rescaled a step that was possible when it was found."""
        mount = self._rig.mount(view)
        motion = mount @ step.motion @ inverse(mount)
        # Only a measured scale may correct the speed by a leap.
        earlier_speed = None if trail.calibration.knows_scale else self._speed
        if not is_feasible(motion, step.seconds, earlier_speed):
            warn_throttled("refused a step that no ground vehicle could make")
            self._recovery.reset()
            self._speed = None
            return Report(State.LOST), None
        self._recovery.reset(trail)
        self.calibration = trail.calibration
        self._speed = float(np.linalg.norm(trail.twist[:3]))
        self._check_wheels(trail.calibration)
        return report, step

    def _check_wheels(self, calibration: Calibration) -> None:
        error = abs(calibration.mean[WHEEL_RADIUS])
        if error > _ODD_WHEELS and not self._warned_of_wheels:
            self._warned_of_wheels = True
            logger.warning(
                "the camera and the wheels differ by %.0f %% of the way; check their radius, "
                "and the camera's height or calibration",
                100 * error,
            )
