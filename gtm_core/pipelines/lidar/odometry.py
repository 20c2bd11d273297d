"""Scan odometry: GTM finds each step with no prior, and ICP refines it against a local map."""

from dataclasses import dataclass, replace

import numpy as np

from gtm_core.frames import SECOND, Scan
from gtm_core.geometry import Array, apply, exp, inverse, log, orthonormalised
from gtm_core.pipelines.lidar.icp import Alignment, align
from gtm_core.pipelines.lidar.local_map import LocalMap
from gtm_core.pipelines.lidar.registration import (
    Cloud,
    Hypothesis,
    at_most,
    doubt_about,
    hypotheses,
    sample_room,
    warm_up,
)
from gtm_core.pipelines.lidar.sweep import Sweep, in_range
from gtm_core.pipelines.lidar.voxels import choose_voxel, downsample
from gtm_core.pipelines.odometry import Odometry, Step
from gtm_core.pipelines.pipeline import Report, State
from gtm_core.settings import LidarParameters

_VOXELS, _KEYPOINTS, _ICP_POINTS = 2500, 900, 4000
_FINE = 0.35  # the map's voxel, as a share of the search's
_LEAST_FITTING = 0.35
_STILL = 0.03  # voxels per second
_RANGE = 15  # voxels to a typical point
_BEND = 0.3  # the share of a change of twist that shows in the pose
_OPEN = "the scene leaves a direction open, as a corridor does"
_PATIENCE = 3  # lost scans before a new map is begun


@dataclass
class _Placed:
    """The latest scan that got a pose."""

    sweep: Sweep
    cloud: Cloud
    pose: Array  # in the map, at the middle of the sweep
    reported: Array  # in the map, at the stamp
    stamp: int
    fitting: float = 0.0
    period: float = 0.0  # seconds since the scan before it, if there was one


class ScanOdometry(Odometry[Scan]):
    def __init__(self, parameters: LidarParameters) -> None:
        super().__init__(parameters.planar)
        self._parameters, self._voxel = parameters, parameters.voxel
        self.points = np.zeros((0, 3))  # the latest scan, thinned and straightened
        self.restart()

    def restart(self) -> None:
        super().restart()
        self._last: _Placed | None = None
        self._twist, self._misses = np.zeros(6), 0

    def warm_up(self) -> None:
        warm_up(self._parameters)
        room = sample_room()
        Sweep(Scan(stamp=0, points=room, times=room[:, 0]), 1.0).straightened(np.zeros(6))

    def _track(self, frame: Scan) -> tuple[Report, Step | None]:
        scan = in_range(frame, self._parameters)
        self._adapt_voxel(scan.points)
        sweep, last = Sweep(scan, 0.4 * _FINE * self._voxel), self._last
        if last is None:
            return self._start(scan, sweep, State.INITIALISING), None
        seconds = max(sweep.middle - last.sweep.middle, (scan.stamp - last.stamp) // 2, 1) / SECOND
        cloud = self._cloud(sweep)
        aligned, found = self._locate(sweep, cloud, last, seconds)
        if aligned is None:
            self._misses += 1
            return self._start(scan, sweep, State.LOST) if self._misses >= _PATIENCE else Report(
                State.LOST
            ), None

        twist = log(inverse(last.pose) @ aligned.pose) / seconds
        pose = orthonormalised(aligned.pose)
        covariance = aligned.covariance + _bending(twist - self._twist, scan) * bool(last.period)
        if not last.period:  # only now is it known how the first scan moved
            last.reported = last.pose @ exp(-twist * last.sweep.lag)
        if self._map.wants(pose, aligned.fitting):
            self._map.add(self.points, pose, _FINE * self._voxel)
        self._twist, self._misses, lead = twist, 0, exp(twist * sweep.lag)
        self.points = apply(lead, self.points)

        reported = pose @ inverse(lead)
        motion, state = inverse(last.reported) @ reported, State.TRACKING
        if self._voxels(motion) < _STILL * min(seconds, 1) and not aligned.open_directions:
            # What little was measured counts towards the next step.
            motion, state, reported = np.eye(4), State.STATIONARY, last.reported
        self._last = _Placed(sweep, cloud, pose, reported, scan.stamp, aligned.fitting, seconds)
        report = Report(state, doubt=_OPEN if aligned.open_directions else "")
        if found:
            report = replace(
                report, matches=found.matches, inliers=found.inliers, certificate=found.certificate
            )
        return report, Step(motion, covariance, (scan.stamp - last.stamp) / SECOND)

    def _locate(
        self, sweep: Sweep, cloud: Cloud, last: _Placed, seconds: float
    ) -> tuple[Alignment | None, Hypothesis | None]:
        """The scan's alignment with the map, if one holds, and what the search found, if it ran."""
        predicted, tracked = last.pose @ exp(self._twist * seconds), None
        if self._parameters.search == "on_demand" and seconds < 1.5 * last.period:
            tracked = self._refine(sweep, last, predicted, seconds, 1.5)
            if _sound(tracked, last) and self._voxels(inverse(predicted) @ tracked.pose) < 0.5:
                return tracked, None
        if last.cloud.surface.voxel != self._voxel:
            last.cloud = self._cloud(last.sweep)
        found = hypotheses(cloud, last.cloud, self._parameters)
        searched, sure = None, not doubt_about(found, self._voxel, cloud.surface.points)
        if found:
            searched = self._refine(sweep, last, last.pose @ found[0].alignment.pose, seconds, 0.5)
            if sure and _sound(searched, last) and not searched.open_directions:
                return searched, found[0]
        # Where the search cannot tell, as in a corridor, the last velocity is the better guide.
        best = tracked or self._refine(sweep, last, predicted, seconds, 2.0)
        if searched and searched.fitting > best.fitting * (1.2 if best.open_directions else 1):
            best = searched
        holds = (sure or best.fitting > _LEAST_FITTING) and best.open_directions < 6
        return best if holds else None, found[0] if found else None

    def _refine(
        self, sweep: Sweep, last: _Placed, pose: Array, seconds: float, reach: float
    ) -> Alignment:
        """ICP against the map. A better pose gives a better twist to straighten the scan with."""
        voxel = _FINE * self._voxel
        for _ in range(3 if sweep.timed else 1):
            twist = log(inverse(last.pose) @ pose) / seconds
            if sweep.timed and not last.period:
                self._map = LocalMap(last.sweep.straightened(twist), last.pose, voxel)
            self.points = sweep.straightened(twist)
            sample = at_most(downsample(self.points, 1.5 * voxel), _ICP_POINTS)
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

    def _start(self, scan: Scan, sweep: Sweep, state: State) -> Report:
        self.points, self._misses, origin = sweep.straightened(self._twist), 0, np.eye(4)
        self._map = LocalMap(self.points, origin, _FINE * self._voxel)
        self._last = _Placed(sweep, self._cloud(sweep), origin, origin, scan.stamp)
        return Report(state)

    def _cloud(self, sweep: Sweep) -> Cloud:
        return Cloud(
            sweep.straightened(self._twist), self._voxel, _KEYPOINTS, self._parameters.front_end
        )

    def _adapt_voxel(self, points: Array) -> None:
        """Follow the scene's size, as from a room into a yard, but not its every change."""
        if self._parameters.voxel:
            return
        if self._last is None or self._misses:
            self._voxel = choose_voxel(points, _VOXELS)
        elif not 0.5 < len(self._last.cloud.surface.points) / min(_VOXELS, 0.6 * len(points)) < 1.6:
            self._voxel = float(
                np.clip(choose_voxel(points, _VOXELS), self._voxel / 1.3, self._voxel * 1.3)
            )


def _sound(aligned: Alignment, last: _Placed) -> bool:
    return aligned.fitting > max(0.85 * last.fitting, _LEAST_FITTING / 2)


def _bending(change: Array, scan: Scan) -> Array:
    """The covariance that a change of twist adds, as a sweep is straightened for a steady one."""
    bend = _BEND * change * (0.0 if scan.times is None else np.ptp(scan.times))
    return np.diag(np.repeat([bend[:3] @ bend[:3], bend[3:] @ bend[3:]], 3))
