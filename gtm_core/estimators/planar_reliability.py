"""The tests behind a planar motion's `reliable`."""

import math

import numpy as np

from gtm_core.estimators import epipolar
from gtm_core.estimators.epipolar import TwoViewFit
from gtm_core.estimators.matches import select_columns
from gtm_core.estimators.planar_problem import LEVEL, planar_pose, planar_problem, planar_terms
from gtm_core.estimators.reliability import (
    AMBIGUOUS_SCORE_SHARE,
    msac_score,
    search_outliers,
    trimmed_covariance,
)
from gtm_core.geometry import Array
from gtm_core.runtime.jit import fast_jit, jit
from gtm_core.search.engine import Certificate, Limits

_MIN_INLIERS = 8  # above chance
_SUBSAMPLE_SIZE = 100
_MIN_MOVING_SHARE = 0.3  # of inliers with parallax; a camera that stands in traffic has fewer
_MIN_EXTENT_RAD = 0.2  # a smaller patch fits other motions, which the covariance does not show
_MIN_NOISE_RAD = 2e-4  # a seventh of a pixel at a focal length of 700
_MAX_ROTATION_STD_RAD = math.radians(0.7)
_MAX_HEADING_STD_RAD = math.radians(3)
# Distant points fit any heading, so a second motion is judged on the first one's outliers alone.
_MIN_EXCLUSIVE_SCORE_SHARE = 0.25
_SUBSAMPLED_SCORE = 30  # the matches are subsampled until a second motion needs about this score


def is_reliable(fit: TwoViewFit, points: Array, limits: Limits, first: Certificate) -> bool:
    width = min(fit.kernel_width, epipolar.MAX_KERNEL_WIDTH / 2)
    return _is_well_constrained(
        points, fit.rotation, fit.basis, fit.inliers, fit.parallax, width
    ) and not _is_ambiguous(fit, points, limits, first)


@jit
def _is_well_constrained(
    points: Array, rotation: Array, basis: Array, kept: Array, parallax: Array, width: float
) -> bool:
    """Whether the inliers beat chance, show parallax, cover the image, and fix the motion."""
    count, chance = points.shape[1], _chance_inliers(points, rotation, basis, width)
    rows, within = np.empty((6, count)), np.empty(count, np.bool_)
    epipolar.sampson(points, rotation, basis, rows)
    fitting = inliers = moving = 0
    for i in range(count):
        within[i] = abs(rows[5, i]) < width
        fitting += within[i]
        inliers += within[i] & (parallax[i] > -2 * width)
        moving += within[i] & (parallax[i] > 2 * width)
    if moving <= chance + 7 * math.sqrt(chance) + _MIN_INLIERS:
        return False

    sample = select_columns(points, within, inliers // _SUBSAMPLE_SIZE + 1)
    rotating = epipolar.count_pure_rotation_inliers(sample, rotation, 2 * width)
    translating = min(moving, (1 - rotating / sample.shape[1]) * fitting)
    if translating - chance < _MIN_MOVING_SHARE * (inliers - chance):
        return False
    extent = _interquartile_extent(sample)
    if extent < _MIN_EXTENT_RAD and extent < _interquartile_extent(points) / 3:
        return False

    for i in range(count):
        within[i] &= kept[i]
    return _is_precise(select_columns(rows, within, 1), count - inliers, chance)


@jit
def _chance_inliers(points: Array, rotation: Array, basis: Array, width: float) -> float:
    """The inliers with positive parallax, after pairing each source with another target."""
    mismatched, count = points.copy(), points.shape[1]
    for i in range(count):
        other = i + count // 3 - (count if i + count // 3 >= count else 0)
        mismatched[2, i], mismatched[3, i] = points[2, other], points[3, other]
    rows, inliers = np.empty((6, count)), 0
    epipolar.sampson(mismatched, rotation, basis, rows)
    moved = epipolar.parallax(mismatched, rotation, basis[:, 2].copy())
    for i in range(count):
        inliers += (abs(rows[5, i]) < width) & (moved[0, i] > 2 * width)
    return float(inliers)


@fast_jit
def _interquartile_extent(points: Array) -> float:
    """The diagonal of the box of the source points' interquartile ranges."""
    stride = points.shape[1] // _SUBSAMPLE_SIZE + 1
    values, square = np.empty((points.shape[1] + stride - 1) // stride), 0.0
    for axis in range(2):
        for i in range(len(values)):
            values[i] = points[axis, i * stride]
        low = high = -math.inf
        for value in values:  # counting vectorises, and compiles far sooner than a sort
            rank = 0
            for i in range(len(values)):
                rank += values[i] < value
            low = max(low, value) if rank <= len(values) // 4 else low
            high = max(high, value) if rank <= 3 * len(values) // 4 else high
        square += (high - low) * (high - low)
    return math.sqrt(square)


@fast_jit
def _is_precise(rows: Array, outliers: int, chance: float) -> bool:
    """From the inliers' Sampson errors under their Jacobian."""
    count, squares = rows.shape[1], 0.0
    for i in range(count):
        squares += rows[5, i] * rows[5, i]
    noise = max(math.sqrt(squares / max(count - 5, 1)), _MIN_NOISE_RAD)
    covariance = trimmed_covariance(rows[:5].reshape(5, 1, count), noise, outliers, chance)
    rotation_std = math.sqrt(covariance[0, 0] + covariance[1, 1] + covariance[2, 2])
    heading_std = math.sqrt(covariance[3, 3] + covariance[4, 4])
    return rotation_std < _MAX_ROTATION_STD_RAD and heading_std < _MAX_HEADING_STD_RAD


def _is_ambiguous(fit: TwoViewFit, points: Array, limits: Limits, first: Certificate) -> bool:
    """Whether another motion explains the outliers nearly as well."""
    threshold = min(2 * fit.kernel_width, epipolar.MAX_KERNEL_WIDTH)
    min_score = _MIN_EXCLUSIVE_SCORE_SHARE * msac_score(fit.errors, threshold)
    unexplained, stride = np.abs(fit.errors) > threshold, int(min_score / _SUBSAMPLED_SCORE) + 1
    terms = planar_terms(select_columns(points, unexplained, stride), LEVEL)
    problem = planar_problem(terms, "certified")
    found = search_outliers(problem, threshold, min_score / stride, limits, first)
    if found is None:
        return False
    outliers = select_columns(points, unexplained, 1)
    rotation, basis, *_ = epipolar.refine(outliers, *planar_pose(found[0], found[1], LEVEL))
    epipolar.sampson(points, rotation, basis, rows := np.empty((6, points.shape[1])))
    second_only = msac_score(rows[5, unexplained], threshold)
    first_only = msac_score(fit.errors[np.abs(rows[5]) > threshold], threshold)
    return second_only > max(min_score, AMBIGUOUS_SCORE_SHARE * first_only)
