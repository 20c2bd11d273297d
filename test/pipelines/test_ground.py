"""The length of a step, from images of a road that is not flat."""

import cv2
import numpy as np
import pytest

from gtm_core.geometry import rotation_from_vector, transform
from gtm_core.pipelines.frames import R_BASE_OPTICAL, CameraFrame, Pinhole
from gtm_core.pipelines.motion.calibration import SIZE
from gtm_core.pipelines.visual.ground import Ground
from gtm_core.pipelines.visual.self_mask import SelfMask
from gtm_core.pipelines.visual.view import View

CAMERA, SHAPE, HEIGHT, STEP = Pinhole(700, 700, 600, 150), (370, 1200), 1.6, 0.8
NOISE = np.random.default_rng(0).normal(128, 200, (1500, 1000))
ASPHALT = cv2.GaussianBlur(NOISE, (0, 0), 3).astype(np.float32)  # 2 cm to a pixel


def view(pose, dip, camber):
    """The road's height is `(dip * ahead² - camber * aside²) / 2`, in the later view's axes."""
    pixels = np.moveaxis(np.indices(SHAPE)[::-1], 0, -1)
    rays = np.insert(CAMERA.normalise(pixels), 2, 1, axis=2) @ pose[:3, :3].T
    (x, y, z), (_, below, ahead) = np.moveaxis(rays, -1, 0), pose[:3, 3]
    a, b = (dip * z**2 - camber * x**2) / 2, y + dip * ahead * z
    c = HEIGHT - below - dip * ahead**2 / 2
    depth = 2 * c / np.maximum(b + np.sqrt(np.maximum(b**2 + 4 * a * c, 0)), 1e-3)
    where = np.float32([500 + 50 * depth * x, 50 * (ahead + depth * z)])
    image = cv2.remap(ASPHALT, *where, cv2.INTER_LINEAR).clip(0, 255).astype(np.uint8)
    return View.of(CameraFrame(stamp=0, image=image, camera=CAMERA), SHAPE[1])


@pytest.mark.parametrize(
    ("dip", "camber", "pitch_degrees"),
    [(0, 0, 0), (0.002, 0, 0), (-0.002, 0, 0), (0, 0.015, 0), (0, 0, 0.5)],
)
def test_a_dip_a_crest_a_camber_and_braking_leave_the_length_right(dip, camber, pitch_degrees):
    pitch = rotation_from_vector((-np.radians(pitch_degrees), 0, 0))
    earlier, later = transform(pitch, (0, -dip * STEP**2 / 2, -STEP)), transform(pitch)
    views = view(earlier, dip, camber), view(later, dip, camber)
    motion, ground = np.linalg.solve(earlier, later), Ground(R_BASE_OPTICAL, HEIGHT, np.zeros(SIZE))
    factor = ground.factor(views, motion, (0.5, 1.2), SelfMask(SHAPE))

    # The features give the step's rotation and direction, so the factor need give only its length.
    def cost(scale):
        scaled = transform(motion[:3, :3], scale * motion[:3, 3])
        return np.sum(factor.residuals(scaled, np.zeros(SIZE)) ** 2)

    assert min(np.linspace(0.9, 1.1, 201), key=cost) == pytest.approx(1, abs=0.01)
