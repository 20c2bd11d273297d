"""The reprojection and depth factors of the landmarks, with their Schur complement."""

import math
from typing import Any, NamedTuple

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.motion.calibration import DISPARITY, FOCAL, RADIAL, SCALE, SIZE
from gtm_core.runtime.jit import fast_jit, inlined

_DISPARITY, _DISPARITY_TERMS = DISPARITY.start, DISPARITY.stop - DISPARITY.start


@fast_jit
def add_landmark_factors(
    observations: Array,
    order: Array,
    poses: Array,
    calibration: Array,
    per_disparity: float,
    width: float,
    system: Array,
    scale_jacobian: Array,
) -> float:
    """Refines each landmark's inverse depth, adds its factors to the system, and eliminates it.

    The system's columns are the calibration, six for each edge, the landmark, and the residual.
    Only its lower triangle is written. `order` sorts the observations by landmark, then by edge.
    `per_disparity` is the inverse depth of a pixel of disparity. `scale_jacobian` receives the
    Jacobian of the relative change that all inverse depths in the last view share.

    `rho` is the inverse depth in the view at hand, and `d_rho` its derivative by the variable,
    which is the inverse depth in the first view. `a_by_b` is a derivative too. Returns the cost.
    """
    landmark, residual = len(system) - 2, len(system) - 1  # their columns
    columns, values = np.empty(len(system), np.uint64), np.empty(len(system))
    rho_by_z = np.empty(len(poses))  # by each edge's translation along the optical axis
    to_metric, inverse_width_sq = math.exp(-calibration[SCALE]), 1 / (width * width)
    cost, total_weight, first = 0.0, 1e-12, 0
    scale_jacobian[:] = 0
    while first < len(order):
        head, count = observations[order[first]], 1
        while (
            first + count < len(order)
            and observations[order[first + count]].landmark == head.landmark
        ):
            count += 1
        prior_information, z_column = 1 / head.prior_std**2, SIZE + 6 * head.edge + 2

        # Take one Gauss-Newton step on the landmark alone, with the poses fixed.
        rho, d_rho = head.inverse_depth, 1.0
        hessian, gradient = prior_information, prior_information * (rho - head.prior)
        for view in range(count + 1):
            obs, side = observations[order[first + max(view - 1, 0)]], min(view, 1)
            if view:
                point = _project(obs, poses, rho, calibration)
                weight = d_rho / (1 + point.squared_error * inverse_width_sq)
                hessian += weight * d_rho * (point.u_by_rho**2 + point.v_by_rho**2)
                gradient += weight * (
                    point.u_by_rho * point.error_u + point.v_by_rho * point.error_v
                )
                rho, d_rho = point.rho, d_rho * point.rho_by_rho
            if obs.measured_inverse_std[side]:
                error = _depth_error(obs, side, rho * to_metric, calibration, per_disparity)
                by_rho = d_rho * to_metric * obs.measured_inverse_std[side]
                weight = by_rho / (1 + error * error * inverse_width_sq)
                hessian, gradient = hessian + weight * by_rho, gradient + weight * error
        rho, d_rho = max(head.inverse_depth - gradient / hessian, 0.0), 1.0

        # Linearise its prior, its reprojections and its depth measurements.
        system[landmark, landmark] = prior_information
        system[residual, landmark] = prior_information * (rho - head.prior)
        cost += prior_information * (rho - head.prior) ** 2
        for view in range(count + 1):
            obs, side = observations[order[first + max(view - 1, 0)]], min(view, 1)
            if view:
                point = _project(obs, poses, rho, calibration)
                weight = 1 / (1 + point.squared_error * inverse_width_sq)
                obs.inverse_depth, obs.end_inverse_depth = rho, point.rho
                obs.error = math.sqrt(point.squared_error)
                u, v, rho = point.u, point.v, point.rho
                cost = cost + obs.weight * point.squared_error * weight
                u_by_pose = rho, 0.0, -u * rho, -u * v, 1 + u * u, -v
                v_by_pose = 0.0, rho, -v * rho, -1 - v * v, u * v, u
                for axis in range(2):
                    by_rho, error = (
                        (point.v_by_rho, point.error_v) if axis else (point.u_by_rho, point.error_u)
                    )
                    whiten_u, whiten_v = obs.sqrt_information[axis], obs.sqrt_information[axis + 1]
                    for k in range(2):
                        columns[k] = FOCAL + k
                        values[k] = obs.refines_intrinsics[k] * (
                            whiten_u * point.u_by_lens[k] + whiten_v * point.v_by_lens[k]
                        )
                    for k in range(view - 1):
                        columns[2 + k], values[2 + k] = z_column + 6 * k, by_rho * rho_by_z[k]
                    for k in range(6):
                        columns[view + 1 + k] = SIZE + 6 * obs.edge + k
                        values[view + 1 + k] = whiten_u * u_by_pose[k] + whiten_v * v_by_pose[k]
                    by_variable, row_weight = by_rho * d_rho, obs.weight * weight**2
                    _add_row(system, columns, values, view + 7, by_variable, error, row_weight)
                d_rho, rho_by_z[view - 1] = d_rho * point.rho_by_rho, -rho * rho
                for k in range(view - 1):
                    rho_by_z[k] *= point.rho_by_rho
            if obs.measured_inverse_std[side]:
                error = _depth_error(obs, side, rho * to_metric, calibration, per_disparity)
                weight = 1 / (1 + error * error * inverse_width_sq)
                by_rho = to_metric * obs.measured_inverse_std[side]
                obs.depth_error, cost = abs(error), cost + obs.weight * error * error * weight
                size, basis = 1 + _DISPARITY_TERMS * (per_disparity > 0), _bias_basis(obs, side)
                columns[0], values[0] = SCALE, -rho * by_rho
                for k in range(size - 1):
                    columns[k + 1] = _DISPARITY + k
                    values[k + 1] = -per_disparity * basis[k] * obs.measured_inverse_std[side]
                for k in range(view):
                    columns[size + k], values[size + k] = z_column + 6 * k, by_rho * rho_by_z[k]
                by_variable, row_weight = by_rho * d_rho, obs.weight * weight**2
                _add_row(system, columns, values, size + view, by_variable, error, row_weight)

        # Eliminate it by the Schur complement.
        tail, hessian = observations[order[first + count - 1]], system[landmark, landmark]
        tail.end_std, scale_weight = abs(d_rho) / math.sqrt(hessian), 0.0
        if tail.edge == len(poses) - 1:
            scale_weight = rho / tail.end_std**2
            total_weight += scale_weight * rho
            for k in range(count):
                scale_jacobian[z_column + 6 * k] += scale_weight * rho_by_z[k]
        for k in range(landmark - 1, -1, -1):
            if system[landmark, k] and head.inverse_depth > 0:  # one at infinity is held fixed
                ratio = system[landmark, k] / hessian
                for j in range(k + 1):
                    system[k, j] -= ratio * system[landmark, j]
                system[residual, k] -= ratio * system[residual, landmark]
                scale_jacobian[k] -= scale_weight * d_rho * ratio
            system[landmark, k] = 0
        first += count
    system[landmark, landmark], system[residual, landmark] = 1, 0
    for k in range(len(scale_jacobian)):
        scale_jacobian[k] /= total_weight
    return cost


class _Projection(NamedTuple):
    """A landmark projected into the view at the end of an edge."""

    u: float
    v: float
    rho: float
    rho_by_rho: float  # by the inverse depth at the start
    error_u: float  # whitened
    error_v: float
    squared_error: float
    u_by_rho: float  # whitened
    v_by_rho: float
    u_by_lens: tuple[float, float]  # not whitened; by the focal length and the radial term
    v_by_lens: tuple[float, float]


@inlined
def _project(obs: Any, poses: Array, rho: float, calibration: Array) -> _Projection:
    i = obs.edge
    radius_sq = obs.start[0] ** 2 + obs.start[1] ** 2
    end_radius_sq = obs.end[0] ** 2 + obs.end[1] ** 2
    lens = 1 + calibration[FOCAL] + calibration[RADIAL] * radius_sq
    end_lens = 1 + calibration[FOCAL] + calibration[RADIAL] * end_radius_sq
    x, y = lens * obs.start[0], lens * obs.start[1]
    tx, ty, tz = poses[i, 0, 3], poses[i, 1, 3], poses[i, 2, 3]
    inverse_z = 1 / max(poses[i, 2, 0] * x + poses[i, 2, 1] * y + poses[i, 2, 2] + rho * tz, 0.05)
    u = (poses[i, 0, 0] * x + poses[i, 0, 1] * y + poses[i, 0, 2] + rho * tx) * inverse_z
    v = (poses[i, 1, 0] * x + poses[i, 1, 1] * y + poses[i, 1, 2] + rho * ty) * inverse_z
    a, b, c = obs.sqrt_information[0], obs.sqrt_information[1], obs.sqrt_information[2]
    residual_u = u - end_lens * obs.end[0]
    residual_v = v - end_lens * obs.end[1]
    du = (tx - u * tz) * inverse_z
    dv = (ty - v * tz) * inverse_z
    error_u, error_v = a * residual_u + b * residual_v, b * residual_u + c * residual_v
    rho_by_rho, squared_error = (1 - rho * inverse_z * tz) * inverse_z, error_u**2 + error_v**2
    # The intrinsics move the start radially, and with it the projection. They move the end too.
    radial_z = poses[i, 2, 0] * x + poses[i, 2, 1] * y
    radial_u = (poses[i, 0, 0] * x + poses[i, 0, 1] * y - u * radial_z) * inverse_z
    radial_v = (poses[i, 1, 0] * x + poses[i, 1, 1] * y - v * radial_z) * inverse_z
    projected_radius_sq = u * u + v * v
    return _Projection(
        u,
        v,
        rho * inverse_z,
        rho_by_rho,
        error_u,
        error_v,
        squared_error,
        a * du + b * dv,
        b * du + c * dv,
        (radial_u - u, radial_u * radius_sq - u * projected_radius_sq),
        (radial_v - v, radial_v * radius_sq - v * projected_radius_sq),
    )


@inlined
def _bias_basis(obs: Any, side: int) -> tuple[float, ...]:
    """How errors of a stereo rig's principal point, focal length and yaw bias a disparity."""
    x = obs.end[0] if side else obs.start[0]
    return 1.0, x, x * x


@inlined
def _depth_error(
    obs: Any, side: int, rho: float, calibration: Array, per_disparity: float
) -> float:
    basis, bias = _bias_basis(obs, side), 0.0
    for k in range(_DISPARITY_TERMS):
        bias += basis[k] * calibration[_DISPARITY + k]
    return (rho - obs.measured[side] - per_disparity * bias) * obs.measured_inverse_std[side]


@inlined
def _add_row(
    system: Array,
    columns: Array,
    values: Array,
    size: int,
    by_rho: float,
    error: float,
    weight: float,
) -> None:
    """Adds one residual, whose Jacobian is `values` in ascending `columns`, and then `by_rho`."""
    columns[size], values[size] = len(system) - 2, by_rho
    columns[size + 1], values[size + 1] = len(system) - 1, error
    for k in range(size + 2):
        row, weighted = columns[k], weight * values[k]
        for j in range(k + 1):
            system[row, columns[j]] += weighted * values[j]
