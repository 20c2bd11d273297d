"""How well two surfaces bear out a pose.

Any two streets share their ground, and one wall is easily lined up. The third direction tells, so
each measure is that of the direction in which it is worst.
"""

from dataclasses import dataclass

import numpy as np

from gtm_core.geometry import Array, apply
from gtm_core.pipelines.lidar.surface import NORMAL, Surface
from gtm_core.pipelines.lidar.voxels import at_most

_ON, _OFF, _NEAR = 0.25, 0.5, 3.0  # voxels from a plane
_ALIKE = 0.85  # the cosine between normals
_DOUBTED = 3  # points that are taken to be off in every direction, so that a few prove nothing


@dataclass(frozen=True)
class _Patches:
    """A sample of the source, placed on the target."""

    normals: Array
    on: Array  # the normals of those that lie on the target's surface
    off: Array  # and of those that hover in front of it or behind it

    @classmethod
    def placed(
        cls, source: Surface, target: Surface, pose: Array, count: int, reach: float
    ) -> "_Patches":
        chosen, voxel = at_most(np.arange(len(source.points)), count), source.voxel
        moved = apply(pose, source.points[chosen])
        normals = source.planes(chosen)[:, NORMAL] @ pose[:3, :3].T
        nearest = target.nearest(moved, reach * voxel)
        paired = np.flatnonzero(nearest >= 0)
        ours, theirs = normals[paired], target.planes(nearest[paired])[:, NORMAL]
        offsets = (moved[paired] - target.points[nearest[paired]]) / voxel
        heights = np.abs(np.einsum("ij,ij->i", offsets, theirs))
        over = np.einsum("ij,ij->i", offsets, offsets) - heights**2 < 1  # not past its edge
        alike = np.abs(np.einsum("ij,ij->i", ours, theirs)) > _ALIKE
        return cls(normals, ours[over & alike & (heights < _ON)], ours[over & (heights > _OFF)])


def agreement(source: Surface, target: Surface, pose: Array, faced: float = 0.0) -> float:
    """The share of the source's surface that lies on the target's.

    Directions that under the share `faced` of the surface faces are passed over.
    """
    patches = _Patches.placed(source, target, pose, 1800, 1.0)
    return _worst_share(patches.on, patches.normals.T @ patches.normals + np.eye(3), faced)


def consistency(source: Surface, target: Surface, pose: Array) -> float:
    """The same share, but of only the surface that both clouds show, however little that is."""
    patches = _Patches.placed(source, target, pose, 3000, _NEAR)
    shared = np.vstack([patches.on, patches.off])
    return _worst_share(patches.on, shared.T @ shared + _DOUBTED * np.eye(3))


def shared_normal(source: Surface, target: Surface, pose: Array) -> Array:
    """The direction, in the target, that most of the agreeing surface faces."""
    on = _Patches.placed(source, target, pose, 1800, 1.0).on
    return np.linalg.eigh(on.T @ on)[1][:, -1]


def _worst_share(normals: Array, whole: Array, faced: float = 0.0) -> float:
    amounts, directions = np.linalg.eigh(whole)
    whitened = normals @ (directions / np.sqrt(amounts))[:, amounts >= faced * amounts.sum()]
    return max(float(np.linalg.eigvalsh(whitened.T @ whitened)[0]), 0.0)
