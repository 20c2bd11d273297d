"""Two frames that take the pipeline through all its compiled code."""

import cv2
import numpy as np

from gtm_core.pipelines.frames import SECOND, CameraFrame, Pinhole


def sample_frames() -> list[CameraFrame]:
    """A sideways step along a noisy floor, one metre below the camera."""
    camera, noise = Pinhole(150, 150, 100, 0), np.random.default_rng(0).integers(0, 255, (120, 200))
    floor = cv2.GaussianBlur(noise.astype(np.uint8), (0, 0), 1.5)
    slid = cv2.warpAffine(floor, np.array([[1, 0.06, 0], [0, 1, 0]]), floor.shape[::-1])
    return [
        CameraFrame(stamp=index * SECOND, image=image, camera=camera)
        for index, image in enumerate((floor, slid))
    ]
