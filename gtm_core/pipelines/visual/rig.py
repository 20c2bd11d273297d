"""What outlasts a loss of tracking: how the camera sits on the robot, and what it sees of it."""

import math

from gtm_core.geometry import Array, transform
from gtm_core.pipelines.frames import R_BASE_OPTICAL
from gtm_core.pipelines.motion.noise import BiasNoise
from gtm_core.pipelines.visual.features import DescriptorTracker, FlowTracker, Tracker
from gtm_core.pipelines.visual.ground import Ground
from gtm_core.pipelines.visual.own_body import OwnBody
from gtm_core.pipelines.visual.view import View
from gtm_core.runtime.log import logger
from gtm_core.settings.groups import VisualParameters

LEVEL_MOUNT = transform(R_BASE_OPTICAL)
_CAR_HEIGHT = 1.65
_LOWEST_CAMERA = 0.02
# Relative errors of real cameras, fitted to all recordings of the benchmark; and metres.
_STEREO_BIAS, _DEPTH_BIAS, _MONO_BIAS, _TURN_BIAS = 0.008, 0.03, 0.018, 0.012
_HEIGHT_ERROR, _LEVER_ERROR = 0.018, 0.08  # the nearer the scene, the more a turn looks like a step


class Rig:
    def __init__(self, parameters: VisualParameters, view: View) -> None:
        self.parameters, self._camera = parameters, (view.camera, view.image.shape)
        kind, count = parameters.features, parameters.max_features
        self.tracker: Tracker = (
            FlowTracker(count) if kind == "klt" else DescriptorTracker(kind, count)
        )
        self.body = OwnBody(view.image.shape)
        self.height_confirmed = False  # by the wheels
        self._correction, self._told = 1.0, False

    def took(self, view: View) -> bool:
        return self._camera == (view.camera, view.image.shape)

    @staticmethod
    def mount(view: View) -> Array:
        return LEVEL_MOUNT if view.T_base_sensor is None else view.T_base_sensor

    def given_height(self, view: View) -> float | None:
        mounted = float(self.mount(view)[2, 3])
        return self.parameters.camera_height or (mounted if mounted > _LOWEST_CAMERA else None)

    def ground(self, view: View, calibration: Array) -> Ground:
        height = self._correction * (self.given_height(view) or _CAR_HEIGHT)
        return Ground(self.mount(view)[:3, :3], height, calibration)

    def bias(self, view: View, distance: float) -> BiasNoise:
        if view.measures_depth:
            way = _STEREO_BIAS if view.depth is None else _DEPTH_BIAS
        else:
            way = math.hypot(_MONO_BIAS, _HEIGHT_ERROR / (self.given_height(view) or _CAR_HEIGHT))
        lever = _LEVER_ERROR / (2 if view.measures_depth else 1)
        return BiasNoise(way, _TURN_BIAS + lever / distance, distance)

    def announce_height(self, view: View) -> None:
        """Once, when it is first relied on."""
        if not self._told and not self.parameters.camera_height:
            if height := self.given_height(view):
                logger.info("the mount puts the camera %.2f m above the ground", height)
            else:
                logger.warning(
                    "no camera_height, and no mount that gives it: assuming %.2f m", _CAR_HEIGHT
                )
        self._told = True

    def overrule_height(self, view: View, factor: float) -> None:
        self._correction *= factor
        given = self.given_height(view) or _CAR_HEIGHT
        logger.warning(
            "by the wheels the camera is %.2f m above the ground, not %.2f m, and they are "
            "believed; check camera_height or the mount",
            self._correction * given,
            given,
        )
