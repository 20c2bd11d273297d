"""Pairwise matching: estimates the rotation between two photos with GTM, and verifies it."""

from dataclasses import dataclass
from typing import cast

import cv2
import numpy as np

from gtm_core.estimators.rotation import RotationFit, fit_rotation_and_focal
from gtm_core.geometry import Array
from gtm_core.pipelines.panorama.photo import Photo, match_features
from gtm_core.search.engine import Limits
from gtm_core.search.methods import Method
from gtm_core.settings.groups import StitchParameters

_LIMITS = Limits(seconds=None, tolerance=0.1, nodes=60_000)  # no time limit, so results repeat
_MIN_CORRESPONDENCES = 8
_MAX_CORRESPONDENCES = 120
_MIN_CORRELATION = 0.3  # of the two images where they overlap


@dataclass(frozen=True, eq=False)
class PairwiseMatch:
    """An edge of the match graph: two photos that overlap."""

    first: Photo
    second: Photo
    source: Array  # the inliers' points in the first photo
    target: Array  # and in the second
    fit: RotationFit

    def second_rotation(self, first_rotation: Array, focal: float) -> Array:
        """The second photo's `R_panorama_camera`, given the first's."""
        return first_rotation @ self.fit.rotation(focal).T


def match_pair(
    first: Photo, second: Photo, focal: float | None, parameters: StitchParameters
) -> PairwiseMatch | None:
    """None if the photos do not overlap. Without `focal`, the focal length is estimated too."""
    source, target = (points[:_MAX_CORRESPONDENCES] for points in match_features(first, second))
    if len(source) < _MIN_CORRESPONDENCES:
        return None
    threshold = parameters.threshold * max(first.pixel_size, second.pixel_size)
    fit = fit_rotation_and_focal(
        source, target, threshold, focal, cast(Method, parameters.method), _LIMITS
    )
    # Repeated windows or a shared logo give inliers, but the images do not correlate.
    if not fit.supported or _correlation(first, second, fit) < _MIN_CORRELATION:
        return None
    return PairwiseMatch(first, second, source[fit.inliers], target[fit.inliers], fit)


def _correlation(first: Photo, second: Photo, fit: RotationFit) -> float:
    """The normalised cross-correlation of the high-passed thumbnails, where they overlap."""
    source, target = (_high_pass(photo.thumbnail) for photo in (first, second))
    H = second.camera_matrix(fit.focal, target.shape) @ fit.rotation(fit.focal)
    H = H @ np.linalg.inv(first.camera_matrix(fit.focal, source.shape))
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    warped = cv2.warpPerspective(target, H, source.shape[::-1], flags=flags, borderValue=np.nan)
    rows, columns = np.indices(source.shape)
    overlap = np.isfinite(warped) & (H[2, 0] * columns + H[2, 1] * rows + H[2, 2] > 0)
    a, b = source[overlap], warped[overlap]
    return float(a @ b / (np.sqrt((a @ a) * (b @ b)) + 1e-6))


def _high_pass(thumbnail: Array) -> Array:
    grey = cv2.pyrDown(cv2.cvtColor(thumbnail, cv2.COLOR_BGR2GRAY)).astype(np.float32)
    return grey - cv2.blur(grey, (11, 11))
