"""A pose that a search has proposed for matched 3-D points."""

from dataclasses import dataclass

import numpy as np

from gtm_core.estimators.alignment import refit_pose, squared_errors
from gtm_core.geometry import Array
from gtm_core.search.engine import Certificate


@dataclass(frozen=True)
class Candidate:
    pose: Array
    distances: Array  # the residual of each match, in thresholds
    certificate: Certificate
    searched: Array  # the indices of the matches that the certificate covers
    margin: float = 0.0  # its proven lead over every distinct pose, as a share of its score

    @classmethod
    def grown(
        cls,
        pose: Array,
        matches: tuple[Array, Array],
        threshold: float,
        certificate: Certificate,
        searched: Array,
    ) -> "Candidate":
        """The candidate after refitting the pose to all matches."""
        pose = refit_pose(pose, *matches, threshold)
        distances = np.sqrt(squared_errors(pose, *matches)) / threshold
        return cls(pose, distances, certificate, searched)

    @property
    def inliers(self) -> Array:
        return self.distances < 1

    @property
    def score(self) -> float:
        """The MSAC score: how far the truncated 6-DoF loss is below its maximum, in thresholds."""
        return float(np.maximum(1 - self.distances, 0).sum())
