"""A planar pose graph. Poses are rows of x, y and yaw."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from gtm_core.geometry import Array

HUBER_SIGMAS = 3.0
_ANCHOR_INFORMATION = 1e9  # which holds the first pose
_MAX_ITERATIONS = 30
_CORRELATION_LENGTH_M = 50.0  # beyond which the odometry's biases outgrow its noise


@dataclass(frozen=True, eq=False)
class Constraint:
    first: int
    second: int
    pose: Array  # of the second in the first
    covariance: Array  # of a small motion in the second's frame
    metres: float = 0.0  # that the odometry has measured; zero for a loop closure


@dataclass(frozen=True, eq=False)
class PoseGraph:
    poses: Array
    constraints: tuple[Constraint, ...] = ()

    def extended(self, odometry: Constraint) -> "PoseGraph":
        pose = compose(self.poses[odometry.first], odometry.pose)
        return PoseGraph(np.vstack([self.poses, pose]), (*self.constraints, odometry))

    def with_constraints(self, *added: Constraint) -> "PoseGraph":
        return replace(self, constraints=self.constraints + added)

    def without(self, *removed: Constraint) -> "PoseGraph":
        return replace(self, constraints=tuple(c for c in self.constraints if c not in removed))

    def optimised(self, tolerance: float = 0.01) -> "PoseGraph":
        """By Gauss-Newton with Huber's loss, until no step exceeds the tolerance."""
        poses = self.poses.copy()
        for _ in range(_MAX_ITERATIONS if self.constraints else 0):
            hessian, gradient = self.normal_equations(poses)
            step = factorise(hessian).solve(gradient).reshape(-1, 3)
            poses -= step
            if np.abs(step).max() < tolerance:
                break
        return replace(self, poses=poses)

    def normal_equations(self, poses: Array) -> tuple[Any, Array]:
        """The sparse Hessian and the gradient at these poses."""
        nodes, measured, covariances, _ = self._arrays
        first, second = poses[nodes.T]
        errors = between(measured, between(first, second))
        jacobians = np.zeros((len(nodes), 3, 6))
        jacobians[:, :, 3:] = rotations(-first[:, 2] - measured[:, 2])
        jacobians[:, :, :3] = -jacobians[:, :, 3:] @ _transports((second - first)[:, :2])
        information = np.linalg.inv(covariances)
        sigmas = np.sqrt(np.einsum("ni,nij,nj->n", errors, information, errors))
        information *= (HUBER_SIGMAS / np.maximum(sigmas, HUBER_SIGMAS))[:, None, None]
        weighted = jacobians.transpose(0, 2, 1) @ information

        index, size = (3 * nodes[:, :, None] + np.arange(3)).reshape(-1, 6), poses.size
        places = index.repeat(6, axis=1).ravel(), np.tile(index, 6).ravel()
        hessian = sparse.csc_matrix(((weighted @ jacobians).ravel(), places), (size, size))
        anchor = sparse.diags(_ANCHOR_INFORMATION * (np.arange(size) < 3))
        gradient = np.bincount(index.ravel(), (weighted @ errors[..., None]).ravel(), size)
        return hessian + anchor, gradient

    def correction(self, constraint: Constraint) -> Array:
        """By which the constraint would move its second pose, along the map's axes."""
        wanted = compose(self.poses[constraint.first], constraint.pose)
        return _wrapped(wanted - self.poses[constraint.second])

    def drift(self, node: int) -> tuple[Array, Array]:
        """For each pose, the covariance of this node as seen from it, and the next pose on the way.

        It is summed along the surest path alone (Olson, 2009). So unlike the graph's own marginals,
        it does not shrink with many closures that share one error. It is along the map's axes.
        """
        nodes, _, covariances, metres = self._arrays
        ends, count = self.poses[nodes[:, 1]], len(self.poses)
        carried = _transports(self.poses[node, :2] - ends[:, :2]) @ rotations(ends[:, 2])
        covariances = carried @ covariances @ carried.transpose(0, 2, 1)
        keys, edges = np.unique(np.sort(nodes, axis=1) @ [count, 1], return_index=True)
        weights = covariances[edges, 0, 0] + covariances[edges, 1, 1]
        matrix = sparse.csr_matrix((weights, np.divmod(keys, count)), (count, count))
        towards = dijkstra(matrix, False, node, return_predecessors=True)[1]
        towards[node] = node

        sums, others = np.zeros((count, 10)), np.flatnonzero(np.arange(count) != node)
        used = edges[
            np.searchsorted(keys, np.sort([others, towards[others]], axis=0).T @ [count, 1])
        ]
        sums[others] = np.column_stack([covariances[used].reshape(-1, 9), metres[used]])
        ahead = towards
        while (ahead != node).any():  # each round doubles the stretch that has been summed
            sums, ahead = sums + sums[ahead], ahead[ahead]
        inflated = sums[:, :9] * (1 + sums[:, 9:] / _CORRELATION_LENGTH_M)
        return inflated.reshape(-1, 3, 3), towards

    @functools.cached_property
    def _arrays(self) -> tuple[Array, Array, Array, Array]:
        edges = self.constraints
        return (
            np.array([(each.first, each.second) for each in edges], int).reshape(-1, 2),
            np.reshape([each.pose for each in edges], (-1, 3)),
            np.reshape([each.covariance for each in edges], (-1, 3, 3)),
            np.array([each.metres for each in edges]),
        )


def factorise(hessian: Any) -> Any:
    """SuperLU, in its mode for symmetric positive definite matrices."""
    return splu(hessian.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})


def rotations(yaws: Array) -> Array:
    """3 x 3 matrices that turn x and y, and keep a yaw."""
    result = np.zeros((*np.shape(yaws), 3, 3))
    result[..., 0, 0] = result[..., 1, 1] = np.cos(yaws)
    result[..., 1, 0], result[..., 0, 1], result[..., 2, 2] = np.sin(yaws), -np.sin(yaws), 1
    return result


def compose(first: Array, second: Array) -> Array:
    return first + (rotations(first[..., 2]) @ second[..., None])[..., 0]


def between(first: Array, second: Array) -> Array:
    """The second pose in the first."""
    return _wrapped((rotations(-first[..., 2]) @ (second - first)[..., None])[..., 0])


def _wrapped(poses: Array) -> Array:
    poses[..., 2] = (poses[..., 2] + np.pi) % (2 * np.pi) - np.pi
    return poses


def _transports(offsets: Array) -> Array:
    """What a small motion of one place does to another, at these offsets from it."""
    result = np.tile(np.eye(3), (len(offsets), 1, 1))
    result[:, 0, 2], result[:, 1, 2] = -offsets[:, 1], offsets[:, 0]
    return result
