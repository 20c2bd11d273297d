"""What every kind of map offers, and the one result that it gives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from gtm_core.geometry import Array, planar_pose
from gtm_core.pipelines.scan.prior import PosePrior
from gtm_core.search.engine import Certificate
from gtm_core.settings.groups import RegistrationParameters

# The doubts that the search of a whole map can leave.
NO_FIT = "no place in the map fits the scans"
AMBIGUOUS = "another place fits about as well; move the robot"
UNPROVEN = "the search ended before it could rule out every other place"
DEGENERATE = "the scans show too little; move the robot"

_MIN_HITS = 0.3
_MAX_CONFLICTS_PER_HIT = 0.4


@dataclass(frozen=True)
class Match:
    """The pose of a scan in a map, how well it fits, and what a search has proven about it."""

    pose: Array  # T_map_scan
    covariance: Array  # of a small motion in the scan's frame
    overlap: float = 0.0  # the share of the scan that has a map point close by
    fitness: float = 0.0  # the share that also lies on that point's line or plane
    degenerate_directions: int = 6  # that the scene does not constrain; they keep the guess
    weak_directions: int = 0  # that only one object constrains; counted if there is a prior

    # The rest is set only by a search.
    correspondences: int = 0
    inliers: int = 0
    certificate: Certificate | None = None
    margin: float = 0.0  # the share by which every other place is proven to fit worse
    second_best: Array | None = None  # a pose at another place that fits nearly as well
    doubt: str = ""  # why the pose is not to be trusted
    has_pose: bool = True
    effort: float = 0.0  # the work spent, as a share of a search of full length
    resolution: float = 0.0  # metres by which the map's surfaces may be out

    @property
    def is_constrained(self) -> bool:
        return not (self.degenerate_directions or self.weak_directions)

    @classmethod
    def unrefined(cls, pose: Array | None, certificate: Certificate | None = None) -> "Match":
        """For a pose that ICP has not aligned yet, or for a search that found none."""
        start = np.eye(4) if pose is None else pose
        return cls(
            start, np.full((6, 6), np.nan), certificate=certificate, has_pose=pose is not None
        )

    def refined_by(self, aligned: "Match") -> "Match":
        """This search's findings, with the pose and the fit of a later alignment."""
        return replace(
            self,
            pose=aligned.pose,
            covariance=aligned.covariance,
            overlap=aligned.overlap,
            fitness=aligned.fitness,
            degenerate_directions=aligned.degenerate_directions,
            weak_directions=aligned.weak_directions,
        )


@dataclass(frozen=True)
class Agreement:
    """Shares of a scan's points at one pose. The rest end short of a wall, as people make them."""

    hits: float  # lie on the map's surfaces
    conflicts: float  # cannot be where they are, as their beams pass through a wall
    unmapped: float  # lie where the map knows nothing

    @property
    def score(self) -> float:
        return self.hits - self.conflicts

    @property
    def fits(self) -> bool:
        return self.hits >= _MIN_HITS and self.conflicts <= _MAX_CONFLICTS_PER_HIT * self.hits


@dataclass(frozen=True)
class SearchWindow:
    """The poses around a prediction."""

    centre: Array  # T_map_scan
    half_widths: Array  # metres along the map's x and y, and radians of yaw
    incumbent: Match | None = None  # the match to beat; by default, ICP's from the centre
    refine: Callable[[Array], Match] | None = None  # aligns from a pose; by default, plain ICP
    # Whether a match that fits better than the incumbent may replace it.
    accepts: Callable[[Match, Match], bool] = lambda searched, incumbent: True

    def contains(self, pose: Array) -> bool:
        offset = planar_pose(pose) - planar_pose(self.centre)
        offset[2] = (offset[2] + np.pi) % (2 * np.pi) - np.pi
        return bool((np.abs(offset) <= self.half_widths).all())


class ScanMap(Protocol):
    """A local map or a loaded one. Scans are N x 3 points, and poses are in the grid's frame."""

    @property
    def is_2d(self) -> bool: ...

    @property
    def T_map_grid(self) -> Array: ...

    def align(
        self, points: Array, guess: Array, radius: float, prior: PosePrior | None = None
    ) -> Match:
        """Local: ICP from a guess that may be `radius` metres off."""

    def search(
        self,
        points: Array,
        window: SearchWindow | None,
        parameters: RegistrationParameters,
        origins: Array | None = None,
    ) -> Match:
        """Global: GTM in a window or in the whole map. `origins` are where the beams start."""


class PriorMap(ScanMap, Protocol):
    """A map that was made beforehand, to localize in."""

    @property
    def std_m(self) -> float:
        """By which its surfaces are out, so that no pose in it is surer than that."""

    def prepare(self, parameters: RegistrationParameters) -> None:
        """Builds what the first search would have to."""

    def agreement(self, points: Array, pose: Array, origins: Array) -> Agreement: ...
