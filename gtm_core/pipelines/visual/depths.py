"""How near the points of an image are, by a stereo partner or a depth image."""

import numpy as np

from gtm_core.geometry import Array, transform
from gtm_core.pipelines.visual.flow import flow
from gtm_core.pipelines.visual.view import View

_DISPARITY_NOISE, _ROW_ERROR = 0.5, 2.5  # pixels
_LEAST_DISPARITY = -2.0  # a rig's own error can push far points past infinity
# Structured light and active stereo err evenly in inverse depth, time of flight in proportion.
_NEARNESS_NOISE, _RELATIVE_NOISE = 0.004, 0.02
_AROUND = np.array([(x, y) for x in (-2, 0, 2) for y in (-2, 0, 2)])


def measure_nearness(
    view: View, pixels: Array, guess: Array, wild: bool, ground: Array
) -> tuple[Array, Array]:
    """The inverse depths in metres, and one over their deviations: zero where there is none.

    `wild` guesses rest on no measurement.
    """
    if view.depth is not None:
        return _from_depth(view.depth, pixels)
    nearness, trust = np.zeros((2, len(pixels)))
    if view.right is not None:
        if wild:
            rough = view.rough_disparities(pixels)
            guess = np.where(rough >= 0, rough * view.per_pixel, guess)
        T_right_left = transform(None, (-view.baseline, 0, 0))
        forecast = view.forecast(view.camera.normalise(pixels), guess, ground, T_right_left)
        matches = flow(view.pyramid, view.right_pyramid, pixels, forecast)
        found, (disparity, off_row) = matches.found, (pixels[matches.found] - matches.pixels).T
        sound = (np.abs(off_row) < _ROW_ERROR) & (disparity > _LEAST_DISPARITY)
        nearness[found[sound]] = disparity[sound] * view.per_pixel
        trust[found[sound]] = 1 / (_DISPARITY_NOISE * view.per_pixel)
    return nearness, trust


def _from_depth(depth: Array, pixels: Array) -> tuple[Array, Array]:
    """Corners often lie on an object's edge, so the spread around each widens its deviation."""
    places = np.clip(
        np.rint(pixels).astype(int)[:, None] + _AROUND, 0, np.subtract(depth.shape[::-1], 1)
    )
    around = depth[places[..., 1], places[..., 0]].astype(float)
    known = around > 0
    count = known.sum(axis=1)
    around = known / np.where(known, around, 1)
    nearness = around.sum(axis=1) / np.maximum(count, 1)
    spread = np.sqrt((known * (around - nearness[:, None]) ** 2).sum(axis=1) / np.maximum(count, 1))
    deviation = _NEARNESS_NOISE + _RELATIVE_NOISE * nearness + spread
    return nearness, (2 * count > len(_AROUND)) / deviation
