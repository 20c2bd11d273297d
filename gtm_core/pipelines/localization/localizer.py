"""Localization in a map: one pose is tracked, and the search challenges it when it is in doubt.

A place that the search proves becomes a candidate. It is tracked beside the current pose, and
replaces that only once the scans have borne it out.
"""

from collections import deque
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from gtm_core.errors import InputError, WrongSensorError
from gtm_core.geometry import Array, adjoint, inverse, planar_pose, transform
from gtm_core.pipelines.frames import Frame, Scan
from gtm_core.pipelines.localization.candidate import Candidate
from gtm_core.pipelines.localization.hypothesis import CONFIRMATION_M, Doubt, Hypothesis
from gtm_core.pipelines.localization.initial_pose import InitialPose
from gtm_core.pipelines.localization.observation import BaseOdometry, Observation
from gtm_core.pipelines.localization.pose_filter import PoseFilter
from gtm_core.pipelines.localization.query import QueryBuilder, QueryResult
from gtm_core.pipelines.localization.searcher import MIN_WINDOW, Findings, Searcher
from gtm_core.pipelines.pipeline import Estimate, Motion, Pipeline, Report, State
from gtm_core.pipelines.scan.match import PriorMap, SearchWindow
from gtm_core.pipelines.scan.warm_up import warm_up
from gtm_core.runtime.log import logger, warn_throttled
from gtm_core.settings.groups import LidarParameters

UNKNOWN_COVARIANCE = np.diag([1e3, 1e3, 1e3, 10, 10, 10])
NOT_BORNE_OUT = "the latest scans do not bear the place out"
_SEARCHING = "the search has not ended"
_NO_MAP = "there is no map yet"

_AUDIT_SCORE = 0.5  # below which a larger wrong place could pass for a crowd
_WINDOW_GROWTH_PER_M = np.array([0.04, 0.04, 0.002])
_WINDOW_SIGMAS = 3.0
_HISTORY_SCANS = 600  # over which an initial pose is carried forward
_MAX_MOUNT_CHANGE = 0.02
_MAX_SLIP_M = 4.0  # wheels that disagree for longer suggest that the laser was knocked round


@dataclass(frozen=True)
class Relocalization:
    stamp: int
    T_map_base: Array
    covariance: Array  # along, then about the map's axes
    jump_m: float | None  # None for the first pose
    proof: QueryResult | None  # None for an initial pose


class Localizer(Pipeline[Scan]):
    """Its poses are `T_map_base`. Without an executor it waits for its searches, so runs repeat."""

    def __init__(
        self,
        scan_map: PriorMap | None,
        parameters: LidarParameters,
        executor: Executor | None = None,
    ) -> None:
        super().__init__()
        self.map, self._parameters = scan_map, parameters
        self._odometry, self._queries = BaseOdometry(parameters), QueryBuilder()
        self._searcher = Searcher(parameters, executor)
        self.pose = np.eye(4)
        self.current: Hypothesis | None = None
        self.latest: Observation | None = None
        self.last_result: QueryResult | None = None
        self.relocalization: Relocalization | None = None  # the latest
        self.relocalizations = 0
        self.search_doubt = _SEARCHING if scan_map else _NO_MAP  # why the last one gave no place
        self.search_seconds = 0.0  # of all searches of the whole map
        self._candidate: Candidate | None = None
        self._hint: InitialPose | None = None
        self._is_checking_hint = self._is_forgotten = False
        self._history: deque[tuple[int, Array]] = deque(maxlen=_HISTORY_SCANS)  # of T_odom_base
        self._faulty_m = 0.0  # driven with a faulty input, less that driven without

    @property
    def faults(self) -> dict[str, str]:
        return self._odometry.scanner.faults

    @property
    def covariance(self) -> Array:
        """Of the pose: along, then about the map's axes."""
        to_map = adjoint(transform(self.pose[:3, :3]))
        return to_map @ self._base_covariance() @ to_map.T

    @property
    def has_hint(self) -> bool:
        """Whether an initial pose is still to be checked."""
        return self._hint is not None

    @property
    def _is_displaced(self) -> bool:
        return self.current is None or self.current.is_displaced

    @property
    def _is_confirming(self) -> bool:
        """Whether a new place fits so far, so that a search would only find it again."""
        new = self._candidate.hypothesis if self._candidate else self.current
        if new is None or new.suspicion is not Doubt.UNCONFIRMED:
            return False
        return self._candidate is not None or (
            new.distance_m < CONFIRMATION_M and new.mean_score >= new.needed_score
        )

    def warm_up(self) -> None:
        is_2d = self.map is None or self.map.is_2d  # a map from a topic is a grid
        warm_up(self._parameters, is_2d, odometry=True, map_search=True)
        if self.map:
            self.map.prepare(self._parameters)

    def restart(self) -> None:
        """After a break in the scans, during which the robot may have been carried."""
        super().restart()
        self._odometry.restart()
        self._drop_searches()
        if self.current and not self.current.is_displaced:
            self.current.suspicion = Doubt.CARRIED

    def forget(self) -> None:
        """The pose counts as lost, until a search finds the robot again."""
        self._drop_searches()
        self.search_doubt = _SEARCHING if self.map else _NO_MAP
        if self.current:
            self.current.suspicion, self._is_forgotten = Doubt.LOST, True

    def reset(self) -> None:
        """There is no pose until a search finds the robot again. The keyframes stay."""
        self._cancel_search()
        self.current = self.relocalization = self.last_result = None
        self.search_doubt = _SEARCHING if self.map else _NO_MAP

    def set_map(self, scan_map: PriorMap) -> None:
        """The pose carries over, and the next scans judge it."""
        self._cancel_search()
        if self.current:
            pose = inverse(scan_map.T_map_grid) @ self.pose
            self.current.filter = PoseFilter(scan_map, pose, self.current.filter.covariance)
        self.map, self.search_doubt = scan_map, _SEARCHING

    def suggest(self, hint: InitialPose) -> None:
        """Gives an initial pose, which is checked against the next scan."""
        # Nav2's commander repeats one, faster than a large map is searched.
        if not (self._hint and np.array_equal(self._hint.T_map_base, hint.T_map_base)):
            self._hint, self._is_checking_hint = hint, False
            self._searcher.cancel()

    def skip(self, frame: Frame) -> Estimate:
        observation = self._odometry.dead_reckon(frame)
        return self._advance(observation) if observation else super().skip(frame)

    def poll(self) -> Estimate | None:
        """Between scans: starts a search that is due, and gives the estimate if one has ended."""
        if self.map and self.latest and self._search(self.map, self.latest):
            return self._result(self.latest)
        return None

    def _estimate(self, frame: Scan) -> Estimate:
        mount, scanner = frame.T_base_sensor, self._odometry.scanner
        if mount is not None and np.abs(mount - scanner.mount).max() > _MAX_MOUNT_CHANGE:
            if scanner.T_base_sensor is None:  # so the pose was the scanner's
                self.reset()
            self.restart()  # the earlier scans were put in the base by another mount
        observation = self._odometry.observe(frame)
        if self.map and self.map.is_2d != self._odometry.is_2d:
            raise (InputError if self.latest else WrongSensorError)(
                "a flat map needs the scans of a 2-D laser, not a 3-D cloud"
                if self.map.is_2d
                else "a 2-D laser needs an occupancy grid as its map, not a 3-D cloud"
            )
        return self._advance(observation) if observation else self._repeated(frame)

    def _repeated(self, scan: Scan) -> Estimate:
        """A scan that the driver has sent before shows nothing new, but the robot has moved on."""
        if not (self.latest and self.current):
            return super().skip(scan)
        result = self._result(self.latest)
        report = Report(State.SKIPPED, doubt=result.report.doubt)
        return Estimate(result.pose @ self._odometry.predict(scan), report, result.motion)

    def _advance(self, observation: Observation) -> Estimate:
        """Track the pose, judge the candidate, gather keyframes, and search if there is doubt."""
        self.latest = observation
        self._history.append((observation.stamp, observation.T_odom_base))
        step_m = float(np.linalg.norm(observation.motion[:3, 3]))
        self._faulty_m = max(self._faulty_m + (step_m if self.faults else -step_m), -_MAX_SLIP_M)
        if self.current:
            self._track(self.current, observation)
        if self._candidate:
            self._candidate.hypothesis.update(observation)
            self._judge(self._candidate, observation)
        self._gather(observation)
        if self.map:
            self._search(self.map, observation)
        return self._result(observation)

    def _track(self, current: Hypothesis, observation: Observation) -> None:
        before = current.doubt
        current.update(observation)
        if current.doubt is Doubt.CARRIED and before is not Doubt.CARRIED:
            self._drop_searches()
            if not (observation.is_tracked or current.agreement.fits):
                self._odometry.restart()

    def _judge(self, candidate: Candidate, now: Observation) -> None:
        if candidate.is_confirmed(self._is_displaced):
            candidate.hypothesis.confirm()
            self._adopt(candidate.hypothesis, candidate.proof)
        elif self.current and candidate.is_better_than_waiting(self.current, now):
            self._adopt(candidate.hypothesis, candidate.proof)
        elif candidate.is_refuted(self._is_displaced):
            self._candidate = None

    def _gather(self, observation: Observation) -> None:
        current = self.current
        is_sure = (
            current
            and current.doubt is Doubt.NONE
            and current.agreement.hits + current.agreement.unmapped >= _AUDIT_SCORE
        )
        if is_sure and not (self._hint or self._candidate):
            return self._drop_searches()
        if observation.follows_gap:  # the keyframes' poses are no longer known
            self._drop_searches()
        if len(observation.points) and (observation.is_tracked or observation.follows_gap):
            self._queries.add(observation)

    def _search(self, scan_map: PriorMap, now: Observation) -> bool:
        """Starts a search that is due, takes the findings of one that has ended, and says if so."""
        is_ready, current = self._searcher.is_ready(now.stamp), self.current
        if not len(now.points):
            return False
        if self._hint and not self._is_checking_hint:
            self._hint, self._is_checking_hint = self._hint.anchored(self._history), True
            self._queries.add(now)
            query = self._queries.build(scan_map.is_2d)
            self._searcher.start(query, scan_map, self._hint.window(scan_map, query.T_odom_base))
        elif is_ready and self._queries.is_due and not self._is_confirming:
            query = self._queries.build(scan_map.is_2d)
            window = _window_around(current, now, query.T_odom_base) if current else None
            self._searcher.start(query, scan_map, window)
        if not (findings := self._searcher.take()):
            return False
        self.last_result = findings.anywhere
        self.search_seconds += findings.anywhere.seconds
        self.search_doubt = findings.anywhere.match.doubt or NOT_BORNE_OUT
        if not self._follow_hint(scan_map, findings, now):
            self._propose(scan_map, findings, now)
        return True

    def _follow_hint(self, scan_map: PriorMap, findings: Findings, now: Observation) -> bool:
        hint, current = self._hint, self.current
        if hint is None:
            return False
        self._hint, self._is_checking_hint = None, False
        if not (hinted := hint.checked(scan_map, findings, now, current)):
            warn_throttled("ignored the initial pose, as the scan does not fit the map there")
        elif not (current and current.doubt is Doubt.NONE and current.is_at(hinted.filter.pose)):
            self._adopt(hinted, None)
        return hinted is not None

    def _propose(self, scan_map: PriorMap, findings: Findings, now: Observation) -> None:
        """Makes a candidate of a proven place, unless the robot is there already."""
        current = self.current
        # A kidnap to a like place looks like a slip.
        proof = findings.proof(current is None or current.is_displaced or current.may_have_slipped)
        if proof is None:
            return
        found = Hypothesis(scan_map, proof.pose_at(now), proof.match.covariance, now, current)
        is_nearby = proof is findings.nearby
        if not found.agreement.fits:
            return
        if current is None or (self._is_forgotten and not is_nearby):
            return self._adopt(found, proof)
        if current.is_at(found.filter.pose) and current.suspicion is not Doubt.LOST:
            if current.suspicion is Doubt.UNCONFIRMED:
                return
            if not (is_nearby and current.is_displaced):
                return current.confirm()
        self._candidate = Candidate(found, proof, is_nearby, now.stamp)
        self._judge(self._candidate, now)

    def _adopt(self, hypothesis: Hypothesis, proof: QueryResult | None) -> None:
        if hypothesis.is_excellent:
            hypothesis.confirm()
        previous, self.current = self.current, hypothesis
        self.pose, jump = hypothesis.filter.map.T_map_grid @ hypothesis.filter.pose, None
        if previous:
            jump = float(np.linalg.norm((hypothesis.filter.pose - previous.filter.pose)[:3, 3]))
        self.relocalization = Relocalization(
            self._history[-1][0], self.pose, self.covariance, jump, proof
        )
        self.relocalizations += 1
        self._candidate, self.search_doubt, self._is_forgotten = None, _SEARCHING, False
        logger.info("found the robot at x %.2f, y %.2f, yaw %.2f", *planar_pose(self.pose))

    def _cancel_search(self) -> None:
        self._searcher.cancel()
        self._queries.repeat()
        self._candidate, self._is_checking_hint = None, False

    def _drop_searches(self) -> None:
        self._queries.clear()
        self._cancel_search()

    def _result(self, observation: Observation) -> Estimate:
        current, result = self.current, self.last_result
        if current is None or self.map is None:
            certificate = result.match.certificate if result else None
            return Estimate(
                self.pose, Report(State.INITIALISING, 0, 0, certificate, self.search_doubt)
            )
        self.pose, doubt = self.map.T_map_grid @ current.filter.pose, current.doubt.value
        if self._candidate and self._candidate.outscores(current):
            doubt = doubt or Doubt.CHALLENGED.value
        if self._faulty_m > 0:  # a wrong mount leaves the scan on the walls, and the base elsewhere
            doubt = doubt or next(iter(self.faults.values()), "")
        if current.is_disputed:
            doubt = doubt or Doubt.DISPUTED.value
        state = State.STATIONARY if observation.report.state == State.STATIONARY else State.TRACKING
        count = len(observation.points)
        report = Report(
            State.LOST if current.doubt is Doubt.LOST else state,
            count,
            round(count * current.agreement.hits),
            doubt=doubt,
        )
        covariance = self._base_covariance()
        return Estimate(self.pose, report, Motion(np.zeros(6), covariance, covariance))

    def _base_covariance(self) -> Array:
        if self.current is None or self.current.doubt in (Doubt.CARRIED, Doubt.LOST):
            return UNKNOWN_COVARIANCE
        return self.current.filter.total_covariance


def _window_around(current: Hypothesis, now: Observation, T_odom_base: Array) -> SearchWindow:
    centre = current.filter.pose @ inverse(now.T_odom_base) @ T_odom_base
    stds = np.array([current.filter.std_m] * 2 + [current.filter.covariance[5, 5] ** 0.5])
    drift = _WINDOW_GROWTH_PER_M * current.unchecked_m
    return SearchWindow(centre, MIN_WINDOW + _WINDOW_SIGMAS * stds + drift)
