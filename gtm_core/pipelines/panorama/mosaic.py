"""The keyframes of a stream's panorama, and the candidates that would widen it."""

from dataclasses import dataclass, replace

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.panorama.bundle_adjustment import adjust_and_reject_outliers
from gtm_core.pipelines.panorama.layout import Layout
from gtm_core.pipelines.panorama.pairwise import PairwiseMatch
from gtm_core.pipelines.panorama.photo import Photo

_MIN_UNCOVERED_FRACTION = 0.05  # of a frame, for it to be a candidate
_MAX_CANDIDATES = 12
_COVERAGE_GRID = np.stack(np.meshgrid(*[np.linspace(-0.96, 0.96, 25)] * 2), axis=-1).reshape(-1, 2)


@dataclass(frozen=True)
class Mosaic:
    """Immutable, so that another thread can composite it."""

    layout: Layout  # of the keyframes
    calibrated: bool
    matches: tuple[PairwiseMatch, ...] = ()  # between keyframes
    # From a keyframe to a frame that is too near to be one, but shows something new.
    candidates: tuple[PairwiseMatch, ...] = ()

    def with_candidate(self, match: PairwiseMatch) -> "Mosaic":
        """Adds the matched frame, if it shows something new."""
        if not self._adds_coverage(match, self._all_rotations()):
            return self
        return replace(self, candidates=(*self.candidates, match)[-_MAX_CANDIDATES:])

    def without_covered_candidates(self) -> "Mosaic":
        useful = (
            each for each in self.candidates if self._adds_coverage(each, self.layout.rotations)
        )
        return replace(self, candidates=tuple(useful))

    def promote_candidates(self) -> "Mosaic":
        """Makes a keyframe of each candidate, and adjusts the bundle."""
        if not self.candidates:
            return self
        layout = replace(self.layout, rotations=self._all_rotations())
        matches = [*self.matches, *self.candidates]
        layout, matches = adjust_and_reject_outliers(layout, matches, self.calibrated)
        return Mosaic(layout, self.calibrated, tuple(matches))

    def _rotation_of(self, match: PairwiseMatch) -> Array:
        return match.second_rotation(self.layout.rotations[match.first], self.layout.focal)

    def _all_rotations(self) -> dict[Photo, Array]:
        """Of the keyframes and the candidates."""
        candidates = {match.second: self._rotation_of(match) for match in self.candidates}
        return self.layout.rotations | candidates

    def _adds_coverage(self, match: PairwiseMatch, views: dict[Photo, Array]) -> bool:
        half_size, focal = (
            np.divide(match.second.size, 2 * match.second.half_diagonal),
            self.layout.focal,
        )
        rays = np.column_stack([_COVERAGE_GRID * half_size, np.full(len(_COVERAGE_GRID), focal)])
        in_views = rays @ self._rotation_of(match).T @ np.array(list(views.values()))
        visible = (np.abs(in_views[..., :2]) * focal < half_size * in_views[..., 2:]).all(axis=2)
        return 1 - float(visible.any(axis=0).mean()) >= _MIN_UNCOVERED_FRACTION
