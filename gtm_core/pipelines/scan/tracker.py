"""Tracks an unbroken run of scans against one submap."""

from typing import Any, Protocol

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
from gtm_core.pipelines.motion.model import MotionModel
from gtm_core.pipelines.motion.noise import BiasNoise
from gtm_core.pipelines.motion.odometry_delta import OdometryDelta
from gtm_core.pipelines.odometry import Step
from gtm_core.pipelines.pipeline import Report, State
from gtm_core.pipelines.scan.beam_order import FACTORS, BeamOrder
from gtm_core.pipelines.scan.match import Match
from gtm_core.pipelines.scan.prediction import Gravity, Prediction
from gtm_core.pipelines.scan.prior import PosePrior
from gtm_core.pipelines.scan.submap import Submap
from gtm_core.pipelines.scan.sweep import Sweep, synchronised

_DESKEW_ERROR = 0.3  # the share of a change of twist during the sweep that shows in the pose
_TRANSLATION_BIAS = 0.008  # relative
_ROTATION_BIAS = 0.005  # relative
_MIN_PERIOD_SWEEPS = 0.8  # stamps may bunch up, but sweeps cannot overlap
_CENTRED_LAG_S = 0.01  # below which a stamp counts as that of the sweep's middle
_DEGENERATE = "the scene leaves a direction open, as a corridor does"
_WEAK = "only one object holds a direction, and it may be moving"


class ScanMatcher(Protocol):
    """Keeps a submap, and decides when to align a scan in it and when to search."""

    submap: Submap[Any]
    spacing: float  # metres, to which scans are downsampled
    typical_range: float  # metres
    stationary_speed: float  # m/s of a point at the typical range

    def start(self, points: Array) -> None: ...

    def align(self, prediction: Prediction, pose: Array) -> Match:
        """By ICP alone, from this pose."""

    def match(self, prediction: Prediction) -> Match | None: ...

    def update_submap(self, points: Array, match: Match) -> None: ...


class ScanTracker:
    def __init__(
        self, scan: Scan, matcher: ScanMatcher, model: MotionModel, twist: Array, order: BeamOrder
    ) -> None:
        self.scan, self._matcher, self._order, self._period = scan, matcher, order, 0.0
        self._sweep = Sweep(synchronised(scan, twist), matcher.spacing).with_order(order.factor)
        measured = _measured_twist(scan, self._sweep, model, twist)
        self._twist = twist if measured is None else measured
        self.points = self._sweep.deskewed(self._twist)  # of the latest scan, at its stamp
        self._pose = np.eye(4)  # in the submap, at the middle of the latest sweep
        self._reported_pose = np.eye(4)  # in the submap, at the stamp of the latest motion
        matcher.start(self.points)

    @property
    def stamp(self) -> int:
        return self.scan.stamp

    def track(
        self, scan: Scan, delta: OdometryDelta, model: MotionModel
    ) -> tuple[Report, Step] | None:
        """Predict, match, deskew, detect standstill, estimate the covariance, update the submap."""
        prediction = self._predict(scan, delta, model).with_order(self._order.factor)
        if (match := self._matcher.match(prediction)) is None:
            return None

        prediction, match = self._check_beam_order(prediction, match)
        pose, sweep = orthonormalised(match.pose), prediction.sweep
        twist = prediction.twist_at(pose)
        points, T_stamp_middle = sweep.deskewed(twist), exp(twist * sweep.lag)
        motion, state = self._motion_to(pose, T_stamp_middle, twist, match, prediction)
        covariance = self._covariance(sweep, match, motion, twist, delta, model)

        self._matcher.update_submap(points, match)
        self.scan, self._sweep, self.points = scan, sweep, apply(T_stamp_middle, points)
        self._pose, self._twist, self._period = pose, twist, prediction.seconds
        doubt = _DEGENERATE if match.degenerate_directions else _WEAK * bool(match.weak_directions)
        report = Report(state, *_counts(match, len(points)), match.certificate, doubt)
        return report, Step(motion, covariance, delta.seconds, own_covariance=match.covariance)

    def _predict(self, scan: Scan, delta: OdometryDelta, model: MotionModel) -> Prediction:
        motion, covariance = model.predict_with_covariance(delta, self._twist)
        if scan.delays is not None:
            scan = synchronised(scan, log(motion) / delta.seconds)
        sweep = Sweep(scan, self._matcher.spacing, self._matcher.submap.movers)
        previous = self._sweep
        seconds = max(sweep.middle - previous.middle, (scan.stamp - self.stamp) // 2, 1) / SECOND
        seconds = max(seconds, _MIN_PERIOD_SWEEPS * sweep.duration)
        measured = _measured_twist(scan, sweep, model, self._twist)
        step = motion
        if previous.lag or sweep.lag:
            during = self._twist if measured is None else measured
            step = exp(-self._twist * previous.lag) @ motion @ exp(during * sweep.lag)
        return Prediction(
            sweep=sweep,
            previous=previous,
            previous_pose=self._pose,
            prior=PosePrior(self._pose @ step, covariance, has_wheels=delta.wheels is not None),
            seconds=seconds,
            period=self._period,
            twist_change=np.zeros(6) if measured is None else measured - log(step) / seconds,
            gravity=_gravity(scan, delta, step),
        )

    def _check_beam_order(self, prediction: Prediction, match: Match) -> tuple[Prediction, Match]:
        """Aligns the scan again in each order of its beams, where that can tell them apart."""
        order, sweep = self._order, prediction.sweep
        if not (sweep.has_times and prediction.is_steady):
            return prediction, match
        rates = prediction.twist_at(match.pose) / np.repeat([self._matcher.typical_range, 1], 3)
        if not order.should_test(rates, prediction.seconds, sweep.duration):
            return prediction, match
        aligned = {k: self._matcher.align(prediction.with_order(k), match.pose) for k in FACTORS}
        order.update({factor: each.fitness for factor, each in aligned.items()})
        return prediction.with_order(order.factor), match.refined_by(aligned[order.factor])

    def _motion_to(
        self, pose: Array, T_stamp_middle: Array, twist: Array, match: Match, prediction: Prediction
    ) -> tuple[Array, State]:
        """A motion too small to tell from noise is held back, and counts for the next step."""
        if not self._period:  # only now is it known how the first scan moved
            first_twist = twist - prediction.twist_change * 2
            self._reported_pose = self._pose @ exp(-first_twist * self._sweep.lag)
        motion = inverse(self._reported_pose) @ pose @ inverse(T_stamp_middle)
        noise = self._matcher.stationary_speed * min(prediction.seconds, 1)
        moved = displacement(motion, self._matcher.typical_range)
        if moved < noise and match.is_constrained:
            return np.eye(4), State.STATIONARY
        self._reported_pose = pose @ inverse(T_stamp_middle)
        return motion, State.TRACKING

    def _covariance(
        self,
        sweep: Sweep,
        match: Match,
        motion: Array,
        twist: Array,
        delta: OdometryDelta,
        model: MotionModel,
    ) -> Array:
        covariance = match.covariance
        if not match.is_constrained and delta.wheels is not None:  # they gave those directions
            wheels = model.dead_reckon(delta, np.zeros(6))[1]
            covariance = covariance @ np.linalg.solve(covariance + wheels, wheels)
        if self._period and sweep.has_times:  # deskewing takes the twist for constant
            error = _DESKEW_ERROR * (twist - self._twist) * sweep.duration
            variances = error[:3] @ error[:3], error[3:] @ error[3:]
            covariance = covariance + np.diag(np.repeat(variances, 3))
        bias = BiasNoise(_TRANSLATION_BIAS, _ROTATION_BIAS, self._matcher.typical_range)
        return covariance + bias.covariance(motion, delta.seconds)


def _counts(match: Match, points: int) -> tuple[int, int]:
    """The search's matches and inliers, or without a search, ICP's shares of the scan."""
    if match.certificate:
        return match.correspondences, match.inliers
    return round(match.overlap * points), round(match.fitness * points)


def _measured_twist(scan: Scan, sweep: Sweep, model: MotionModel, twist: Array) -> Array | None:
    """By wheels and gyro, during the sweep."""
    if scan.around is None or not sweep.has_times:
        return None
    start = scan if sweep.lag > _CENTRED_LAG_S else scan.around[0]
    end = scan if sweep.lag < -_CENTRED_LAG_S else scan.around[1]
    delta = OdometryDelta.between(start, end)
    return log(model.predict(delta, twist)) / delta.seconds if delta.factors() else None


def _gravity(scan: Scan, delta: OdometryDelta, step: Array) -> Gravity | None:
    """Up is the base's at the previous scan. A gyro knows how far the base has tilted since."""
    if scan.T_base_sensor is None and delta.gyro is None:
        return None
    upright = transform(None if scan.T_base_sensor is None else scan.T_base_sensor[:3, :3])
    return upright if delta.gyro is None else upright @ transform(step[:3, :3]), upright
