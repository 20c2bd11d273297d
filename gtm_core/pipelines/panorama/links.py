"""Solves a pair of photos with GTM, and decides whether they really overlap."""

from dataclasses import dataclass
from typing import cast

import cv2
import numpy as np

from gtm_core.estimators.rotation import TurnFit, fit_turn
from gtm_core.geometry import Array
from gtm_core.pipelines.panorama.photo import Photo, match_photos
from gtm_core.search.engine import Limits
from gtm_core.search.methods import Method
from gtm_core.settings.groups import StitchParameters

_LIMITS = Limits(seconds=None, tolerance=0.1, nodes=60_000)  # no clock: the same result every run
_FEWEST, _SEARCHED = 8, 120
_LIKENESS = 0.3  # the least correlation of two pictures where they overlap
_NEAR_MISS = 8  # thresholds


@dataclass(frozen=True, eq=False)
class Link:
    first: Photo
    second: Photo
    source: Array  # the inliers' points in the first photo
    target: Array
    fit: TurnFit
    matches: int

    @property
    def near_misses(self) -> int:
        """Matches that fit almost but not quite, as parallax leaves them."""
        limit = _NEAR_MISS * self.fit.errors[self.fit.inliers].max()
        return int(np.count_nonzero(self.fit.errors < limit) - np.count_nonzero(self.fit.inliers))


def link_photos(
    first: Photo, second: Photo, focal: float | None, parameters: StitchParameters
) -> Link | None:
    source, target = (points[:_SEARCHED] for points in match_photos(first, second))
    if len(source) < _FEWEST:
        return None
    threshold = parameters.threshold * max(first.pixel, second.pixel)
    fit = fit_turn(source, target, threshold, focal, cast(Method, parameters.method), _LIMITS)
    if not fit.supported or _likeness(first, second, fit) < _LIKENESS:
        return None
    return Link(first, second, source[fit.inliers], target[fit.inliers], fit, len(source))


def _likeness(first: Photo, second: Photo, fit: TurnFit) -> float:
    """Repeated windows or a shared logo give agreeing matches, but not agreeing pictures."""
    one, other = (_detail(photo.thumbnail) for photo in (first, second))
    to_other = second.matrix(fit.focal, other.shape) @ fit.rotation(fit.focal)
    to_other = to_other @ np.linalg.inv(first.matrix(fit.focal, one.shape))
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    moved = cv2.warpPerspective(other, to_other, one.shape[::-1], flags=flags, borderValue=np.nan)
    rows, columns = np.indices(one.shape)
    shared = np.isfinite(moved) & (
        to_other[2, 0] * columns + to_other[2, 1] * rows + to_other[2, 2] > 0
    )
    a, b = one[shared], moved[shared]
    return float(a @ b / (np.sqrt((a @ a) * (b @ b)) + 1e-6))


def _detail(thumbnail: Array) -> Array:
    grey = cv2.pyrDown(cv2.cvtColor(thumbnail, cv2.COLOR_BGR2GRAY)).astype(np.float32)
    return grey - cv2.blur(grey, (11, 11))
