"""A pose that a search has proposed for matched 3-D points."""

from dataclasses import dataclass

import numpy as np

from gtm_core.estimators.alignment import grown_pose, squared_errors
from gtm_core.geometry import Array
from gtm_core.search.engine import Certificate


@dataclass(frozen=True)
class Candidate:
    pose: Array
    distances: Array  # of each match, in thresholds
    certificate: Certificate
    searched: Array  # indices
    margin: float = 0.0  # the share of its gain that every other place is proven to lack

    @classmethod
    def grown(
        cls,
        pose: Array,
        matches: tuple[Array, Array],
        threshold: float,
        certificate: Certificate,
        searched: Array,
    ) -> "Candidate":
        pose = grown_pose(pose, *matches, threshold)
        distances = np.sqrt(squared_errors(pose, *matches)) / threshold
        return cls(pose, distances, certificate, searched)

    @property
    def inliers(self) -> Array:
        return self.distances < 1

    @property
    def gain(self) -> float:
        """How far the truncated 6-DoF loss lies below its largest value, in thresholds."""
        return float(np.maximum(1 - self.distances, 0).sum())
