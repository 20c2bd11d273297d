"""An unbroken run of scans: GTM finds each step, and ICP refines it against a local map."""

from dataclasses import dataclass, replace

import numpy as np

from gtm_core.frames import SECOND, Scan
from gtm_core.geometry import Array, apply, exp, inverse, log, orthonormalised
from gtm_core.pipelines.dead_reckoning import Travel
from gtm_core.pipelines.lidar.guide import Guide
from gtm_core.pipelines.lidar.icp import Alignment, align
from gtm_core.pipelines.lidar.local_map import LocalMap
from gtm_core.pipelines.lidar.registration import (
    Cloud,
    Hypothesis,
    agreement,
    at_most,
    doubt_about,
    hypotheses,
)
from gtm_core.pipelines.lidar.sweep import Sweep
from gtm_core.pipelines.lidar.voxels import choose_voxel, downsample
from gtm_core.pipelines.odometry import Step
from gtm_core.pipelines.pipeline import Report, State
from gtm_core.pipelines.unseen import Bias
from gtm_core.settings import LidarParameters

_VOXELS, _KEYPOINTS, _ICP_POINTS = 2500, 900, 4000
_FINE = 0.35  # the map's voxel, as a share of the search's
_LEAST_FITTING, _LEAST_AGREEMENT = 0.35, 0.35
_FACED = 0.04  # the share of the surface that must face a direction, for it to be judged
_ONE_PLANE = 3  # open directions
_STILL = 0.03  # voxels per second
_RANGE = 15  # voxels to a typical point
_BEND = 0.3  # the share of a change of twist that shows in the pose
_WAY_BIAS, _TURN_BIAS = 0.008, 0.005
_OPEN = "the scene leaves a direction open, as a corridor does"


@dataclass(frozen=True)
class _Outlook:
    """What is known of a scan before it is aligned."""

    sweep: Sweep
    seconds: float  # from the middle of the last sweep to the middle of this one
    pose: Array  # where it should be in the map
    surge: Array  # by which the twist during the sweep exceeds that since the last one
    rolled: bool  # whether the wheels say so


class Trail:
    def __init__(self, scan: Scan, parameters: LidarParameters, guide: Guide, twist: Array) -> None:
        self._parameters, self.scan = parameters, scan
        self._voxel = parameters.voxel or choose_voxel(scan.points, _VOXELS)
        self._sweep = self._sweep_of(scan)
        measured = guide.sweep_twist(scan, self._sweep.lag, twist)
        self._twist = twist if measured is None else measured
        self.points = self._sweep.straightened(self._twist)
        self._pose = self._reported = np.eye(4)  # in the map: in mid-sweep, and at the stamp
        self._map = LocalMap(self.points, self._pose, _FINE * self._voxel)
        self._cloud = self._cloud_of(self._sweep, self._twist)
        self._fitting = self._period = 0.0

    def follow(self, scan: Scan, guide: Guide) -> tuple[Report, Step] | None:
        outlook, travel = self._outlook(scan, guide), Travel.between(self.scan, scan)
        sweep = outlook.sweep
        cloud = self._cloud_of(sweep, self._twist_at(outlook, outlook.pose))
        aligned, found = self._locate(outlook, cloud)
        if aligned is None:
            return None

        pose, covariance = orthonormalised(aligned.pose), aligned.covariance
        twist = self._twist_at(outlook, pose)
        if aligned.open_directions and outlook.rolled:
            covariance = guide.narrowed(travel, covariance)
        if self._period:
            covariance = covariance + _bending(twist - self._twist, scan)
        else:  # only now is it known how the first scan moved
            self._reported = self._pose @ exp((outlook.surge * 2 - twist) * self._sweep.lag)
        points, lead = sweep.straightened(twist), exp(twist * sweep.lag)
        if self._map.wants(pose, aligned.fitting):
            self._map.add(points, pose, _FINE * self._voxel)

        motion, state = inverse(self._reported) @ pose @ inverse(lead), State.TRACKING
        if self._voxels(motion) < _STILL * min(outlook.seconds, 1) and not aligned.open_directions:
            motion, state = (
                np.eye(4),
                State.STATIONARY,
            )  # what was measured counts for the next step
        else:
            self._reported = pose @ inverse(lead)
        bias = Bias(_WAY_BIAS, _TURN_BIAS, _RANGE * self._voxel)
        step = Step(motion, covariance + bias.covariance(motion, travel.seconds), travel.seconds)

        self.scan, self._sweep, self._cloud, self.points = scan, sweep, cloud, apply(lead, points)
        self._pose, self._twist = pose, twist
        self._fitting, self._period = aligned.fitting, outlook.seconds
        self._adapt_voxel()
        report = Report(state, doubt=_OPEN if aligned.open_directions else "")
        if found:
            report = replace(
                report, matches=found.matches, inliers=found.inliers, certificate=found.certificate
            )
        return report, step

    def _outlook(self, scan: Scan, guide: Guide) -> _Outlook:
        sweep, earlier = self._sweep_of(scan), self.scan
        seconds = (
            max(sweep.middle - self._sweep.middle, (scan.stamp - earlier.stamp) // 2, 1) / SECOND
        )
        step = exp(-self._twist * self._sweep.lag) @ guide.step(earlier, scan, self._twist)
        measured = guide.sweep_twist(scan, sweep.lag, self._twist)
        step = step @ exp((self._twist if measured is None else measured) * sweep.lag)
        surge = np.zeros(6) if measured is None else measured - log(step) / seconds
        rolled = Travel.between(earlier, scan).wheels is not None
        return _Outlook(sweep, seconds, self._pose @ step, surge, rolled)

    def _twist_at(self, outlook: _Outlook, pose: Array) -> Array:
        """The twist during the sweep, if the scan lies here."""
        return log(inverse(self._pose) @ pose) / outlook.seconds + outlook.surge

    def _locate(
        self, outlook: _Outlook, cloud: Cloud
    ) -> tuple[Alignment | None, Hypothesis | None]:
        """The scan's alignment with the map, if one holds, and what the search found, if it ran."""
        tracked = None
        if self._parameters.search == "on_demand" and outlook.seconds < 1.5 * self._period:
            tracked = self._refine(outlook, outlook.pose, 1.5)
            near = self._voxels(inverse(outlook.pose) @ tracked.pose) < 0.5
            if near and self._fits_as_before(tracked):
                return tracked, None
        found = hypotheses(cloud, self._cloud, self._parameters)
        searched, sure = None, not doubt_about(found, self._voxel, cloud.surface.points)
        if found:
            searched = self._refine(outlook, self._pose @ found[0].alignment.pose, 0.5)
            if sure and self._fits_as_before(searched) and not searched.open_directions:
                return searched, found[0]
        # Where the search cannot tell, as in a corridor, the prediction is the better guide.
        best = tracked or self._refine(outlook, outlook.pose, 2.0)
        if searched and not (searched.open_directions and outlook.rolled):
            lead = 1.2 if best.open_directions else 1
            best = searched if searched.fitting > lead * best.fitting else best
        holds = (sure and best is searched) or self._agrees(cloud, best)
        return best if holds and best.open_directions < _ONE_PLANE else None, next(
            iter(found), None
        )

    def _fits_as_before(self, aligned: Alignment) -> bool:
        enough = max(0.85 * self._fitting, _LEAST_FITTING / 2)
        return aligned.fitting > enough and aligned.open_directions < _ONE_PLANE

    def _agrees(self, cloud: Cloud, aligned: Alignment) -> bool:
        """Any two places share their ground, so the surfaces that face other ways must fit too."""
        motion = inverse(self._pose) @ aligned.pose
        share = agreement(cloud.surface, self._cloud.surface, motion, _FACED)
        return aligned.fitting > _LEAST_FITTING and share > _LEAST_AGREEMENT

    def _refine(self, outlook: _Outlook, pose: Array, reach: float) -> Alignment:
        """ICP against the map. A better pose gives a better twist to straighten the scan with."""
        voxel, sweep = _FINE * self._voxel, outlook.sweep
        for _ in range(3 if sweep.timed else 1):
            twist = self._twist_at(outlook, pose)
            if sweep.timed and not self._period:
                first = self._sweep.straightened(twist - 2 * outlook.surge)
                self._map = LocalMap(first, self._pose, voxel)
            sample = at_most(downsample(sweep.straightened(twist), 1.5 * voxel), _ICP_POINTS)
            aligned = align(sample, self._map.surface, pose, reach * voxel)
            settled = self._voxels(inverse(pose) @ aligned.pose) < 0.05
            pose, reach = aligned.pose, 0.2
            if settled:
                break
        return aligned

    def _voxels(self, motion: Array) -> float:
        """How far a motion moves a typical point."""
        twist = log(motion)
        return float(np.linalg.norm(twist[:3]) / self._voxel + _RANGE * np.linalg.norm(twist[3:]))

    def _sweep_of(self, scan: Scan) -> Sweep:
        return Sweep(scan, 0.4 * _FINE * self._voxel)

    def _cloud_of(self, sweep: Sweep, twist: Array) -> Cloud:
        return Cloud(sweep.straightened(twist), self._voxel, _KEYPOINTS, self._parameters.front_end)

    def _adapt_voxel(self) -> None:
        """Follow the scene's size, as from a room into a yard, but not its every change."""
        points = self.scan.points
        filled = len(self._cloud.surface.points) / min(_VOXELS, 0.6 * len(points))
        if not self._parameters.voxel and not 0.5 < filled < 1.6:
            wanted = choose_voxel(points, _VOXELS)
            self._voxel = float(np.clip(wanted, self._voxel / 1.3, self._voxel * 1.3))
            self._cloud = self._cloud_of(self._sweep, self._twist)


def _bending(change: Array, scan: Scan) -> Array:
    """The covariance that a change of twist adds, as a sweep is straightened for a steady one."""
    bend = _BEND * change * (0.0 if scan.times is None else np.ptp(scan.times))
    return np.diag(np.repeat([bend[:3] @ bend[:3], bend[3:] @ bend[3:]], 3))
