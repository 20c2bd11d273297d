"""Depths from a rectified pair, and the pair's own error of disparity."""

import numpy as np

from gtm_core.frames import CameraFrame
from gtm_core.geometry import Array
from gtm_core.pipelines.visual.features import flow
from gtm_core.pipelines.visual.keyframe import unknown_depths
from gtm_core.pipelines.visual.metric_fit import DepthBias, MetricFit, fit_metric_pose
from gtm_core.pipelines.visual.view import View, even_contrast

_NOISE, _ROW_ERROR = 0.5, 2.5  # pixels
_DOUBT = np.diag([1.0, 1.0, 1.0, 3.0, 3.0, 3.0, 3.0]) ** 2  # of the bias at the start, in pixels
_WANDER = 0.005**2  # the share of that doubt that returns with each keyframe
_REPEATS = 10  # the same features are seen in many frames, so each frame teaches this much less


class StereoRig:
    """A rig that is out by a tenth of a degree shifts disparities by a pixel, and so the scale by
    several percent. Motion reveals that bias, and it is estimated along with the pose.
    """

    def __init__(self) -> None:
        self._bias, self._covariance = np.zeros(len(_DOUBT)), _DOUBT

    def depths(self, frame: View, pixels: Array, guess: Array) -> Array:
        """The inverse depths at the pixels, with deviations, starting from guessed ones."""
        depths, unit = unknown_depths(len(pixels)), frame.camera.fx * frame.baseline
        if frame.right is not None:
            pair = frame.even, even_contrast(frame.right)
            found, places = flow(*pair, pixels, pixels - np.outer(guess * unit, (1, 0)))
            disparity, off_row = (pixels[found] - places).T
            disparity += self._bias @ _shapes(*frame.camera.normalise(pixels[found]).T)
            sound = (np.abs(off_row) < _ROW_ERROR) & (disparity > -2)
            depths[0, found[sound]], depths[1, found[sound]] = (
                disparity[sound] / unit,
                _NOISE / unit,
            )
        return depths

    def fit_and_learn(
        self, frame: CameraFrame, points: Array, depths: Array, start: Array, noise: float
    ) -> MetricFit:
        unit = frame.camera.fx * frame.baseline
        shapes = np.array([_shapes(*points[:2]), _shapes(*points[2:])]) / unit
        prior = _REPEATS * np.linalg.inv(self._covariance + _WANDER * _DOUBT)
        fit = fit_metric_pose(points, depths, start, noise, bias=DepthBias(shapes, prior))
        self._bias = self._bias + fit.bias
        self._covariance = _REPEATS * np.linalg.pinv(fit.information, hermitian=True)[6:, 6:]
        return fit

    @staticmethod
    def correction(frame: CameraFrame, pixels: Array, fit: MetricFit) -> Array:
        """What the fit adds to inverse depths that were measured before it."""
        shapes = _shapes(*frame.camera.normalise(pixels).T)
        return fit.bias @ shapes / (frame.camera.fx * frame.baseline)


def _shapes(x: Array, y: Array) -> Array:
    """What errors of centre, focal length, roll, yaw, pitch and distortion do to a disparity."""
    return np.array([np.ones(len(x)), x, y, x * x, x * y, y * y, x * (x * x + y * y)])
