"""Refines a searched pose by ICP, on finer clouds."""

import functools
import math
from dataclasses import replace

import numpy as np

from gtm_core.geometry import Array, apply, inverse, log, rotation_from_vector, transform
from gtm_core.pipelines.scan.cloud.icp import align
from gtm_core.pipelines.scan.cloud.pyramid import Pyramid
from gtm_core.pipelines.scan.cloud.surface import Surface
from gtm_core.pipelines.scan.match import Match
from gtm_core.pipelines.scan.voxels import at_most

MAX_ICP_POINTS = 8000
_MAX_ITERATIONS = 25
_MAX_TILT_RAD = math.radians(2)  # what the parameter `level` promises
_MIN_FITNESS_RATIO = 0.85  # of a pose within that tilt, to the fitness of the free one
_align = functools.partial(align, max_iterations=_MAX_ITERATIONS, may_be_warped=True)


def fine_voxel(source: Pyramid, target: Pyramid, voxel: float) -> float:
    return min(voxel, max(voxel / 3, source.spacing, target.spacing))


def refine(
    source: Pyramid, target: Pyramid, voxel: float, pose: Array, gravity_aligned: bool = False
) -> Match:
    fine = fine_voxel(source, target, voxel)
    points = at_most(source.at(fine).surface.points, MAX_ICP_POINTS)
    match = _align(points, surface := target.at(fine).surface, pose, fine)
    if match.degenerate_directions:  # a sparse scan's walls may be planes only at the larger voxel
        coarse = _align(points, target.at(voxel).surface, pose, fine)
        if coarse.degenerate_directions < match.degenerate_directions:
            match, surface = coarse, target.at(voxel).surface
    return _limit_tilt(match, points, surface) if gravity_aligned else match


def _limit_tilt(match: Match, points: Array, target: Surface) -> Match:
    """A small, warped overlap tilts the fit. More tilt than promised must fit clearly better."""
    up = match.pose[:3, 2]
    axis, excess = np.cross(up, (0, 0, 1)), math.acos(np.clip(up[2], -1, 1)) - _MAX_TILT_RAD
    moved = apply(match.pose, points)
    shared = moved[target.nearest(moved, target.voxel) >= 0]
    if excess <= 0 or not len(shared) or not axis.any():
        return match
    pivot = transform(None, shared.mean(axis=0))
    correction = transform(rotation_from_vector(axis / np.linalg.norm(axis) * excess))
    guess = pivot @ correction @ inverse(pivot) @ match.pose
    limited = _align(points, target, guess, target.voxel, fix_tilt=True)
    if limited.fitness < _MIN_FITNESS_RATIO * match.fitness:
        return match
    change = log(inverse(match.pose) @ limited.pose)
    return replace(match, pose=limited.pose, covariance=match.covariance + np.outer(change, change))
