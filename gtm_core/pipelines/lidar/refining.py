"""Finishes a searched pose by ICP, on finer clouds."""

import math
from dataclasses import replace

import numpy as np

from gtm_core.geometry import Array, apply, inverse, log, rotation_from_vector, transform
from gtm_core.pipelines.lidar.cloud import Pyramid
from gtm_core.pipelines.lidar.icp import Alignment, align
from gtm_core.pipelines.lidar.surface import Surface
from gtm_core.pipelines.lidar.voxels import at_most

ICP_POINTS, _STEPS = 8000, 25
_PROMISED_TILT, _AS_WELL = math.radians(2), 0.85


def fine_voxel(source: Pyramid, target: Pyramid, voxel: float) -> float:
    return min(voxel, max(voxel / 3, source.spacing, target.spacing))


def refined(
    source: Pyramid, target: Pyramid, voxel: float, pose: Array, level: bool = False
) -> Alignment:
    fine = fine_voxel(source, target, voxel)
    points, surface = at_most(source.at(fine).surface.points, ICP_POINTS), target.at(fine).surface
    aligned = align(points, surface, pose, fine, _STEPS)
    if aligned.open_directions:  # a sparse scan's walls may be planes only at the larger voxel
        coarse = align(points, target.at(voxel).surface, pose, fine, _STEPS)
        if coarse.open_directions < aligned.open_directions:
            aligned, surface = coarse, target.at(voxel).surface
    return _kept_level(aligned, points, surface) if level else aligned


def _kept_level(aligned: Alignment, points: Array, target: Surface) -> Alignment:
    """A small, warped overlap tilts the fit. More tilt than promised must fit clearly better."""
    up = aligned.pose[:3, 2]
    axis, excess = np.cross(up, (0, 0, 1)), math.acos(np.clip(up[2], -1, 1)) - _PROMISED_TILT
    moved = apply(aligned.pose, points)
    shared = moved[target.nearest(moved, target.voxel) >= 0]
    if excess <= 0 or not len(shared) or not axis.any():
        return aligned
    about = transform(None, shared.mean(axis=0))
    back = transform(rotation_from_vector(axis / np.linalg.norm(axis) * excess))
    start = about @ back @ inverse(about) @ aligned.pose
    held = align(points, target, start, target.voxel, _STEPS, tilt=False)
    if held.fitting < _AS_WELL * aligned.fitting:
        return aligned
    change = log(inverse(aligned.pose) @ held.pose)
    return replace(
        aligned, pose=held.pose, covariance=aligned.covariance + np.outer(change, change)
    )
