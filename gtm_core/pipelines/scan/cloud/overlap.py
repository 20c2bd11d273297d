"""How well two surfaces overlap at a pose.

Any two streets share their ground, and one wall is easily lined up. The third direction tells, so
each measure is that of the direction in which it is worst.
"""

from dataclasses import dataclass

import numpy as np

from gtm_core.geometry import Array, apply
from gtm_core.pipelines.scan.cloud.surface import NORMAL, Surface
from gtm_core.pipelines.scan.voxels import at_most

_INLIER_DISTANCE_VOXELS = 0.25
_CONFLICT_DISTANCE_VOXELS = 0.5
_CONFLICT_RADIUS_VOXELS = 3.0  # a point farther from the target lies where that has not looked
_MIN_NORMAL_COSINE = 0.85
_PRIOR_CONFLICTS = 3  # in every direction, so that a few inliers prove nothing


@dataclass(frozen=True)
class _Normals:
    """Of a sample of the source, moved onto the target."""

    all: Array
    inliers: Array  # of the points that lie on the target's surface
    conflicts: Array  # of those that hover in front of it or behind it


def agreement(source: Surface, target: Surface, pose: Array, min_share: float = 0.0) -> float:
    """The share of the source's surface that lies on the target's.

    Directions that less than `min_share` of the surface faces are passed over.
    """
    normals = _classify(source, target, pose)
    return _worst_share(normals.inliers, normals.all.T @ normals.all + np.eye(3), min_share)


def consistency(source: Surface, target: Surface, pose: Array) -> float:
    """The same share, but of only the surface that both clouds show, however little that is."""
    normals = _classify(source, target, pose, 3000, _CONFLICT_RADIUS_VOXELS)
    shared = np.vstack([normals.inliers, normals.conflicts])
    return _worst_share(normals.inliers, shared.T @ shared + _PRIOR_CONFLICTS * np.eye(3))


def dominant_normal(source: Surface, target: Surface, pose: Array) -> Array:
    """The direction, in the target, that most of the agreeing surface faces."""
    inliers = _classify(source, target, pose).inliers
    return np.linalg.eigh(inliers.T @ inliers)[1][:, -1]


def _classify(
    source: Surface, target: Surface, pose: Array, count: int = 1800, radius_voxels: float = 1.0
) -> _Normals:
    chosen, voxel = at_most(np.arange(len(source.points)), count), source.voxel
    moved = apply(pose, source.points[chosen])
    normals = source.planes(chosen)[:, NORMAL] @ pose[:3, :3].T
    nearest = target.nearest(moved, radius_voxels * voxel)
    paired = np.flatnonzero(nearest >= 0)
    ours, theirs = normals[paired], target.planes(nearest[paired])[:, NORMAL]
    offsets = (moved[paired] - target.points[nearest[paired]]) / voxel
    heights = np.abs(np.einsum("ij,ij->i", offsets, theirs))
    over = np.einsum("ij,ij->i", offsets, offsets) - heights**2 < 1  # not past its edge
    parallel = np.abs(np.einsum("ij,ij->i", ours, theirs)) > _MIN_NORMAL_COSINE
    inliers = ours[over & parallel & (heights < _INLIER_DISTANCE_VOXELS)]
    return _Normals(normals, inliers, ours[over & (heights > _CONFLICT_DISTANCE_VOXELS)])


def _worst_share(normals: Array, scatter: Array, min_share: float = 0.0) -> float:
    """The smallest generalised eigenvalue of the normals' scatter matrix against the whole one."""
    values, vectors = np.linalg.eigh(scatter)
    whitened = normals @ (vectors / np.sqrt(values))[:, values >= min_share * values.sum()]
    return max(float(np.linalg.eigvalsh(whitened.T @ whitened)[0]), 0.0)
