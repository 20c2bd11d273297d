"""The vector type, beside numpy and SciPy."""

import numba
import numpy as np
from scipy.ndimage import map_coordinates

from gtm_core.pipelines.visual.lanes import LANES, fill, interpolate, load, store, total

RANDOM = np.random.default_rng(0)
IMAGE = RANDOM.integers(0, 256, (9, 21), np.uint8)


def test_arithmetic_mixes_lanes_and_numbers():
    @numba.njit
    def compute(image, floats, result):
        a, b = load(image, 5), load(floats, 1)
        a += fill(2)
        store(result, 1, (0.5 * a - b) / (b + 3) * a)
        return total(a)

    floats, result = RANDOM.random(LANES + 1, np.float32), np.zeros(LANES + 2, np.float32)
    a, b = IMAGE.ravel()[5 : 5 + LANES] + 2.0, floats[1:]
    assert compute(IMAGE, floats, result) == a.sum()
    assert np.allclose(result, np.pad((0.5 * a - b) / (b + 3) * a, 1))


def test_interpolation_is_bilinear_and_stops_at_the_border():
    @numba.njit
    def sample(image, x, y, result):
        for k in range(0, len(x), LANES):
            store(result, k, interpolate(image, load(x, k), load(y, k)))

    x, y = RANDOM.uniform(-3, [[24], [12]], (2, 20 * LANES)).astype(np.float32)
    x[:3], result = (1e30, -np.inf, np.inf), np.zeros_like(x)
    sample(IMAGE, x, y, result)
    inside = y.clip(0, 7.99), x.clip(0, 19.99)
    assert np.allclose(result, map_coordinates(IMAGE, inside, float, order=1), atol=0.01)
