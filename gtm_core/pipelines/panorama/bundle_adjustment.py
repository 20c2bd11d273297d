"""Bundle adjustment of all rotations, the focal length and the radial distortion.

The state is a rotation vector for each photo, then the log focal length and the distortion.
"""

import math
from collections.abc import Sequence

import numpy as np

from gtm_core.geometry import Array, rotation_from_vector
from gtm_core.pipelines.panorama.layout import Layout
from gtm_core.pipelines.panorama.pairwise import PairwiseMatch
from gtm_core.pipelines.panorama.photo import Photo

_LOG_FOCAL, _DISTORTION = -2, -1
_PRIOR_INFORMATION = np.array([1.0, 0.05]) ** -2  # of the log focal length and the distortion
_MAX_LOG_FOCAL_STEP = 0.2
_DISTORTION_RANGE = -0.25, 0.5
_MAX_POINTS_PER_MATCH = 60
_MIN_VARIANCE_PX2 = 0.01
_CAUCHY_SCALE_VARIANCES = 6
_MIN_OUTLIER_ERROR_PX = 6.0
_MIN_OUTLIER_ERROR_MEDIANS = 5


def bundle_adjust(
    layout: Layout, matches: Sequence[PairwiseMatch], calibrated: bool, iterations: int
) -> Layout:
    """Gauss-Newton with a Cauchy loss. The first photo's rotation is held fixed."""
    photos = list(layout.rotations)
    observations = _Observations(photos, matches)
    rotations = np.array(list(layout.rotations.values()))
    focal, distortion, cauchy_scale = layout.focal, layout.distortion, math.inf
    free = slice(3, _LOG_FOCAL if calibrated else None)
    for _ in range(iterations):
        rows = observations.linearise(rotations, focal, distortion)
        squares = np.sum(rows[:, :, -1] ** 2, axis=1)
        variance = max(float(np.median(squares)), _MIN_VARIANCE_PX2)
        # The scale starts wide, as the errors of a loop that is not yet closed are no outliers.
        final_scale = _CAUCHY_SCALE_VARIANCES * variance
        cauchy_scale = max(final_scale, min(cauchy_scale / 10, float(squares.max())))
        variances = (1 + squares / cauchy_scale) * variance

        hessian, gradient = observations.normal_equations(rows, variances)
        hessian[_LOG_FOCAL:, _LOG_FOCAL:] += np.diag(_PRIOR_INFORMATION)
        gradient[_LOG_FOCAL:] += _PRIOR_INFORMATION * (math.log(focal / layout.focal), distortion)
        step = np.zeros(len(gradient))
        step[free] = -np.linalg.solve(hessian[free, free], gradient[free])
        step /= max(1.0, abs(step[_LOG_FOCAL]) / _MAX_LOG_FOCAL_STEP)

        updates = [rotation_from_vector(each) for each in step[:_LOG_FOCAL].reshape(-1, 3)]
        rotations = np.array(updates) @ rotations
        focal *= math.exp(step[_LOG_FOCAL])
        distortion = float(np.clip(distortion + step[_DISTORTION], *_DISTORTION_RANGE))
        if np.abs(step).max() < 1e-5 and cauchy_scale == final_scale:
            break
    focal_variance = 0 if calibrated else np.linalg.inv(hessian[free, free])[_LOG_FOCAL, _LOG_FOCAL]
    adjusted = dict(zip(photos, rotations, strict=True))
    return Layout(adjusted, focal, distortion, math.sqrt(focal_variance))


def adjust_and_reject_outliers(
    layout: Layout, matches: list[PairwiseMatch], calibrated: bool, iterations: int = 12
) -> tuple[Layout, list[PairwiseMatch]]:
    """Drops the worst pair and adjusts again, until none contradicts the others."""
    while True:
        adjusted = bundle_adjust(layout, matches, calibrated, iterations)
        errors = [median_error_px(adjusted, match) for match in matches]
        limit = max(_MIN_OUTLIER_ERROR_PX, _MIN_OUTLIER_ERROR_MEDIANS * np.median(errors))
        worst = int(np.argmax(errors))
        if errors[worst] < limit:
            return adjusted, matches
        matches = matches[:worst] + matches[worst + 1 :]


def median_error_rad(layout: Layout, match: PairwiseMatch) -> float:
    """The median angle between the two rays of each inlier."""
    first, second = (
        _rays(points, layout.focal, layout.distortion)[0] @ layout.rotations[photo].T
        for photo, points in ((match.first, match.source), (match.second, match.target))
    )
    return float(np.median(np.linalg.norm(first - second, axis=1)))


def median_error_px(layout: Layout, match: PairwiseMatch) -> float:
    return median_error_rad(layout, match) * layout.focal / match.first.pixel_size


class _Observations:
    """An even subsample of each pair's inliers, stacked pair after pair."""

    def __init__(self, photos: list[Photo], matches: Sequence[PairwiseMatch]) -> None:
        index_of = {photo: index for index, photo in enumerate(photos)}
        pairs = np.array([(index_of[match.first], index_of[match.second]) for match in matches])
        sources = [_subsample(match.source) for match in matches]
        counts = [len(points) for points in sources]
        self._points = np.vstack(sources), np.vstack([_subsample(each.target) for each in matches])
        self._photo_indices = np.repeat(pairs, counts, axis=0)
        self._pair_starts = np.cumsum([0, *counts[:-1]])
        self._pixel_size = float(np.median([photo.pixel_size for photo in photos]))
        self._state_size = 3 * len(photos) + 2
        intrinsics = np.tile([_LOG_FOCAL, _DISTORTION], (len(matches), 1))
        self._state_indices = np.hstack([3 * pairs.repeat(3, axis=1) + [0, 1, 2] * 2, intrinsics])

    def linearise(self, rotations: Array, focal: float, distortion: float) -> Array:
        """N x 3 x 9: the Jacobian by both rotations and the intrinsics, then the residual."""
        (a, J_a), (b, J_b) = (_rays(points, focal, distortion) for points in self._points)
        R_a, R_b = rotations[self._photo_indices[:, 0]], rotations[self._photo_indices[:, 1]]
        a, b = (R_a @ a[:, :, None])[:, :, 0], (R_b @ b[:, :, None])[:, :, 0]
        J_rotations = np.cross(a[:, None], np.eye(3)), np.cross(-b[:, None], np.eye(3))
        rows = np.concatenate([*J_rotations, R_a @ J_a - R_b @ J_b, (a - b)[:, :, None]], axis=2)
        # In pixels, not angles: otherwise a longer lens would always seem to fit better.
        rows[:, :, 6] += a - b
        rows *= focal / self._pixel_size
        return rows

    def normal_equations(self, rows: Array, variances: Array) -> tuple[Array, Array]:
        """The slightly damped Hessian, and the gradient."""
        weighted = rows / variances[:, None, None]
        blocks = np.add.reduceat(weighted.transpose(0, 2, 1) @ rows, self._pair_starts)
        hessian, gradient = np.eye(self._state_size) * 1e-6, np.zeros(self._state_size)
        indices = self._state_indices
        np.add.at(hessian, (indices[:, :, None], indices[:, None, :]), blocks[:, :-1, :-1])
        np.add.at(gradient, indices, blocks[:, :-1, -1])
        return hessian, gradient


def _subsample(points: Array) -> Array:
    count = min(_MAX_POINTS_PER_MATCH, len(points))
    return points[np.linspace(0, len(points) - 1, count).astype(int)]


def _rays(points: Array, focal: float, distortion: float) -> tuple[Array, Array]:
    """Unit rays, and their Jacobians by the log focal length and the distortion."""
    squares = np.sum(points**2, axis=1, keepdims=True)
    rays = np.hstack([points * (1 + distortion * squares), np.full_like(squares, focal)])
    lengths = np.linalg.norm(rays, axis=1, keepdims=True)
    rays /= lengths
    jacobians = np.zeros((len(points), 3, 2))
    jacobians[:, 2, 0], jacobians[:, :2, 1] = focal, points * squares
    jacobians -= rays[:, :, None] * (rays[:, None] @ jacobians)
    return rays, jacobians / lengths[:, :, None]
