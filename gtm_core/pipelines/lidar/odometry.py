"""Scan odometry: follows one trail of scans, and begins another when that is lost for good."""

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.pipelines.frames import SECOND, Scan
from gtm_core.pipelines.laser.matcher import FlatMatcher
from gtm_core.pipelines.laser.outline import is_flat
from gtm_core.pipelines.lidar.cloud_matcher import CloudMatcher
from gtm_core.pipelines.lidar.guide import Guide
from gtm_core.pipelines.lidar.rehearsal import warm_up
from gtm_core.pipelines.lidar.sweep import in_range
from gtm_core.pipelines.lidar.trail import Trail
from gtm_core.pipelines.lidar.voxels import at_most
from gtm_core.pipelines.motion.odometry_delta import OdometryDelta
from gtm_core.pipelines.odometry import Odometry, Step
from gtm_core.pipelines.pipeline import Report, State
from gtm_core.runtime.log import warn_throttled
from gtm_core.settings.groups import LidarParameters

_UPRIGHT = 0.96  # the cosine of a laser's tilt
_PATIENCE = 3  # lost scans before another place is believed
_LONGEST_GAP = 10 * SECOND
# A scanner is covered when all that it sees is suddenly this near: in metres, and relatively.
_COVER, _SHRUNK = 1.5, 0.4


class ScanOdometry(Odometry[Scan]):
    def __init__(self, parameters: LidarParameters) -> None:
        super().__init__(parameters.planar)
        self._parameters = parameters

    def restart(self) -> None:
        super().restart()
        self._trail: Trail | None = None
        self._spare: Trail | None = None
        self._misses, self._reach, self._flat = 0, 0.0, False

    @property
    def points(self) -> Array:
        """The latest scan that got a pose, thinned and straightened."""
        return self._trail.points if self._trail else np.zeros((0, 3))

    def warm_up(self) -> None:
        warm_up(self._parameters, scans=True)

    def _track(self, frame: Scan) -> tuple[Report, Step | None]:
        scan, guide = in_range(frame, self._parameters), Guide(self.mount, self.calibration)
        reach = float(np.quantile(np.linalg.norm(at_most(scan.points, 500), axis=1), 0.95))
        if reach < min(_COVER, _SHRUNK * self._reach):
            warn_throttled("the scanner sees nothing beyond %.1f m; is it covered?", reach)
            return Report(State.LOST), None
        flat = is_flat(scan.points)
        if self._trail is None or flat != self._flat:
            self._flat, self._reach = flat, reach
            self._trail = self._begun(scan, guide)
            return Report(State.INITIALISING), None

        # A surveyor's clouds come minutes apart. A flat scan is sought only a few metres around.
        stale = (flat or self._misses) and scan.stamp - self._trail.scan.stamp >= _LONGEST_GAP
        recent = None if stale else self._trail
        for trail in filter(None, (recent, self._spare if self._misses >= _PATIENCE else None)):
            travel = OdometryDelta.between(trail.scan, scan)
            if result := trail.follow(scan, guide):
                report, step = result
                if not report.degraded:
                    self.calibration = guide.taught(travel, step.motion, step.covariance)
                self._trail, self._spare, self._misses, self._reach = trail, None, 0, reach
                return result
        self._misses += 1
        self._spare = self._begun(scan, guide)
        return Report(State.LOST), None

    def _begun(self, scan: Scan, guide: Guide) -> Trail:
        if not self._flat:
            return Trail(scan, CloudMatcher(scan.points, self._parameters), guide, self._twist)
        if abs(self.mount[2, 2]) < _UPRIGHT:
            raise InputError(
                "the 2-D laser is tilted, and only a level one sees the robot's motion"
            )
        return Trail(scan, FlatMatcher(self._parameters), guide, self._twist)
