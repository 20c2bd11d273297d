"""Synthetic frames that make numba compile the pipeline before the first real frame arrives."""

import math
from functools import partial
from typing import cast

import cv2
import numpy as np

from gtm_core.estimators.planar import fit_two_views
from gtm_core.geometry import transform
from gtm_core.pipelines.frames import SECOND, CameraFrame, Pinhole
from gtm_core.pipelines.motion.calibration import Calibration
from gtm_core.pipelines.motion.model import MotionModel
from gtm_core.pipelines.motion.odometry_delta import OdometryDelta
from gtm_core.pipelines.visual.block_matching import coarse_disparities
from gtm_core.pipelines.visual.camera_setup import CameraSetup
from gtm_core.pipelines.visual.pose_estimation import refine_pose
from gtm_core.pipelines.visual.tracker import VisualTracker
from gtm_core.pipelines.visual.view import View
from gtm_core.runtime.precompile import run_steps
from gtm_core.search.engine import Limits
from gtm_core.search.methods import Method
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


def compile_kernels(parameters: VisualParameters) -> None:
    method = cast(Method, parameters.method)
    search = np.eye(4), np.eye(3), parameters.threshold, method, Limits(nodes=1)
    run_steps(
        {
            "the optical flow and the bundle adjustment": partial(_track, parameters),
            "the search and its refinement": partial(fit_two_views, *search),
            "the stereo matching": partial(_match_stereo, parameters),
            "the motion model": _predict_with_wheels,
        }
    )


def _predict_with_wheels() -> None:
    model = MotionModel(np.eye(4), Calibration.unknown())
    model.predict(OdometryDelta(1.0, wheels=np.eye(4)), np.zeros(6))


def _match_stereo(parameters: VisualParameters) -> None:
    pyramid = View.of(synthetic_frames()[0], parameters.max_width).pyramid
    coarse_disparities(pyramid, pyramid, np.zeros((0, 2)))


def _track(parameters: VisualParameters) -> None:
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
