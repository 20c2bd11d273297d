"""Bundle adjustment of all keyframes, so that their points lie on common short lines.

Points that share a cell and face the same way make one line. The lines are eliminated by the Schur
complement, which is never formed: conjugate gradients keep the work linear in the points, however
often the robot has seen each wall.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from gtm_core.geometry import Array
from gtm_core.pipelines.localization.observation import Observation
from gtm_core.pipelines.mapping.pose_graph import PoseGraph, factorise
from gtm_core.pipelines.scan.grid.icp import normals
from gtm_core.pipelines.scan.voxels import voxel_indices
from gtm_core.runtime.cancellation import check_cancelled

# For each round: the size of the cells, and the width of the robust loss, in metres.
_ROUNDS = (0.8, 0.2), (0.6, 0.12), (0.5, 0.08), (0.4, 0.05), (0.4, 0.04), (0.3, 0.03), (0.3, 0.03)
_DIRECTIONS = 6  # that a line may face
_POINT_STD_M = 0.03
_MAX_RANGE_M = 20.0
_MAX_ITERATIONS = 60
_SHIFT = np.array([0.7549, 0.5698, 0.618])  # of the cells in each round, so that no border lasts


def adjusted(graph: PoseGraph, keyframes: Sequence[Observation]) -> Array:
    """The graph has one pose for each keyframe, and its constraints keep counting."""
    outlines = list(map(_outline, keyframes))
    owners = np.repeat(np.arange(len(outlines)), [each.shape[1] for each in outlines])
    local, poses = np.hstack(outlines), graph.poses.copy()
    for index, (cell, width) in enumerate(_ROUNDS if len(owners) and len(poses) > 1 else ()):
        check_cancelled()
        arms, facing = local * np.exp(1j * poses[:, 2])[owners]
        points = arms + (poses[:, :2] @ [1, 1j])[owners]
        keys = points.real / cell, points.imag / cell, np.angle(facing) / (2 * np.pi) * _DIRECTIONS
        keys = np.column_stack(keys) + index * _SHIFT % 1
        keys[:, 2] %= _DIRECTIONS
        terms = _line_terms(
            points, facing, arms, voxel_indices(keys, 1.0), owners, width, poses.size
        )
        poses -= _solve(*graph.normal_equations(poses), *terms).reshape(-1, 3)
    return poses


def _outline(keyframe: Observation) -> Array:
    """As complex numbers: the points that lie on lines, and their normals towards the scanner."""
    points, facing = (
        keyframe.points[:, :2] @ [1, 1j],
        normals(keyframe.points, keyframe.points) @ [1, 1j],
    )
    beams = points - complex(*keyframe.origin[:2])
    facing *= -np.sign((beams * facing.conj()).real)
    return np.array([points, facing])[:, (facing != 0) & (np.abs(beams) < _MAX_RANGE_M)]


def _line_terms(
    points: Array, facing: Array, arms: Array, lines: Array, owners: Array, width: float, size: int
) -> tuple[Any, Any, Array]:
    """The Hessian without the lines, the factor of their Schur complement, and the gradient."""

    def mean(values: Array) -> Array:
        return (np.bincount(lines, weights * values) / np.bincount(lines, weights))[lines]

    weights = np.ones(len(points))
    normal = mean(facing.real) + 1j * mean(facing.imag)
    normal /= np.abs(normal)
    across, along = (turned := points * normal.conj()).real, turned.imag
    for _ in range(3):
        along = along - mean(along)
        slope = along / np.sqrt(mean(along**2) + _POINT_STD_M**2)
        errors = across - mean(across)
        errors -= slope * mean(slope * errors)
        roots = width**2 / (width**2 + errors**2) / _POINT_STD_M
        fitted, weights = weights, roots**2

    roots, rows = np.sqrt(fitted), np.arange(len(points) + 1)
    derivatives = np.column_stack([normal.real, normal.imag, (normal * arms.conj()).imag])
    jacobian = sparse.csr_matrix(
        (
            (derivatives * roots[:, None]).ravel(),
            (3 * owners[:, None] + np.arange(3)).ravel(),
            3 * rows,
        ),
        (len(points), size),
    )
    offsets = roots / np.sqrt(np.bincount(lines, fitted))[lines]
    basis = sparse.csr_matrix(
        (
            np.column_stack([offsets, offsets * slope]).ravel(),
            (2 * lines[:, None] + np.arange(2)).ravel(),
            2 * rows,
        )
    )
    return jacobian.T @ jacobian, (basis.T @ jacobian).tocsr(), jacobian.T @ (roots * errors)


def _solve(hessian: Any, gradient: Array, blocks: Any, lines: Any, pull: Array) -> Array:
    full = (hessian + blocks).tocsr()
    system = LinearOperator(full.shape, lambda step: full @ step - lines.T @ (lines @ step))
    preconditioner = LinearOperator(full.shape, factorise(hessian + 0.05 * blocks).solve)
    return np.asarray(
        cg(system, gradient + pull, maxiter=_MAX_ITERATIONS, M=preconditioner, atol=0)[0]
    )
