"""The state that outlasts a loss of tracking: the camera's height, self mask and matchers."""

from gtm_core.geometry import Array, transform
from gtm_core.pipelines.frames import R_BASE_OPTICAL
from gtm_core.pipelines.visual.features import DescriptorTracker, FeatureTracker, FlowTracker
from gtm_core.pipelines.visual.ground import Ground
from gtm_core.pipelines.visual.self_mask import SelfMask
from gtm_core.pipelines.visual.view import View
from gtm_core.runtime.log import logger
from gtm_core.settings.groups import VisualParameters

LEVEL_MOUNT = transform(R_BASE_OPTICAL)
_DEFAULT_HEIGHT_M = 1.65  # of KITTI's car
_MIN_MOUNT_HEIGHT_M = 0.02  # a lower mount does not give the height above the ground
_WIDE_BASELINE_FEATURES = 3000
_WIDE_BASELINE_NOISE_PX = 0.7


class CameraSetup:
    def __init__(self, parameters: VisualParameters, view: View) -> None:
        self.parameters, self._camera = parameters, (view.camera, view.image.shape)
        kind, count = parameters.features, parameters.max_features
        self.feature_tracker: FeatureTracker = (
            FlowTracker(count) if kind == "klt" else DescriptorTracker(kind, count)
        )
        self.wide_baseline_matcher = DescriptorTracker(
            "sift", _WIDE_BASELINE_FEATURES, _WIDE_BASELINE_NOISE_PX
        )
        self.self_mask = SelfMask(view.image.shape)
        self.height_confirmed = False  # by the wheels
        self._height_correction, self._height_logged = 1.0, False

    def is_same_camera(self, view: View) -> bool:
        return self._camera == (view.camera, view.image.shape)

    @staticmethod
    def mount(view: View) -> Array:
        return LEVEL_MOUNT if view.T_base_sensor is None else view.T_base_sensor

    def given_height(self, view: View) -> float | None:
        mounted = float(self.mount(view)[2, 3])
        return self.parameters.camera_height or (mounted if mounted > _MIN_MOUNT_HEIGHT_M else None)

    def nominal_height(self, view: View) -> float:
        return self.given_height(view) or _DEFAULT_HEIGHT_M

    def ground(self, view: View, calibration: Array) -> Ground:
        height = self._height_correction * self.nominal_height(view)
        return Ground(self.mount(view)[:3, :3], height, calibration)

    def log_height_once(self, view: View) -> None:
        if not self._height_logged and not self.parameters.camera_height:
            if height := self.given_height(view):
                logger.info("the mount puts the camera %.2f m above the ground", height)
            else:
                logger.warning(
                    "no camera_height, and no mount that gives it: assuming %.2f m",
                    _DEFAULT_HEIGHT_M,
                )
        self._height_logged = True

    def correct_height(self, view: View, factor: float) -> None:
        self._height_correction *= factor
        nominal = self.nominal_height(view)
        logger.warning(
            "by the wheels the camera is %.2f m above the ground, not %.2f m, and they are "
            "believed; check camera_height or the mount",
            self._height_correction * nominal,
            nominal,
        )
