"""Globally optimal, certified robust estimation. The names listed here are the public API."""

import importlib
from typing import TYPE_CHECKING, Any

from gtm_core.runtime.installation import read_version

if TYPE_CHECKING:
    from gtm_core.api.localization import LocalizationResult, Localizer, locate
    from gtm_core.api.mapping import Mapper
    from gtm_core.api.odometry import OdometryResult, ScanOdometry, VisualOdometry
    from gtm_core.api.registration import register_clouds
    from gtm_core.api.stitching import Panorama, stitch
    from gtm_core.errors import InputError, NoResultError
    from gtm_core.estimators.custom import Minimum, check_bounds, minimize
    from gtm_core.estimators.custom_problem import Problem
    from gtm_core.estimators.linear import LinearFit, fit_linear
    from gtm_core.estimators.planar import PlanarMotion, estimate_planar_motion
    from gtm_core.estimators.rigid import RigidTransform, estimate_rigid_transform
    from gtm_core.estimators.rotation import RotationAndFocal, estimate_rotation_and_focal
    from gtm_core.interval import Interval
    from gtm_core.pipelines.localization.locator import Location
    from gtm_core.pipelines.pipeline import State
    from gtm_core.pipelines.scan.registration import Registration
    from gtm_core.search.engine import Certificate

__version__ = read_version()
__all__ = [
    "Certificate",
    "InputError",
    "Interval",
    "LinearFit",
    "LocalizationResult",
    "Localizer",
    "Location",
    "Mapper",
    "Minimum",
    "NoResultError",
    "OdometryResult",
    "Panorama",
    "PlanarMotion",
    "Problem",
    "Registration",
    "RigidTransform",
    "RotationAndFocal",
    "ScanOdometry",
    "State",
    "VisualOdometry",
    "check_bounds",
    "estimate_planar_motion",
    "estimate_rigid_transform",
    "estimate_rotation_and_focal",
    "fit_linear",
    "locate",
    "minimize",
    "register_clouds",
    "stitch",
]
_MODULES = {
    "api.localization": ("LocalizationResult", "Localizer", "locate"),
    "api.mapping": ("Mapper",),
    "api.odometry": ("OdometryResult", "ScanOdometry", "VisualOdometry"),
    "api.registration": ("register_clouds",),
    "api.stitching": ("Panorama", "stitch"),
    "errors": ("InputError", "NoResultError"),
    "estimators.custom": ("Minimum", "check_bounds", "minimize"),
    "estimators.custom_problem": ("Problem",),
    "estimators.linear": ("LinearFit", "fit_linear"),
    "estimators.planar": ("PlanarMotion", "estimate_planar_motion"),
    "estimators.rigid": ("RigidTransform", "estimate_rigid_transform"),
    "estimators.rotation": ("RotationAndFocal", "estimate_rotation_and_focal"),
    "interval": ("Interval",),
    "pipelines.localization.locator": ("Location",),
    "pipelines.pipeline": ("State",),
    "pipelines.scan.registration": ("Registration",),
    "search.engine": ("Certificate",),
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that launch files and `gtm --help` do not wait for numba.
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
