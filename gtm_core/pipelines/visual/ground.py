"""The ground plane as a factor: its patches have known depths, so their flow is metric."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gtm_core.geometry import Array, exp, inverse, planar_transform, rotation_vector, transform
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
_SURFACE = 5  # parameters: two slopes, the height and two curvatures

# Standard deviations.
_ROUGHNESS_HEIGHTS = 0.012  # of a road, in camera heights
_SLOPE_RAD = np.radians([0.5, 1.5])  # along the path, as a body pitches, and across it
_CURVATURE_RAD = (0.005, 0.02)  # per camera height: of crests and dips, and of a road's camber
_CLIMB_RAD = 0.003  # of a step over the surface, as the suspension works
_BOUNCE_HEIGHTS = 0.001  # in camera heights, however short the step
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
        curvature = rotation_vector(rotation) @ self.down * self.height / (norm + 1e-9)
        centres = patch_centres(
            near.camera, near.image.shape, self.down, rotation.T @ direction, curvature, self_mask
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
        """Fits the step and the local surface robustly.

        The patches lie ahead of the vehicle and beside it, but the camera's height holds below it.
        So the surface is a paraboloid, which touches the plane there.
        """
        T_start_end = inverse(T_end_start)
        heading = math.atan2(*(self.R_base_camera @ T_start_end[:3, 3])[1::-1])
        R_path_base = planar_transform(0, 0, -heading)[:2, :2]
        rows = self._linearise(starts, ends, sqrt_information, T_end_start, R_path_base)
        surface_prior = np.diag(1 / np.r_[_SLOPE_RAD, _ROUGHNESS_HEIGHTS / 2, _CURVATURE_RAD])
        surface_prior[:2, :2] = R_path_base / _SLOPE_RAD[:, None]
        prior = np.diag([1e-3] * 3 + [(focal / _ROTATION_ERROR_PX) ** 2] * 3 + [0] * _SURFACE)
        prior[6:, 6:] = surface_prior.T @ surface_prior
        solution, contact = np.zeros(len(prior)), self._contact_row(T_start_end)
        for width in _TUKEY_WIDTHS_SIGMAS:
            squares = ((rows @ np.append(solution, 1)) ** 2).sum(axis=1)
            sqrt_weights = np.maximum(1 - squares / width**2, 0)
            inlier_weight = sqrt_weights @ sqrt_weights
            sqrt_weights /= math.sqrt(max(1, inlier_weight / _MAX_INDEPENDENT_PATCHES))
            weighted = np.vstack(
                [(rows * sqrt_weights[:, None, None]).reshape(-1, len(contact)), contact]
            )
            system = weighted.T @ weighted
            solution = -np.linalg.solve(system[:-1, :-1] + prior, system[:-1, -1])
        if inlier_weight < MIN_PATCHES or np.hypot(*solution[6:8]) > _MAX_TILT_RAD:
            return None
        return self._marginalise(weighted, surface_prior, T_start_end, solution[:6])

    def _marginalise(
        self, rows: Array, surface_prior: Array, T_start_end: Array, correction: Array
    ) -> Factor:
        """Eliminates this step's own surface, whose prior is centred on the calibration's plane."""
        # The columns are the surface, the step, the calibration's tilt, and the residual.
        full = np.zeros((len(rows) + _SURFACE, _SURFACE + 9))
        patches, priors = full[:-_SURFACE], full[-_SURFACE:]
        patches[:, :_SURFACE], patches[:, _SURFACE:-3] = rows[:, 6:-1], rows[:, :6]
        patches[:, -1] = rows[:, -1]
        priors[:, :_SURFACE], priors[:, -3:-1] = surface_prior, -surface_prior[:, :2]
        reduced = np.asarray(np.linalg.qr(full, "r"))[_SURFACE:-1, _SURFACE:]
        motion, by_step = T_start_end @ exp(correction), reduced[:, :6]
        by_calibration = np.zeros((len(reduced), SIZE))
        by_calibration[:, TILT] = reduced[:, 6:8]
        # The images show only the ratio of the step to the height.
        by_calibration[:, HEIGHT] = by_step[:, :3] @ inverse(motion)[:3, 3]
        residuals = reduced[:, -1] + by_step @ correction - by_calibration @ self.calibration
        return Factor(motion, np.column_stack([by_step, by_calibration, residuals]))

    def _contact_row(self, T_start_end: Array) -> Array:
        """The vehicle moves along the surface, however its body pitches on the suspension."""
        row, translation = np.zeros(6 + _SURFACE + 1), T_start_end[:3, 3]
        row[:3], row[-1] = -self.down @ T_start_end[:3, :3], -self.down @ translation
        row[6:8] = self.R_base_camera[:2] @ translation
        return row / (_CLIMB_RAD * math.hypot(*translation) + _BOUNCE_HEIGHTS * self.height)

    def _linearise(
        self,
        starts: Array,
        ends: Array,
        sqrt_information: Array,
        T_end_start: Array,
        R_path_base: Array,
    ) -> Array:
        """Two whitened rows for each patch.

        Columns 0 to 5 are the Jacobian for the step, 6 and 7 for the surface's slopes, 8 for its
        height, and 9 and 10 for its curvatures. The last column is the residual.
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
        slopes = self.R_base_camera[:2] @ rays.T / self.height
        curvatures = (R_path_base @ slopes) ** 2 / (2 * inverse_depth)
        by_surface = -np.vstack([slopes, inverse_depth, curvatures])
        errors = np.array([u, v]) - ends.T
        rows = np.hstack([by_step, by_inverse_depth[:, None] * by_surface, errors[:, None]])
        rows = sqrt_information @ rows.transpose(2, 0, 1)
        rows /= np.sqrt(
            1 + _ROUGHNESS_HEIGHTS**2 * (rows[:, :, 8:9] ** 2).sum(axis=1, keepdims=True)
        )
        return rows
