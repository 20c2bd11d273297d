"""The ground plane as a factor: its patches have known depths, so their flow is metric."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gtm_core.geometry import Array, exp, inverse, transform
from gtm_core.pipelines.frames import Pinhole
from gtm_core.pipelines.motion.calibration import FOCAL, HEIGHT, SIZE, TILT, undistorted
from gtm_core.pipelines.motion.factors import Factor
from gtm_core.pipelines.visual.flow import optical_flow, pyramid_level
from gtm_core.pipelines.visual.ground_search import MIN_PATCHES, patch_centres, search_length
from gtm_core.pipelines.visual.self_mask import SelfMask
from gtm_core.pipelines.visual.view import View

_WINDOW_PX = (21, 11)
_MAX_STEP_HEIGHTS = 4.0  # in camera heights
_MAX_CLIMB_PER_DISTANCE = 0.1  # a steeper step is taken for an error, and projected onto the plane
_MAX_TILT_RAD = np.radians(7)  # a plane that tilts more is not the ground
_MAX_INDEPENDENT_PATCHES = 25  # the errors of neighbouring patches are correlated
_TUKEY_WIDTHS_SIGMAS = (8.0, 5.0, 3.5, 3.5)  # one for each iteration

# Standard deviations.
_ROUGHNESS_HEIGHTS = 0.012  # of a road, in camera heights
_SLOPE_RAD = np.radians([0.2, 1.5])  # along the path and across it, from step to step
_CURVATURE_RAD = 0.02  # by which the road ahead rises or dips
_ROTATION_ERROR_PX = 1.0  # of the rotation that the features gave


@dataclass(frozen=True)
class Ground:
    """The plane below the camera, according to its mount and the calibration."""

    R_base_camera: Array
    nominal_height: float
    calibration: Array

    @property
    def height(self) -> float:
        return self.nominal_height * (1 + self.calibration[HEIGHT])

    @property
    def down(self) -> Array:
        normal = np.append(self.calibration[TILT], 1) @ self.R_base_camera
        return -normal / np.linalg.norm(normal)

    @property
    def plane(self) -> Array:
        return self.down / self.height

    def inverse_depth(self, points: Array) -> Array:
        return (points @ self.down[:2] + self.down[2]) / self.height

    def factor(
        self,
        views: tuple[View, View],
        motion: Array,
        search_range: tuple[float, float],
        self_mask: SelfMask,
    ) -> Factor | None:
        """`motion` is the step by the features, and `search_range` bounds its length in metres."""
        backwards = motion[2, 3] > 0  # patches come from the view that is nearer to them
        near, far = views[::-1] if backwards else views
        T_far_near = motion if backwards else inverse(motion)
        rotation, direction = T_far_near[:3, :3], T_far_near[:3, 3]
        if abs(direction @ self.down) > _MAX_CLIMB_PER_DISTANCE * np.linalg.norm(direction):
            direction = direction - (direction @ self.down) * self.down
        norm = np.linalg.norm(direction)
        direction = direction / norm if direction.any() else np.cross(self.down, (1, 0, 0))
        centres = patch_centres(
            near.camera, near.image.shape, self.down, rotation.T @ direction, self_mask
        )
        low, high = (min(length / self.height, _MAX_STEP_HEIGHTS) for length in search_range)
        if len(centres) < MIN_PATCHES or low == _MAX_STEP_HEIGHTS:
            return None
        images = pyramid_level(near.pyramid, 1), pyramid_level(far.pyramid, 1)
        camera, unit_motion = self._calibrated(near.camera), transform(rotation, direction)
        length = search_length(images, camera, centres, unit_motion, self.down, (low, high))
        if length is None:
            return None
        T_far_near = transform(rotation, direction * length * self.height)
        starts, ends, sqrt_information = self._track_patches(near, far, centres, T_far_near)
        if len(starts) < MIN_PATCHES:
            return None
        factor = self._fit(starts, ends, sqrt_information, T_far_near, near.camera.fx)
        return factor.reversed() if factor and backwards else factor

    def _calibrated(self, camera: Pinhole) -> Pinhole:
        scale = 1 + self.calibration[FOCAL]
        return replace(camera, fx=camera.fx / scale, fy=camera.fy / scale)

    def _track_patches(
        self, near: View, far: View, centres: Array, T_far_near: Array
    ) -> tuple[Array, Array, Array]:
        """The patches' normalised points in both views, and the matrices that whiten their flow."""
        camera, points = self._calibrated(near.camera), near.camera.normalise(centres)
        rays = camera.normalise(centres)
        expected = replace(near, camera=camera).predict_flow(
            rays, self.inverse_depth(rays), self.plane, T_far_near
        )
        matches = optical_flow(
            near.pyramid, far.pyramid, centres, expected, _WINDOW_PX, pyramidal=False
        )
        sqrt_information = matches.sqrt_information[:, [[0, 1], [1, 2]]] * camera.fx
        ends = near.camera.normalise(matches.pixels)
        starts, ends = (
            undistorted(each, self.calibration) for each in (points[matches.indices], ends)
        )
        return starts, ends, sqrt_information

    def _fit(
        self, starts: Array, ends: Array, sqrt_information: Array, T_end_start: Array, focal: float
    ) -> Factor | None:
        """Fits the step and the local plane robustly, and marginalises the plane."""
        rows, heading = self._linearise(starts, ends, sqrt_information, T_end_start)
        cosine, sine = math.cos(heading), math.sin(heading)
        plane_prior = np.zeros((4, 11))
        plane_prior[3, 9] = 1 / _CURVATURE_RAD
        plane_prior[:2, 6:8] = np.array([[cosine, sine], [-sine, cosine]]) / _SLOPE_RAD[:, None]
        plane_prior[2, 8] = 2 / _ROUGHNESS_HEIGHTS
        prior = plane_prior[:, :10].T @ plane_prior[:, :10] + np.diag(
            [1e-3] * 3 + [(focal / _ROTATION_ERROR_PX) ** 2] * 3 + [0] * 4
        )
        solution = np.zeros(10)
        for width in _TUKEY_WIDTHS_SIGMAS:
            squares = ((rows @ np.append(solution, 1)) ** 2).sum(axis=1)
            sqrt_weights = np.maximum(1 - squares / width**2, 0)
            inlier_weight = sqrt_weights @ sqrt_weights
            weighted = (rows * sqrt_weights[:, None, None]).reshape(-1, 11) / math.sqrt(
                max(1, inlier_weight / _MAX_INDEPENDENT_PATCHES)
            )
            system = weighted.T @ weighted
            solution = -np.linalg.solve(system[:10, :10] + prior, system[:10, 10])
        tilt = max(np.hypot(*solution[6:8]), abs(solution[9]))
        if inlier_weight < MIN_PATCHES or tilt > _MAX_TILT_RAD:
            return None

        # Marginalise this step's own plane, whose prior is centred on the calibration's.
        full = np.zeros((len(weighted) + 4, 14))
        full[:-4, :4] = weighted[:, 6:10]
        full[:-4, 4:10] = weighted[:, :6]
        full[:-4, 13] = weighted[:, 10]
        full[-4:, :4], full[-4:, 10:13] = plane_prior[:, 6:10], -plane_prior[:, 6:9]
        reduced = np.asarray(np.linalg.qr(full, "r"))[4:13, 4:]
        result = np.zeros((len(reduced), SIZE + 7))
        result[:, :6], result[:, 6 + np.r_[TILT, HEIGHT]] = reduced[:, :6], reduced[:, 6:9]
        result[:, -1] = (
            reduced[:, 9] - result[:, 6:-1] @ self.calibration + reduced[:, :6] @ solution[:6]
        )
        return Factor(inverse(T_end_start) @ exp(solution[:6]), result)

    def _linearise(
        self, starts: Array, ends: Array, sqrt_information: Array, T_end_start: Array
    ) -> tuple[Array, float]:
        """Two whitened rows for each patch, and the step's heading in the base frame.

        Columns 0 to 5 are the Jacobian for the step, 6 and 7 for the plane's slopes, 8 for its
        height and 9 for its curvature. Column 10 is the residual.
        """
        rays, t = np.column_stack([starts, np.ones(len(starts))]), T_end_start[:3, 3]
        inverse_depth = self.inverse_depth(starts)
        moved = rays @ T_end_start[:3, :3].T + np.outer(inverse_depth, t)
        u, v = moved[:, :2].T / moved[:, 2]
        rho, zero = inverse_depth / moved[:, 2], 0 * inverse_depth
        by_step = np.array(
            [
                [-rho, zero, u * rho, u * v, -1 - u * u, v],
                [zero, -rho, v * rho, 1 + v * v, -u * v, -u],
            ]
        )
        by_inverse_depth = np.array([t[0] - u * t[2], t[1] - v * t[2]]) / moved[:, 2]
        heading = math.atan2(*(self.R_base_camera @ t)[1::-1])
        slopes = self.R_base_camera[:2] @ rays.T / self.height
        ahead = (math.cos(heading), math.sin(heading)) @ slopes
        by_plane = -np.vstack(
            [slopes, inverse_depth, ahead - inverse_depth * ahead.sum() / inverse_depth.sum()]
        )
        errors = np.array([u, v]) - ends.T
        rows = np.hstack([by_step, by_inverse_depth[:, None] * by_plane, errors[:, None]])
        rows = sqrt_information @ rows.transpose(2, 0, 1)
        rows /= np.sqrt(
            1 + _ROUGHNESS_HEIGHTS**2 * (rows[:, :, 8:9] ** 2).sum(axis=1, keepdims=True)
        )
        return rows, heading
