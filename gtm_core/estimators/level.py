"""Searches yaw and translation together on all matches, and proves the place unique."""

from dataclasses import replace

import numpy as np

from gtm_core.estimators.alignment import squared_errors
from gtm_core.estimators.candidate import Candidate
from gtm_core.estimators.level_problem import level_problem, separable
from gtm_core.geometry import Array, apply, inverse, planar_transform, rotation_angle, transform
from gtm_core.search.engine import Certificate, Limits, search
from gtm_core.search.methods import Method
from gtm_core.search.rivals import best_rival

# A pose's gain is how far its loss lies below the largest. These are shares of the winner's.
MARGIN = 0.25  # that every other place must lack
_SOUGHT, _TOLERANCE = 0.5, 0.05  # from which a rival is worth a look
_SAME_YAW, _SAME_SHIFT = 0.25, 3.0  # radians, and thresholds along each axis


def level_candidates(
    source: Array, target: Array, threshold: float, method: Method, limits: Limits
) -> list[Candidate]:
    """The best pose, then the best at another place if that comes near it."""
    every, origins = np.arange(len(source)), [np.median(each, axis=0) for each in (source, target)]
    problem = level_problem(source - origins[0], target - origins[1], threshold)
    point, first = search(separable(problem) if method == "direct" else problem, threshold, limits)
    winner = _as_pose(point, *origins)
    rival, margin, second = _challenged(winner, source, target, threshold, limits.after(first))
    both = replace(first, nodes=first.nodes + second.nodes, seconds=first.seconds + second.seconds)
    best, *others = (
        Candidate.grown(pose, (source, target), threshold, both, every)
        for pose in (winner, rival)
        if pose is not None
    )
    stayed = rotation_angle(winner[:3, :3].T @ best.pose[:3, :3]) < _SAME_YAW  # or z is not up
    return [replace(best, margin=margin * stayed), *others]


def _challenged(
    winner: Array, source: Array, target: Array, threshold: float, limits: Limits
) -> tuple[Array | None, float, Certificate]:
    """Poses are measured from the winner, and turn about the middle of its inliers."""
    gains = np.maximum(threshold - np.sqrt(squared_errors(winner, source, target)), 0)
    moved, gain = apply(winner, source), max(float(gains.sum()), threshold)
    middle = gains @ moved / gains.sum() if gains.any() else moved[0]
    largest = len(source) * threshold
    reach = np.array([_SAME_YAW, *[_SAME_SHIFT * threshold] * 3])
    point, certificate = best_rival(
        level_problem(moved - middle, target - middle, threshold),
        threshold,
        replace(limits, tolerance=_TOLERANCE * gain / threshold),
        np.column_stack([-reach, reach]),
        largest - _SOUGHT * gain,
    )
    margin = max(float(gains.sum()) - (largest - certificate.lower_bound), 0.0) / gain
    return None if point is None else _as_pose(point, middle, middle) @ winner, margin, certificate


def _as_pose(point: Array, source_origin: Array, target_origin: Array) -> Array:
    turn = planar_transform(0, 0, point[0])
    return (
        transform(None, target_origin + point[1:]) @ turn @ inverse(transform(None, source_origin))
    )
