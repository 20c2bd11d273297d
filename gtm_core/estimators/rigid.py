"""The rigid transform between matched 3-D points, with no initial guess."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.errors import InputError
from gtm_core.estimators.alignment import gnc_pose, squared_errors
from gtm_core.estimators.candidate import Candidate
from gtm_core.estimators.gravity_aligned import MARGIN, gravity_aligned_candidates
from gtm_core.estimators.length_consistency import consistent_core, consistent_matches
from gtm_core.estimators.matches import usable_matches
from gtm_core.estimators.reliability import is_well_constrained
from gtm_core.estimators.rigid_problem import Residual, rigid_problem, rigid_residuals, rigid_terms
from gtm_core.geometry import Array, apply
from gtm_core.search.engine import (
    TIME_LIMIT_S,
    TOLERANCE,
    Certificate,
    Limits,
    check_options,
    search,
)
from gtm_core.search.methods import Method

_SEARCHED_MATCHES = 300  # after pruning
_MAX_ROTATION_MATCHES = 1000  # of a translation's inliers, which go on to fix the rotation
_MAX_OPTIMA = 5
_MAX_LATER_NODES = 20_000  # the optima after the first need no proof
_MIN_SCORE_RATIO = 1.5  # of a reliable pose to the second best


@dataclass(frozen=True)
class RigidTransform:
    """`x_target = rotation @ x_source + translation`."""

    rotation: Array
    translation: Array
    inliers: Array
    certificate: Certificate
    reliable: bool  # the inliers fix the pose all over the scene, and beat chance and other poses
    searched: Array  # the mask of the matches that the certificate covers


def estimate_rigid_transform(
    source: ArrayLike,
    target: ArrayLike,
    *,
    threshold: float,
    residual: Residual = "normalised",
    prune: bool = True,
    method: Method = "certified",
    time_limit: float | None = TIME_LIMIT_S,
    tolerance: float = TOLERANCE,
    level: bool = False,
) -> RigidTransform:
    """The transform between N x 3 matched points; `threshold` is in their unit.

    `prune` searches only the 300 or so matches that agree best on their mutual distances.
    `residual="printed"` is the paper's, which is truncated at the threshold's square.
    `level` says that z is up in both sets. All matches are then searched, by their whole distance.
    """
    check_options(threshold, method)
    if residual not in ("normalised", "printed"):
        raise InputError(f"residual must be 'normalised' or 'printed', not {residual!r}")
    if level and residual == "printed":
        raise InputError("residual='printed' is for the translation search; leave it out, or level")
    table, usable = usable_matches(source, target, width=3, min_count=3)
    first, second = table[:3].T, table[3:].T
    limits = Limits(time_limit, tolerance)
    best, *others = (
        gravity_aligned_candidates(first, second, threshold, method, limits)
        if level
        else rigid_candidates(first, second, threshold, method, limits, residual, prune)
    )
    return RigidTransform(
        best.pose[:3, :3],
        best.pose[:3, 3],
        usable.expand(best.inliers),
        best.certificate,
        _is_reliable(best, others, first, second, threshold)
        and (not level or best.margin >= MARGIN),
        usable.mask_of(best.searched),
    )


def rigid_candidates(
    source: Array,
    target: Array,
    threshold: float,
    method: Method,
    limits: Limits,
    residual: Residual = "normalised",
    prune: bool = True,
) -> list[Candidate]:
    """Distinct poses, best first. Translation alone is a weak test, so each is judged in 6-DoF."""
    pool = np.arange(len(source))
    if prune and len(source) > _SEARCHED_MATCHES:
        consistent = consistent_matches(source, target, threshold, _SEARCHED_MATCHES)
        pool = consistent if len(consistent) >= 3 else pool[:_SEARCHED_MATCHES]
    candidates: list[Candidate] = []
    found = _successive_optima(source, target, pool, threshold, method, limits, residual)
    for candidate in sorted(found, key=lambda each: -each.score):
        shared = (np.count_nonzero(candidate.inliers & each.inliers) for each in candidates)
        if all(2 * count < np.count_nonzero(candidate.inliers) for count in shared):
            candidates.append(candidate)
    return candidates


def _successive_optima(
    source: Array,
    target: Array,
    pool: Array,
    threshold: float,
    method: Method,
    limits: Limits,
    residual: Residual,
) -> Iterator[Candidate]:
    """Searches repeatedly, each time without the inliers of the optima so far."""
    # Ranges from the matches' centre constrain the translation best, and lose no precision.
    centres = [
        np.median(each[pool], axis=0) * (residual == "normalised") for each in (source, target)
    ]
    terms = rigid_terms(source - centres[0], target - centres[1], threshold, residual)
    truncation = threshold if residual == "normalised" else threshold**2
    for _ in range(_MAX_OPTIMA):
        translation, certificate = search(rigid_problem(terms[:, pool], method), truncation, limits)
        errors = np.abs(rigid_residuals(terms[:, pool], translation))
        count = np.clip(np.count_nonzero(errors < truncation), 3, _MAX_ROTATION_MATCHES)
        inliers = pool[np.argsort(errors)[:count]]
        core = inliers[consistent_core(source[inliers], target[inliers], threshold)]
        core = core if len(core) >= 3 else inliers
        pose = gnc_pose(source[core], target[core], threshold)
        candidate = Candidate.grown(pose, (source, target), threshold, certificate, pool)
        yield candidate

        pool = np.setdiff1d(pool[candidate.distances[pool] >= 2], core)
        limits = replace(limits.after(certificate), nodes=min(limits.nodes, _MAX_LATER_NODES))
        if len(pool) < 5 or limits.seconds == 0:
            return


def _is_reliable(
    best: Candidate, others: list[Candidate], source: Array, target: Array, threshold: float
) -> bool:
    cells = np.unique(np.floor(apply(best.pose, source[best.inliers]) / threshold), axis=0)
    if len(cells) < 6 or np.sqrt(np.linalg.eigvalsh(np.cov(cells.T))[1]) < 1:
        return False
    mismatched = np.roll(target, len(target) // 3, axis=0)
    chance = np.count_nonzero(squared_errors(best.pose, source, mismatched) < threshold**2) + 0.5
    second_score = max((each.score for each in others), default=0.0)
    errors = best.distances * threshold
    return bool(
        np.count_nonzero(best.inliers) > chance + 7 * math.sqrt(chance)
        and best.score > _MIN_SCORE_RATIO * second_score
        and is_well_constrained(_jacobian(source, best.inliers), errors, threshold)
    )


def _jacobian(points: Array, inliers: Array) -> Array:
    """Of each point, by a translation and a small rotation about the inliers' centroid."""
    offsets = points - points[inliers].mean(axis=0)
    by_rotation = np.cross(offsets[:, None], np.eye(3))
    return np.concatenate([np.broadcast_to(np.eye(3), by_rotation.shape), by_rotation], axis=2)
