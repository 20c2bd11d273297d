"""Robust point-to-plane ICP that knows which directions the scene leaves open."""

from dataclasses import dataclass

import numpy as np

from gtm_core.geometry import Array, adjoint, apply, exp, skew, transform
from gtm_core.pipelines.lidar.surface import THICKNESS, Surface
from gtm_core.runtime.jit import jit

_NOISE, _ON_SURFACE = 0.03, 0.35  # voxels
_OPTIMISM = 1.3  # neighbouring points err alike, so the fit overrates itself by this factor
_FACING = 0.65  # the cosine between a patch's normal and its motion, for it to hold a direction
_HOLDERS = 0.011  # the share of the points that must do so
_FEW = 30
_NORMAL, _LEVER, _ERROR, _THICKNESS = slice(0, 3), slice(3, 6), 6, 7  # rows of the pairs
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
        partners = nearest[paired]
        pairs = _paired(levers, moved, paired, target.points, partners, target.planes(partners))
        if pairs.shape[1] < _FEW:
            return Alignment(pose, to_source @ to_source.T * radius**2, 0.0, 0.0, 6)
        errors, variances = pairs[_ERROR], (_NOISE * voxel) ** 2 + pairs[_THICKNESS]
        jacobian = _jacobian(pairs, pose[:3, :3], to_turn)
        scales = width**2 + 4 * variances
        weights = (scales / (scales + errors**2)) ** 2 / (variances + 0.25 * width**2)
        close = np.abs(errors) < width + _ON_SURFACE * voxel
        held, free = _directions(jacobian * close, pairs[_LEVER], int(close.sum()), to_turn)
        weighted = jacobian * weights
        information = held.T @ (weighted @ jacobian.T) @ held + np.eye(held.shape[1]) / radius**2
        if not tilt:
            tilts = pose[:2, :3] @ to_turn @ held[3:] * radius
            information += _FIRM * weights.sum() * tilts.T @ tilts
        covariance = np.linalg.inv(information)
        step = -held @ covariance @ held.T @ (weighted @ errors)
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


@jit
def _paired(
    levers: Array, moved: Array, paired: Array, targets: Array, partners: Array, planes: Array
) -> Array:
    """A column for each pair whose target has a plane."""
    count = 0
    for k in range(len(paired)):
        count += planes[k, THICKNESS] >= 0
    pairs, column = np.zeros((8, count)), 0
    for k in range(len(paired)):
        if planes[k, THICKNESS] >= 0:
            for axis in range(3):
                offset = moved[paired[k], axis] - targets[partners[k], axis]
                pairs[_ERROR, column] += offset * planes[k, axis]
                pairs[axis, column], pairs[3 + axis, column] = (
                    planes[k, axis],
                    levers[paired[k], axis],
                )
            pairs[_THICKNESS, column], column = planes[k, THICKNESS], column + 1
    return pairs


def _jacobian(pairs: Array, rotation: Array, to_turn: Array) -> Array:
    (x, y, z), (nx, ny, nz) = pairs[_LEVER], (normals := rotation.T @ pairs[_NORMAL])
    return np.vstack([normals, to_turn.T @ (y * nz - z * ny, z * nx - x * nz, x * ny - y * nx)])


def _directions(jacobian: Array, levers: Array, count: int, to_turn: Array) -> tuple[Array, Array]:
    """Bases of the directions that the surfaces hold, and of the others. `count` columns are set.

    Noisy normals give a corridor some information along its length, so that is no test. Only
    patches that really face the way they would move count.
    """
    _, vectors = np.linalg.eigh(jacobian @ jacobian.T)
    offsets = np.abs(vectors.T @ jacobian)
    held = np.array([np.count_nonzero(each) for each in offsets > _FACING]) > 0.05 * count + _FEW
    for k in np.flatnonzero(~held):
        moves = np.linalg.norm(vectors[:3, [k]] + skew(to_turn @ vectors[3:, k]) @ levers, axis=0)
        holders = np.count_nonzero(offsets[k] > _FACING * np.maximum(moves, 0.1))
        held[k] = holders >= max(14, _HOLDERS * count)
    return vectors[:, held], vectors[:, ~held]
