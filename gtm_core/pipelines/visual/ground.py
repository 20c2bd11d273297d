"""The ground as a factor: its patches have a known depth, so their flow gives a step in metres."""

import math
from dataclasses import dataclass, replace

import numpy as np

from gtm_core.geometry import Array, exp, inverse, transform
from gtm_core.pipelines.frames import Pinhole
from gtm_core.pipelines.motion.calibration import FOCAL, HEIGHT, SIZE, TILT, undistorted
from gtm_core.pipelines.motion.factors import Factor
from gtm_core.pipelines.visual.flow import flow, level_of
from gtm_core.pipelines.visual.ground_search import ENOUGH, find_slide, patch_centres
from gtm_core.pipelines.visual.own_body import OwnBody
from gtm_core.pipelines.visual.view import View

_WINDOW = (21, 11)  # pixels
_LONGEST = 4.0  # camera heights in one step
_ROUGHNESS = 0.012  # of a road, in heights
_UNEVEN = np.radians([0.2, 1.5])  # how the ground slopes along the way and across it, step by step
_BEND = 0.02  # radians by which the road ahead rises or dips
_RAMP = 0.1  # the slope beyond which a step's climb is taken for an error
_STEEPEST = np.radians(7)  # a plane that leans more than this is no ground
_INDEPENDENT = 25  # neighbouring patches err together, so they count for no more than so many
_TURN_DOUBT = 1.0  # pixels by which the features' rotation may be out


@dataclass(frozen=True)
class Ground:
    """The plane below the camera, as its mount and the calibration have it."""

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

    def nearness(self, points: Array) -> Array:
        return (points @ self.down[:2] + self.down[2]) / self.height

    def factor(
        self, views: tuple[View, View], motion: Array, span: tuple[float, float], body: OwnBody
    ) -> Factor | None:
        """`motion` is the step by the features. Its true length is within `span` metres."""
        backwards = motion[2, 3] > 0  # patches come from the view that is nearer to them
        near, far = views[::-1] if backwards else views
        T_far_near = motion if backwards else inverse(motion)
        rotation, way = T_far_near[:3, :3], T_far_near[:3, 3]
        if abs(way @ self.down) > _RAMP * np.linalg.norm(way):
            way = way - (way @ self.down) * self.down
        way = way / np.linalg.norm(way) if way.any() else np.cross(self.down, (1, 0, 0))
        centres = patch_centres(near.camera, near.image.shape, self.down, rotation.T @ way, body)
        low, high = (min(length / self.height, _LONGEST) for length in span)
        if len(centres) < ENOUGH or low == _LONGEST:
            return None
        images = level_of(near.pyramid, 1), level_of(far.pyramid, 1)
        slide = find_slide(
            images,
            self._refocused(near.camera),
            centres,
            transform(rotation, way),
            self.down,
            (low, high),
        )
        if slide is None:
            return None
        T_far_near = transform(rotation, way * slide * self.height)
        starts, ends, sharpness = self._follow(near, far, centres, T_far_near)
        if len(starts) < ENOUGH:
            return None
        factor = self._fit(starts, ends, sharpness, T_far_near, near.camera.fx)
        return factor.reversed() if factor and backwards else factor

    def _refocused(self, camera: Pinhole) -> Pinhole:
        widening = 1 + self.calibration[FOCAL]
        return replace(camera, fx=camera.fx / widening, fy=camera.fy / widening)

    def _follow(
        self, near: View, far: View, centres: Array, T_far_near: Array
    ) -> tuple[Array, Array, Array]:
        """The patches' normalised places in both views, and the matrices that whiten their flow."""
        camera, points = self._refocused(near.camera), near.camera.normalise(centres)
        rays = camera.normalise(centres)
        forecast = replace(near, camera=camera).forecast(
            rays, self.nearness(rays), self.plane, T_far_near
        )
        matches = flow(near.pyramid, far.pyramid, centres, forecast, _WINDOW, wide=False)
        sharpness = matches.sharpness[:, [[0, 1], [1, 2]]] * camera.fx
        ends = near.camera.normalise(matches.pixels)
        starts, ends = (
            undistorted(each, self.calibration) for each in (points[matches.found], ends)
        )
        return starts, ends, sharpness

    def _fit(
        self, starts: Array, ends: Array, sharpness: Array, T_end_start: Array, focal: float
    ) -> Factor | None:
        """The columns: six of the step's error, the plane's two slopes, its height and its bend.

        Then comes the residual.
        """
        rays, t = np.column_stack([starts, np.ones(len(starts))]), T_end_start[:3, 3]
        nearness = self.nearness(starts)
        moved = rays @ T_end_start[:3, :3].T + np.outer(nearness, t)
        (u, v), near, zero = moved[:, :2].T / moved[:, 2], nearness / moved[:, 2], 0 * nearness
        of_step = np.array(
            [
                [-near, zero, u * near, u * v, -1 - u * u, v],
                [zero, -near, v * near, 1 + v * v, -u * v, -u],
            ]
        )
        of_nearness = np.array([t[0] - u * t[2], t[1] - v * t[2]]) / moved[:, 2]
        heading = math.atan2(*(self.R_base_camera @ t)[1::-1])
        cosine, sine = math.cos(heading), math.sin(heading)
        slopes = self.R_base_camera[:2] @ rays.T / self.height
        ahead = (cosine, sine) @ slopes
        of_plane = -np.vstack([slopes, nearness, ahead - nearness * ahead.sum() / nearness.sum()])
        errors = np.array([u, v]) - ends.T
        rows = np.hstack([of_step, of_nearness[:, None] * of_plane, errors[:, None]])
        rows = sharpness @ rows.transpose(2, 0, 1)
        rows /= np.sqrt(1 + _ROUGHNESS**2 * (rows[:, :, 8:9] ** 2).sum(axis=1, keepdims=True))

        plane_prior = np.zeros((4, 11))
        plane_prior[3, 9] = 1 / _BEND
        plane_prior[:2, 6:8] = np.array([[cosine, sine], [-sine, cosine]]) / _UNEVEN[:, None]
        plane_prior[2, 8] = 2 / _ROUGHNESS
        prior = plane_prior[:, :10].T @ plane_prior[:, :10] + np.diag(
            [1e-3] * 3 + [(focal / _TURN_DOUBT) ** 2] * 3 + [0] * 4
        )
        solution = np.zeros(10)
        for width in 8.0, 5.0, 3.5, 3.5:
            squares = ((rows @ np.append(solution, 1)) ** 2).sum(axis=1)
            roots = np.maximum(1 - squares / width**2, 0)
            agreeing = roots @ roots
            weighted = (rows * roots[:, None, None]).reshape(-1, 11) / math.sqrt(
                max(1, agreeing / _INDEPENDENT)
            )
            system = weighted.T @ weighted
            solution = -np.linalg.solve(system[:10, :10] + prior, system[:10, 10])
        if agreeing < ENOUGH or max(np.hypot(*solution[6:8]), abs(solution[9])) > _STEEPEST:
            return None

        # This step's own plane is eliminated. It scatters about the calibration's.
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
