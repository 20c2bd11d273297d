"""Robust point-to-plane ICP, which detects degenerate directions."""

import numpy as np

from gtm_core.geometry import Array, adjoint, apply, exp, inverse, log, skew, transform
from gtm_core.pipelines.scan.cloud.surface import VARIANCE, Surface
from gtm_core.pipelines.scan.losses import geman_mcclure_weights
from gtm_core.pipelines.scan.match import Match
from gtm_core.pipelines.scan.prior import PosePrior, is_one_object, prior_terms
from gtm_core.runtime.jit import jit

_NOISE_STD_VOXELS = 0.03
_INLIER_DISTANCE_VOXELS = 0.35
_STD_INFLATION = 1.3  # the errors of neighbouring points are correlated
_WARP_STD_INFLATION = 30.0  # thousands of points are worth about ten independent ones
_MIN_PAIRS = 30
# A direction is constrained if enough points have a normal this close to their motion along it.
_MIN_CONSTRAINING_COSINE = 0.65
_MIN_CONSTRAINING_SHARE = 0.011
_MIN_CONSTRAINING_POINTS = 14
_MAX_WEAK_DIRECTIONS = 3  # the least constrained are checked; the ground gives the other three
_FIXED_TILT_WEIGHT = 1e4  # times the weight of all points
_NORMAL, _LEVER, _RESIDUAL, _VARIANCE = slice(0, 3), slice(3, 6), 6, 7  # rows of the pairs


def align(
    points: Array,
    target: Surface,
    pose: Array,
    radius: float,
    max_iterations: int = 15,
    fix_tilt: bool = False,
    prior: PosePrior | None = None,
    may_be_warped: bool = False,
) -> Match:
    """Refines `T_target_source`, which may be `radius` off, in the cloud's unit.

    With `fix_tilt` it rotates only about the target's z. A prior that has wheels is a factor, and
    gives the directions that the surfaces do not. Clouds from different viewpoints `may_be_warped`
    against each other by errors of calibration and motion, which do not average out.
    """
    voxel, centre = target.voxel, points.mean(axis=0)
    levers, width, noise = points - centre, radius, _NOISE_STD_VOXELS * voxel
    scatter = levers.T @ levers / len(points) + voxel**2 * np.eye(3)
    extent = float(np.sqrt(np.trace(scatter)))
    # Rotations are about the centre, and count by how far they move the points on average.
    to_rotation = np.linalg.inv(np.linalg.cholesky(extent**2 * np.eye(3) - scatter)).T
    to_source = adjoint(transform(None, centre))
    to_source[:, 3:] = to_source[:, 3:] @ to_rotation
    wheels = prior if prior and prior.has_wheels else None
    for _ in range(max_iterations):
        moved = apply(pose, points)
        nearest = target.nearest(moved, max(2 * width, 1.2 * voxel))
        ours = np.flatnonzero(nearest >= 0)
        theirs = nearest[ours]
        pairs = _gather_pairs(levers, moved, ours, target.points, theirs, target.planes(theirs))
        if pairs.shape[1] < _MIN_PAIRS:
            return Match(pose, to_source @ to_source.T * extent**2)

        residuals, jacobian = pairs[_RESIDUAL], _jacobian(pairs, pose[:3, :3], to_rotation)
        weights = geman_mcclure_weights(residuals, noise**2 + pairs[_VARIANCE], width)
        close = np.abs(residuals) < width + _INLIER_DISTANCE_VOXELS * voxel
        basis, degenerate = _split_directions(jacobian, close, pairs[_LEVER], to_rotation)
        if wheels:
            basis, weak = _split_weak(basis, jacobian * close, pairs[_LEVER], to_rotation)
        weighted = jacobian * weights
        information = basis.T @ (weighted @ jacobian.T) @ basis + np.eye(basis.shape[1]) / extent**2
        if fix_tilt:
            tilts = pose[:2, :3] @ to_rotation @ basis[3:] * extent
            information += _FIXED_TILT_WEIGHT * weights.sum() * tilts.T @ tilts
        covariance = np.linalg.inv(information)
        gradient = basis @ basis.T @ (weighted @ residuals)
        if wheels:
            to_step = np.linalg.inv(to_source)
            error = to_step @ log(inverse(wheels.pose) @ pose)
            extra, pull = prior_terms(error, to_step @ wheels.covariance @ to_step.T)
            step = -np.linalg.solve(basis @ information @ basis.T + extra, gradient + pull[:, 0])
        else:
            step = -basis @ covariance @ basis.T @ gradient

        pose, size = pose @ exp(to_source @ step), float(np.linalg.norm(step))
        if size < 0.1 * noise and width == 2 * noise:
            break
        width = max(2 * noise, min(width, max(0.35 * width, 1.5 * size)))

    reduced_chi_square = max(float(weights @ residuals**2) / len(residuals), 1e-3)
    covariance = basis @ covariance @ basis.T * reduced_chi_square * _STD_INFLATION**2
    if may_be_warped:  # in any direction, and not only in those that the fit leaves weak
        mean = basis @ basis.T * np.trace(covariance) / max(basis.shape[1], 1)
        covariance = _WARP_STD_INFLATION**2 * (covariance + mean) / 2
    if not wheels:
        checked = basis if prior else basis[:, :0]
        weak = _split_weak(checked, jacobian * close, pairs[_LEVER], to_rotation)[1]
    free = np.hstack([degenerate, weak])
    covariance = to_source @ (covariance + free @ free.T * extent**2) @ to_source.T
    fitness = np.count_nonzero(np.abs(residuals) < _INLIER_DISTANCE_VOXELS * voxel) / len(points)
    overlap = float(np.mean(nearest >= 0))
    return Match(pose, covariance, overlap, fitness, degenerate.shape[1], weak.shape[1])


@jit
def _gather_pairs(
    levers: Array, moved: Array, ours: Array, targets: Array, theirs: Array, planes: Array
) -> Array:
    """A column for each pair whose target has a plane."""
    count = 0
    for k in range(len(ours)):
        count += planes[k, VARIANCE] >= 0
    pairs, column = np.zeros((8, count)), 0
    for k in range(len(ours)):
        if planes[k, VARIANCE] >= 0:
            for axis in range(3):
                offset = moved[ours[k], axis] - targets[theirs[k], axis]
                pairs[_RESIDUAL, column] += offset * planes[k, axis]
                pairs[axis, column] = planes[k, axis]
                pairs[3 + axis, column] = levers[ours[k], axis]
            pairs[_VARIANCE, column], column = planes[k, VARIANCE], column + 1
    return pairs


def _jacobian(pairs: Array, rotation: Array, to_rotation: Array) -> Array:
    (x, y, z), (nx, ny, nz) = pairs[_LEVER], (normals := rotation.T @ pairs[_NORMAL])
    return np.vstack([normals, to_rotation.T @ (y * nz - z * ny, z * nx - x * nz, x * ny - y * nx)])


def _split_directions(
    jacobian: Array, close: Array, levers: Array, to_rotation: Array
) -> tuple[Array, Array]:
    """Bases of the directions that the close pairs constrain, and of the degenerate ones.

    Noisy normals give a corridor some information along its length, so eigenvalues are no test.
    Only points that really face the way they would move count.
    """
    jacobian, count = jacobian * close, int(close.sum())
    _, vectors = np.linalg.eigh(jacobian @ jacobian.T)
    along_normals = np.abs(vectors.T @ jacobian)
    facing = np.array([np.count_nonzero(each) for each in along_normals > _MIN_CONSTRAINING_COSINE])
    constrained = facing > 0.05 * count + _MIN_PAIRS  # beyond doubt, without the exact test
    for k in np.flatnonzero(~constrained):
        points = np.count_nonzero(_constraining(vectors[:, k], jacobian, levers, to_rotation))
        constrained[k] = points >= max(_MIN_CONSTRAINING_POINTS, _MIN_CONSTRAINING_SHARE * count)
    return vectors[:, constrained], vectors[:, ~constrained]


def _split_weak(
    basis: Array, jacobian: Array, levers: Array, to_rotation: Array
) -> tuple[Array, Array]:
    """The directions that several things constrain, and those that only one object does."""
    weak = np.zeros(basis.shape[1], bool)
    for k, direction in enumerate(basis.T[:_MAX_WEAK_DIRECTIONS]):
        from_above = levers[:2].T[_constraining(direction, jacobian, levers, to_rotation)]
        weak[k] = is_one_object(np.ascontiguousarray(from_above), _MIN_CONSTRAINING_POINTS)
    return basis[:, ~weak], basis[:, weak]


def _constraining(direction: Array, jacobian: Array, levers: Array, to_rotation: Array) -> Array:
    """A mask of the points that face the way that this direction moves them."""
    motions = direction[:3, None] + skew(to_rotation @ direction[3:]) @ levers
    lengths = np.maximum(np.linalg.norm(motions, axis=0), 0.1)
    return np.abs(direction @ jacobian) > _MIN_CONSTRAINING_COSINE * lengths
