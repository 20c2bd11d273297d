"""Global localization: the localizer's start-up, which ends once the robot's place is confirmed."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gtm_core.errors import InputError, WrongSensorError
from gtm_core.geometry import Array
from gtm_core.pipelines.frames import SECOND, Scan
from gtm_core.pipelines.localization.hypothesis import CONFIRMATION_M, Doubt
from gtm_core.pipelines.localization.localizer import NOT_BORNE_OUT, UNKNOWN_COVARIANCE, Localizer
from gtm_core.pipelines.localization.query import QueryResult
from gtm_core.pipelines.scan.match import AMBIGUOUS
from gtm_core.runtime.log import warn_throttled

_MAX_EFFORT = 3  # searches of full length, after which a recording is taken to be of another place
_MAX_CONFIRMATION = 20 * SECOND  # for which a robot that stands is waited for


@dataclass(frozen=True)
class Location:
    T_map_base: Array
    stamp: float  # the seconds of the scan that it holds for
    doubt: str  # why it is not to be trusted, or nothing
    margin: float  # the share by which any other place is proven to fit worse
    scans: int
    covariance: Array  # along, then about the map's axes
    seconds: float

    @property
    def reliable(self) -> bool:
        return not self.doubt


class Locator(Localizer):
    def run(self, scans: Iterable[Scan]) -> tuple[Location, QueryResult]:
        """Takes scans until the place is confirmed, they end, or the work allowed is spent."""
        effort, problem, counted = 0.0, "there is no usable scan", None
        for scan in scans:
            try:
                self.process(scan)
            except WrongSensorError:
                raise
            except InputError as error:
                problem = str(error)
                warn_throttled("skipped a scan: %s", problem)
            if (result := self.last_result) and result is not counted:
                # A robot that drives on will tell two places apart, so those searches are free.
                effort += result.match.effort * (result.match.doubt != AMBIGUOUS)
                counted = result
            if not self.doubt:
                waited = scan.stamp - (self.relocalization.stamp if self.relocalization else 0)
                if self.has_driven or waited > _MAX_CONFIRMATION:
                    break
            elif effort >= _MAX_EFFORT:
                break
        if not (found := self._location()):
            raise InputError(problem)
        return found

    @property
    def doubt(self) -> str:
        """Why the pose is not to be handed on. A place that is proven needs no driving for that."""
        if not (current := self.current):
            return self.search_doubt
        if current.doubt is Doubt.UNCONFIRMED:
            fits = current.agreement.fits and not self.has_driven
            return "" if fits else NOT_BORNE_OUT
        return NOT_BORNE_OUT if current.is_displaced else current.doubt.value

    @property
    def has_driven(self) -> bool:
        """Whether the robot has seen more of its place than what it was found by."""
        return self.current is not None and self.current.distance_m >= CONFIRMATION_M

    def _location(self) -> tuple[Location, QueryResult] | None:
        """At the scan that the robot was found by; the later ones only confirm that."""
        found, doubt = self.relocalization, self.doubt
        result = found.proof if found else self.last_result
        if not (result and self.latest and self.map):
            return None
        pose = (
            self.map.T_map_grid @ result.pose_at(self.latest)
            if result.match.has_pose
            else np.eye(4)
        )
        location = Location(
            found.T_map_base if found else pose,
            (found or self.latest).stamp / SECOND,
            doubt,
            result.match.margin,
            result.query.scans,
            found.covariance if found and not doubt else UNKNOWN_COVARIANCE,
            self.search_seconds,
        )
        return location, result
