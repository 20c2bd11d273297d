"""What the motion model expects of a scan, before it is matched."""

from dataclasses import dataclass, replace

from gtm_core.geometry import Array, inverse, log
from gtm_core.pipelines.scan.prior import PosePrior
from gtm_core.pipelines.scan.sweep import Sweep

Gravity = tuple[Array, Array]  # the rotations that put z up in the source, and in the target
_MAX_PERIODS = 1.5  # between two scans, before one counts as missed


@dataclass(frozen=True)
class Prediction:
    """Poses are in the submap, at the middle of a sweep."""

    sweep: Sweep
    previous: Sweep
    previous_pose: Array
    prior: PosePrior
    seconds: float  # between the two sweeps
    period: float  # the same for the step before; zero if this is the first
    twist_change: Array  # the measured twist during the sweep, less the mean since the previous
    gravity: Gravity | None  # of this sweep and the previous one, if the mount or a gyro gives it

    @property
    def pose(self) -> Array:
        return self.prior.pose

    @property
    def has_wheels(self) -> bool:
        return self.prior.has_wheels

    @property
    def is_steady(self) -> bool:
        """False at the start and after a gap, when the velocity is only a guess."""
        return self.seconds < _MAX_PERIODS * self.period

    def with_order(self, factor: int) -> "Prediction":
        return replace(self, sweep=self.sweep.with_order(factor)) if self.sweep.has_times else self

    def twist_at(self, pose: Array) -> Array:
        """The twist during the sweep, if the scan lies at this pose."""
        return log(inverse(self.previous_pose) @ pose) / self.seconds + self.twist_change

    def points_at(self, pose: Array) -> Array:
        return self.sweep.deskewed(self.twist_at(pose))

    def first_points_at(self, pose: Array) -> Array | None:
        """The submap's only scan, deskewed anew, as its motion is known only from this step."""
        if self.period or not self.previous.has_times:
            return None
        return self.previous.deskewed(self.twist_at(pose) - 2 * self.twist_change)
