"""Scan odometry for 2-D lasers and 3-D LiDARs."""

from dataclasses import replace

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.pipelines.frames import Scan
from gtm_core.pipelines.motion.monitor import SensorNames
from gtm_core.pipelines.motion.odometry_delta import OdometryDelta
from gtm_core.pipelines.odometry import Odometry, Step
from gtm_core.pipelines.pipeline import Report, State
from gtm_core.pipelines.recovery import MAX_GAP, Recovery
from gtm_core.pipelines.scan.beam_order import BeamOrder
from gtm_core.pipelines.scan.cloud.matcher import CloudMatcher
from gtm_core.pipelines.scan.grid.matcher import GridMatcher
from gtm_core.pipelines.scan.points import crop_to_range, is_2d
from gtm_core.pipelines.scan.repeats import RepeatDetector
from gtm_core.pipelines.scan.tracker import ScanMatcher, ScanTracker
from gtm_core.pipelines.scan.voxels import at_most
from gtm_core.pipelines.scan.warm_up import warm_up
from gtm_core.runtime.log import warn_throttled
from gtm_core.settings.groups import LidarParameters

_MIN_TILT_COSINE = 0.96  # of a 2-D laser: 16 degrees
_MIN_LOST_SCANS = 3  # before another place is believed
# A scanner is covered when all that it sees is suddenly nearer than both of these.
_COVERED_RANGE_M = 1.5
_COVERED_RANGE_RATIO = 0.4
_FAR_QUANTILE = 0.95
_RANGE_SAMPLE_POINTS = 500
_FROZEN = "the scanner keeps sending the same scan; check its driver"
_NAMES = SensorNames("laser", "the scan is mirrored, as when the laser is upside down", "")


class ScanOdometry(Odometry[Scan]):
    def __init__(self, parameters: LidarParameters, laser: bool = False) -> None:
        """It takes both kinds of scan. `laser` only says which kind to warm up for."""
        super().__init__(parameters.planar, _NAMES)
        self._parameters, self._beam_order = parameters, BeamOrder()
        self._expects_2d = laser
        self._warm_kinds: set[bool] = set()

    def restart(self) -> None:
        super().restart()
        self._recovery: Recovery[ScanTracker] = Recovery(_MIN_LOST_SCANS)
        self._far_range, self._is_2d = 0.0, False
        self._repeats = RepeatDetector()

    @property
    def points(self) -> Array:
        """The latest scan that got a pose, downsampled and deskewed."""
        tracker = self._recovery.tracker
        return tracker.points if tracker else np.zeros((0, 3))

    def set_range(self, min_range: float, max_range: float) -> None:
        self._parameters = replace(self._parameters, min_range=min_range, max_range=max_range)

    def warm_up(self) -> None:
        self.warm_up_for(self._expects_2d)

    def warm_up_for(self, is_2d: bool) -> None:
        if is_2d not in self._warm_kinds:
            warm_up(self._parameters, is_2d, odometry=True)
            self._warm_kinds.add(is_2d)

    def _track(self, frame: Scan) -> tuple[Report, Step | None]:
        scan = crop_to_range(frame, self._parameters)
        if self._beam_order.ignores_times:
            scan = replace(scan, times=None)
        if not self._repeats.is_stale(scan, self._twist):
            return self._track_scan(scan)
        if not self._repeats.is_frozen(scan.stamp):
            return Report(State.SKIPPED), None
        warn_throttled(_FROZEN)
        if scan.wheels:
            return Report(State.LOST), None
        report, step = self._track_scan(scan)  # a simulated robot may have stopped at once
        return replace(report, doubt=_FROZEN), step

    def _track_scan(self, scan: Scan) -> tuple[Report, Step | None]:
        far_range = _far_range(scan.points)
        if far_range < min(_COVERED_RANGE_M, _COVERED_RANGE_RATIO * self._far_range):
            warn_throttled("the scanner sees nothing beyond %.1f m; is it covered?", far_range)
            return Report(State.LOST), None
        if self._recovery.tracker is None or is_2d(scan.points) != self._is_2d:
            self._recovery.reset()
            self._is_2d, self._far_range = is_2d(scan.points), far_range
            if self._warm_kinds:  # a cloud may turn out to be flat; wait now, and not in mid-drive
                self.warm_up_for(self._is_2d)

        for tracker in self._recovery.candidates(scan.stamp):
            if result := self._try(tracker, scan):
                self._recovery.reset(tracker)
                self._far_range = far_range
                return result
        matcher = self._new_matcher(scan)
        new = ScanTracker(scan, matcher, self.motion_model, self._twist, self._beam_order)
        return Report(self._recovery.start_from(new)), None

    def _try(self, tracker: ScanTracker, scan: Scan) -> tuple[Report, Step] | None:
        # A surveyor's clouds come minutes apart. A 2-D scan is sought only a few metres around.
        if self._is_2d and scan.stamp - tracker.stamp >= MAX_GAP:
            return None
        model, delta = self.motion_model, OdometryDelta.between(tracker.scan, scan)
        result = tracker.track(scan, delta, model)
        if result and not (result[0].degraded or self._monitor.doubt):
            self.calibration = model.calibrate(delta, result[1].motion, result[1].covariance)
        return result

    def _new_matcher(self, scan: Scan) -> ScanMatcher:
        if not self._is_2d:
            return CloudMatcher(scan.points, self._parameters)
        if abs(self.mount[2, 2]) < _MIN_TILT_COSINE:
            raise InputError(
                "the 2-D laser is tilted, and only a level one sees the robot's motion"
            )
        return GridMatcher(self._parameters)


def _far_range(points: Array) -> float:
    sample = at_most(points, _RANGE_SAMPLE_POINTS)
    squares = np.sort(np.einsum("ij,ij->i", sample, sample))
    return float(squares[round(_FAR_QUANTILE * (len(squares) - 1))]) ** 0.5
