"""Measures the inverse depths of pixels, by stereo matching or from a depth image."""

import numpy as np

from gtm_core.geometry import Array, transform
from gtm_core.pipelines.visual.block_matching import coarse_disparities
from gtm_core.pipelines.visual.flow import optical_flow
from gtm_core.pipelines.visual.view import View

_DISPARITY_NOISE_PX = 0.5
_MAX_ROW_ERROR_PX = 2.5
_MIN_DISPARITY_PX = -2.0  # a calibration error can push distant points past infinity
_INVERSE_DEPTH_NOISE_PER_M = 0.004  # as structured light and active stereo have it
_RELATIVE_DEPTH_NOISE = 0.02  # as time of flight has it
_NEIGHBOURS_PX = np.array([(x, y) for x in (-2, 0, 2) for y in (-2, 0, 2)])


def measure_inverse_depths(
    view: View, pixels: Array, guess: Array, plane: Array, coarse_search: bool
) -> tuple[Array, Array]:
    """The inverse depths in 1/m, and one over their standard deviations, or zero if unmeasured.

    Ask for `coarse_search` if the guesses rest on no measurement: block matching replaces them.
    """
    if view.depth is not None:
        return _from_depth_image(view.depth, pixels)
    inverse_depths, inverse_stds = np.zeros((2, len(pixels)))
    if view.right is not None:
        per_disparity = view.inverse_depth_per_disparity
        if coarse_search:
            coarse = coarse_disparities(view.pyramid, view.right_pyramid, pixels)
            guess = np.where(coarse >= 0, coarse * per_disparity, guess)
        T_right_left = transform(None, (-view.baseline, 0, 0))
        expected = view.predict_flow(view.camera.normalise(pixels), guess, plane, T_right_left)
        matches = optical_flow(view.pyramid, view.right_pyramid, pixels, expected)
        disparity, row_error = (pixels[matches.indices] - matches.pixels).T
        valid = (np.abs(row_error) < _MAX_ROW_ERROR_PX) & (disparity > _MIN_DISPARITY_PX)
        inverse_depths[matches.indices[valid]] = disparity[valid] * per_disparity
        inverse_stds[matches.indices[valid]] = 1 / (_DISPARITY_NOISE_PX * per_disparity)
    return inverse_depths, inverse_stds


def _from_depth_image(depth: Array, pixels: Array) -> tuple[Array, Array]:
    """Corners often lie on an object's edge, so the scatter around each adds to its noise."""
    neighbours = np.rint(pixels).astype(int)[:, None] + _NEIGHBOURS_PX
    neighbours = np.clip(neighbours, 0, np.subtract(depth.shape[::-1], 1))
    depths = depth[neighbours[..., 1], neighbours[..., 0]].astype(float)
    valid = depths > 0
    count, samples = valid.sum(axis=1), valid / np.where(valid, depths, 1)
    mean = samples.sum(axis=1) / np.maximum(count, 1)
    scatter = np.sqrt((valid * (samples - mean[:, None]) ** 2).sum(axis=1) / np.maximum(count, 1))
    std = _INVERSE_DEPTH_NOISE_PER_M + _RELATIVE_DEPTH_NOISE * mean + scatter
    return mean, (2 * count > len(_NEIGHBOURS_PX)) / std
