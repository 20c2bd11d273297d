"""Robust point-to-plane ICP that knows which directions the scene leaves open."""

from dataclasses import dataclass

import numpy as np

from gtm_core.geometry import Array, adjoint, apply, exp, skew, transform
from gtm_core.pipelines.lidar.surface import NORMAL, THICKNESS, Surface

_NOISE, _ON_SURFACE = 0.03, 0.35  # voxels
_OPTIMISM = 1.3  # neighbouring points err alike, so the fit overrates itself by this factor
_FACING = 0.65  # the cosine between a patch's normal and its motion, for it to hold a direction
_HOLDERS = 0.011  # the share of the points that must do so
_FEW = 30
_FIRM = 1e4  # times the weight of all points


@dataclass(frozen=True)
class Alignment:
    pose: Array  # T_target_source
    covariance: Array  # of a small motion in the source's frame, before the pose
    overlap: float  # the share of the source that has a target point close by
    fitting: float  # the share that also lies on that point's plane
    open_directions: int  # that the surfaces do not fix, and that keep their starting value


def align(
    points: Array, target: Surface, pose: Array, reach: float, steps: int = 15, tilt: bool = True
) -> Alignment:
    """Refine `T_target_source`. `reach` is how far off it may be at first, in the cloud's unit.

    Without `tilt` it turns only about the target's z.
    """
    voxel, centre = target.voxel, points.mean(axis=0)
    levers, width = points - centre, reach
    scatter = levers.T @ levers / len(points) + voxel**2 * np.eye(3)
    radius = float(np.sqrt(np.trace(scatter)))
    # Turns are about the centre, and count by how far they move the points on average.
    to_turn = np.linalg.inv(np.linalg.cholesky(radius**2 * np.eye(3) - scatter)).T
    to_source = adjoint(transform(None, centre))
    to_source[:, 3:] = to_source[:, 3:] @ to_turn
    for _ in range(steps):
        moved = apply(pose, points)
        nearest = target.nearest(moved, max(2 * width, 1.2 * voxel))
        paired = np.flatnonzero(nearest >= 0)
        planes = target.planes(nearest[paired])
        paired, planes = paired[planes[:, THICKNESS] >= 0], planes[planes[:, THICKNESS] >= 0]
        if len(paired) < _FEW:
            return Alignment(pose, to_source @ to_source.T * radius**2, 0.0, 0.0, 6)
        errors = np.einsum(
            "ij,ij->i", moved[paired] - target.points[nearest[paired]], planes[:, NORMAL]
        )
        normals = planes[:, NORMAL] @ pose[:3, :3]
        jacobian = np.hstack([normals, np.cross(levers[paired], normals) @ to_turn])
        variances = (_NOISE * voxel) ** 2 + planes[:, THICKNESS]
        scales = width**2 + 4 * variances
        weights = (scales / (scales + errors**2)) ** 2 / (variances + 0.25 * width**2)
        close = np.abs(errors) < width + _ON_SURFACE * voxel
        held, free = _directions(jacobian[close], levers[paired[close]], to_turn)
        reduced = jacobian @ held
        information = reduced.T * weights @ reduced + np.eye(held.shape[1]) / radius**2
        if not tilt:
            tilts = pose[:2, :3] @ to_turn @ held[3:] * radius
            information += _FIRM * weights.sum() * tilts.T @ tilts
        covariance = np.linalg.inv(information)
        step = -held @ covariance @ (reduced.T @ (weights * errors))
        pose = pose @ exp(to_source @ step)
        size, narrowest = float(np.linalg.norm(step)), 2 * _NOISE * voxel
        if size < 0.1 * _NOISE * voxel and width == narrowest:
            break
        width = max(narrowest, min(width, max(0.35 * width, 1.5 * size)))
    spread = max(float(weights @ errors**2) / len(errors), 1e-3)
    covariance = held @ covariance @ held.T * spread * _OPTIMISM**2 + free @ free.T * radius**2
    fitting = np.count_nonzero(np.abs(errors) < _ON_SURFACE * voxel) / len(points)
    overlap = float(np.mean(nearest >= 0))
    return Alignment(pose, to_source @ covariance @ to_source.T, overlap, fitting, free.shape[1])


def _directions(jacobian: Array, levers: Array, to_turn: Array) -> tuple[Array, Array]:
    """Bases of the directions that the surfaces hold, and of the others.

    Noisy normals give a corridor some information along its length, so that is no test. Only
    patches that really face the way they would move count.
    """
    _, vectors = np.linalg.eigh(jacobian.T @ jacobian)
    offsets = np.abs(jacobian @ vectors)
    held = np.count_nonzero(offsets > _FACING, axis=0) > 0.05 * len(jacobian) + _FEW
    for k in np.flatnonzero(~held):
        moves = np.linalg.norm(vectors[:3, k] - levers @ skew(to_turn @ vectors[3:, k]), axis=1)
        holders = np.count_nonzero(offsets[:, k] > _FACING * np.maximum(moves, 0.1))
        held[k] = holders >= max(14, _HOLDERS * len(jacobian))
    return vectors[:, held], vectors[:, ~held]
