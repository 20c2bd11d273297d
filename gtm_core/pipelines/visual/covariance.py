"""The covariance of a step: that of the fit, plus the biases that its residuals do not show."""

import math

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.motion.noise import BiasNoise
from gtm_core.pipelines.visual.bundle_adjustment import Solution
from gtm_core.pipelines.visual.keyframe import Keyframe
from gtm_core.pipelines.visual.view import View

# Standard deviations for real cameras, fitted to the benchmark's recordings.
_STEREO_TRANSLATION_BIAS = 0.008  # relative
_DEPTH_TRANSLATION_BIAS = 0.03  # relative
_MONO_TRANSLATION_BIAS = 0.013  # relative
_ROTATION_BIAS = 0.012  # relative
_HEIGHT_BIAS_M = 0.018
_LEVER_ARM_BIAS_M = 0.08  # the nearer the scene, the more a rotation looks like a translation

_WEAK_SCALE_STD = 0.1  # relative; that of a scale which nothing measures


def fit_covariance(solution: Solution, time_share: float) -> Array:
    """For a step that took this share of the time since the keyframe."""
    correlated = solution.covariance - solution.conditional_covariance
    return solution.conditional_covariance + min(time_share, 1) ** 2 * correlated


def bias_noise(view: View, height: float, keyframe: Keyframe, scale_unobserved: bool) -> BiasNoise:
    if scale_unobserved:
        translation = _WEAK_SCALE_STD
    elif view.measures_depth:
        translation = _STEREO_TRANSLATION_BIAS if view.depth is None else _DEPTH_TRANSLATION_BIAS
    else:
        translation = math.hypot(_MONO_TRANSLATION_BIAS, _HEIGHT_BIAS_M / height)
    lever_arm = _LEVER_ARM_BIAS_M / (2 if view.measures_depth else 1)
    typical_range = keyframe.unit / keyframe.typical_inverse_depth
    return BiasNoise(translation, _ROTATION_BIAS + lever_arm / typical_range, typical_range)


def is_uncertain(solution: Solution, motion: Array, keyframe: Keyframe) -> bool:
    """Whether the fit knows the translation no better than it would with an unmeasured scale."""
    std = math.sqrt(np.trace(solution.covariance[:3, :3]))
    distance = np.linalg.norm(motion[:3, 3]) + _WEAK_SCALE_STD / np.linalg.norm(keyframe.plane)
    return bool(std > _WEAK_SCALE_STD * distance)
