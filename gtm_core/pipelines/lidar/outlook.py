"""What is known of a scan before it is aligned, and what aligning it gives."""

from dataclasses import dataclass
from typing import Protocol

from gtm_core.geometry import Array, inverse, log
from gtm_core.pipelines.lidar.contest import Levels
from gtm_core.pipelines.lidar.icp import Alignment
from gtm_core.pipelines.lidar.sweep import Sweep
from gtm_core.search.engine import Certificate


@dataclass(frozen=True)
class Outlook:
    """Poses are in the local map, at the middle of a sweep."""

    sweep: Sweep
    earlier: Sweep
    T_map_earlier: Array
    pose: Array  # where it should be
    seconds: float  # between the two sweeps
    period: float  # the same for the step before; zero if this is the first
    surge: Array  # by which the twist during the sweep exceeds that since the earlier one
    rolled: bool  # whether the wheels have had a say
    levels: Levels | None  # of this sweep and the earlier one, if the mount or a gyro gives them

    def twist_at(self, pose: Array) -> Array:
        """The twist during the sweep, if the scan lies here."""
        return log(inverse(self.T_map_earlier) @ pose) / self.seconds + self.surge

    def points_at(self, pose: Array) -> Array:
        return self.sweep.straightened(self.twist_at(pose))

    def first_points_at(self, pose: Array) -> Array | None:
        """The map's only scan, straightened anew, as its motion is known only from this step."""
        if self.period or not self.earlier.timed:
            return None
        return self.earlier.straightened(self.twist_at(pose) - 2 * self.surge)


@dataclass(frozen=True)
class Located:
    alignment: Alignment
    matches: int = 0
    inliers: int = 0
    certificate: Certificate | None = None  # None if the scan needed no search


class Matcher(Protocol):
    """Keeps the local map, and finds scans in it."""

    spacing: float  # metres, to which scans are thinned
    scene: float  # metres to a typical point
    still: float  # m/s of a typical point, below which the scanner stands

    def begin(self, points: Array) -> None: ...

    def locate(self, outlook: Outlook) -> Located | None: ...

    def accept(self, points: Array, aligned: Alignment) -> None: ...
