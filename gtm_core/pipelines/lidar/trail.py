"""An unbroken run of scans: it predicts each, has it located, and makes a step of that."""

import numpy as np

from gtm_core.geometry import (
    Array,
    apply,
    displacement,
    exp,
    inverse,
    log,
    orthonormalised,
    transform,
)
from gtm_core.pipelines.frames import SECOND, Scan
from gtm_core.pipelines.lidar.contest import Levels
from gtm_core.pipelines.lidar.guide import Guide
from gtm_core.pipelines.lidar.outlook import Matcher, Outlook
from gtm_core.pipelines.lidar.sweep import Sweep
from gtm_core.pipelines.motion.noise import BiasNoise
from gtm_core.pipelines.motion.odometry_delta import OdometryDelta
from gtm_core.pipelines.odometry import Step
from gtm_core.pipelines.pipeline import Report, State

_BEND = 0.3  # the share of a change of twist that shows in the pose
_WAY_BIAS, _TURN_BIAS = 0.008, 0.005
_OPEN = "the scene leaves a direction open, as a corridor does"


class Trail:
    def __init__(self, scan: Scan, matcher: Matcher, guide: Guide, twist: Array) -> None:
        self.scan, self._matcher, self._period = scan, matcher, 0.0
        self._sweep = Sweep(scan, matcher.spacing)
        measured = guide.sweep_twist(scan, self._sweep.lag, twist)
        self._twist = twist if measured is None else measured
        self.points = self._sweep.straightened(self._twist)
        self._pose = self._reported = np.eye(4)  # in the map: in mid-sweep, and at the stamp
        matcher.begin(self.points)

    def follow(self, scan: Scan, guide: Guide) -> tuple[Report, Step] | None:
        outlook, travel = self._outlook(scan, guide), OdometryDelta.between(self.scan, scan)
        if (found := self._matcher.locate(outlook)) is None:
            return None
        aligned, sweep = found.alignment, outlook.sweep
        pose, covariance = orthonormalised(aligned.pose), aligned.covariance
        twist = outlook.twist_at(pose)
        if aligned.open_directions and outlook.rolled:
            covariance = guide.narrowed(travel, covariance)
        if self._period:
            covariance = covariance + _bending(twist - self._twist, scan)
        else:  # only now is it known how the first scan moved
            self._reported = self._pose @ exp((outlook.surge * 2 - twist) * self._sweep.lag)
        points, lead = sweep.straightened(twist), exp(twist * sweep.lag)

        motion, state = inverse(self._reported) @ pose @ inverse(lead), State.TRACKING
        still = displacement(motion, self._matcher.scene) < self._matcher.still * min(
            outlook.seconds, 1
        )
        if still and not aligned.open_directions:  # what was measured counts for the next step
            motion, state = np.eye(4), State.STATIONARY
        else:
            self._reported = pose @ inverse(lead)
        bias = BiasNoise(_WAY_BIAS, _TURN_BIAS, self._matcher.scene)
        step = Step(motion, covariance + bias.covariance(motion, travel.seconds), travel.seconds)

        self._matcher.accept(points, aligned)
        self.scan, self._sweep, self.points = scan, sweep, apply(lead, points)
        self._pose, self._twist, self._period = pose, twist, outlook.seconds
        doubt = _OPEN if aligned.open_directions else ""
        return Report(state, found.matches, found.inliers, found.certificate, doubt), step

    def _outlook(self, scan: Scan, guide: Guide) -> Outlook:
        sweep, earlier = Sweep(scan, self._matcher.spacing), self.scan
        seconds = (
            max(sweep.middle - self._sweep.middle, (scan.stamp - earlier.stamp) // 2, 1) / SECOND
        )
        step = exp(-self._twist * self._sweep.lag) @ guide.step(earlier, scan, self._twist)
        measured = guide.sweep_twist(scan, sweep.lag, self._twist)
        step = step @ exp((self._twist if measured is None else measured) * sweep.lag)
        surge = np.zeros(6) if measured is None else measured - log(step) / seconds
        travel, pose = OdometryDelta.between(earlier, scan), self._pose @ step
        rolled, levels = travel.wheels is not None, _levels(scan, travel, step)
        return Outlook(
            sweep, self._sweep, self._pose, pose, seconds, self._period, surge, rolled, levels
        )


def _levels(scan: Scan, travel: OdometryDelta, step: Array) -> Levels | None:
    """Up is the base's at the earlier scan. A gyro knows how far the base has tilted since."""
    if scan.T_base_sensor is None and travel.gyro is None:
        return None
    level = transform(None if scan.T_base_sensor is None else scan.T_base_sensor[:3, :3])
    return level if travel.gyro is None else level @ transform(step[:3, :3]), level


def _bending(change: Array, scan: Scan) -> Array:
    """The covariance that a change of twist adds, as a sweep is straightened for a steady one."""
    bend = _BEND * change * (0.0 if scan.times is None else np.ptp(scan.times))
    return np.diag(np.repeat([bend[:3] @ bend[:3], bend[3:] @ bend[3:]], 3))
