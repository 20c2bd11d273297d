"""Synthetic frames that make numba compile the pipeline before the first real frame arrives."""

import math

import cv2
import numpy as np

from gtm_core.geometry import transform
from gtm_core.pipelines.frames import SECOND, CameraFrame, Pinhole
from gtm_core.pipelines.motion.calibration import Calibration
from gtm_core.pipelines.visual.camera_setup import CameraSetup
from gtm_core.pipelines.visual.pose_estimation import refine_pose
from gtm_core.pipelines.visual.tracker import VisualTracker
from gtm_core.pipelines.visual.view import View
from gtm_core.settings.groups import VisualParameters

_STEP_M = 0.06


def synthetic_frames() -> list[CameraFrame]:
    """A step to the left over a textured floor, one metre below the camera."""
    camera, noise = Pinhole(150, 150, 100, 0), np.random.default_rng(0).integers(0, 255, (120, 200))
    floor = cv2.GaussianBlur(noise.astype(np.uint8), (0, 0), 1.5)
    sheared = cv2.warpAffine(floor, np.array([[1, _STEP_M, 0], [0, 1, 0]]), floor.shape[::-1])
    return [
        CameraFrame(stamp=index * SECOND, image=image, camera=camera)
        for index, image in enumerate((floor, sheared))
    ]


def compile_all_but_the_search(parameters: VisualParameters) -> None:
    """Runs the optical flow, the bundle adjustment and the ground's patch search once each."""
    first, second = (View.of(frame, parameters.max_width) for frame in synthetic_frames())
    setup, calibration = CameraSetup(parameters, first), Calibration.unknown()
    tracker, T_second_first = (
        VisualTracker(setup, first, calibration),
        transform(None, (_STEP_M, 0, 0)),
    )
    matches = tracker.track_features(second, T_second_first)
    observations = tracker.keyframe.observe(second, matches, T_second_first)
    estimate = refine_pose(tracker.predict(second), second, matches, T_second_first, observations)
    ground = setup.ground(second, calibration.mean)
    ground.factor((first, second), estimate.T_key_current, (0, math.inf), setup.self_mask)
