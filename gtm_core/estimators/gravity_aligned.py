"""Gravity-aligned registration: searches yaw and translation, and proves the optimum unique."""

from dataclasses import replace

import numpy as np

from gtm_core.estimators.alignment import squared_errors
from gtm_core.estimators.candidate import Candidate
from gtm_core.estimators.gravity_aligned_problem import gravity_aligned_problem, separable
from gtm_core.geometry import Array, apply, inverse, planar_transform, rotation_angle, transform
from gtm_core.search.engine import Certificate, Limits, search
from gtm_core.search.methods import Method
from gtm_core.search.second_best import search_second_best

# A pose's score is how far its loss lies below the maximum. These are shares of the best score.
MARGIN = 0.25  # by which a unique pose leads every distinct one
_MIN_SECOND_BEST_SCORE = 0.5  # a second best that scores less is not looked for
_SCORE_TOLERANCE = 0.05

# Poses within these of the best count as the same.
_SAME_YAW_RAD = 0.25
_SAME_TRANSLATION_THRESHOLDS = 3.0  # along each axis


def gravity_aligned_candidates(
    source: Array, target: Array, threshold: float, method: Method, limits: Limits
) -> list[Candidate]:
    """The best pose, then the second best if its score comes close."""
    all_matches = np.arange(len(source))
    origins = [np.median(each, axis=0) for each in (source, target)]
    problem = gravity_aligned_problem(source - origins[0], target - origins[1], threshold)
    point, first = search(separable(problem) if method == "direct" else problem, threshold, limits)
    optimum = _as_pose(point, *origins)
    remaining = limits.after(first)
    second_best, margin, second = _prove_margin(optimum, source, target, threshold, remaining)
    both = replace(first, nodes=first.nodes + second.nodes, seconds=first.seconds + second.seconds)
    best, *others = (
        Candidate.grown(pose, (source, target), threshold, both, all_matches)
        for pose in (optimum, second_best)
        if pose is not None
    )
    # If the 6-DoF refit rotates far away, z was not up, and the proof does not apply.
    stayed = rotation_angle(optimum[:3, :3].T @ best.pose[:3, :3]) < _SAME_YAW_RAD
    return [replace(best, margin=margin * stayed), *others]


def _prove_margin(
    optimum: Array, source: Array, target: Array, threshold: float, limits: Limits
) -> tuple[Array | None, float, Certificate]:
    """The second best pose if any, the proven margin over it, and that search's certificate.

    The variables are relative to the optimum, and the yaw is about the centroid of its inliers.
    """
    scores = np.maximum(threshold - np.sqrt(squared_errors(optimum, source, target)), 0)
    moved, score = apply(optimum, source), max(float(scores.sum()), threshold)
    centroid = scores @ moved / scores.sum() if scores.any() else moved[0]
    max_loss = len(source) * threshold
    window = np.array([_SAME_YAW_RAD, *[_SAME_TRANSLATION_THRESHOLDS * threshold] * 3])
    point, certificate = search_second_best(
        gravity_aligned_problem(moved - centroid, target - centroid, threshold),
        threshold,
        replace(limits, tolerance=_SCORE_TOLERANCE * score / threshold),
        np.column_stack([-window, window]),
        max_loss - _MIN_SECOND_BEST_SCORE * score,
    )
    margin = max(float(scores.sum()) - (max_loss - certificate.lower_bound), 0.0) / score
    second_best = None if point is None else _as_pose(point, centroid, centroid) @ optimum
    return second_best, margin, certificate


def _as_pose(point: Array, source_origin: Array, target_origin: Array) -> Array:
    rotation = planar_transform(0, 0, point[0])
    centring = inverse(transform(None, source_origin))
    return transform(None, target_origin + point[1:]) @ rotation @ centring
