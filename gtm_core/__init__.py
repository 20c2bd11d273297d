"""Globally optimal, certified robust estimation. The names listed here are the public API."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gtm_core.errors import InputError
    from gtm_core.estimators.planar import PlanarMotion, estimate_planar_motion
    from gtm_core.estimators.rigid import RigidTransform, estimate_rigid_transform
    from gtm_core.search.engine import Certificate

__version__ = "1.0.0"
__all__ = [
    "Certificate",
    "InputError",
    "PlanarMotion",
    "RigidTransform",
    "estimate_planar_motion",
    "estimate_rigid_transform",
]
_MODULES = ("errors", "search.engine", "estimators.planar", "estimators.rigid")


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that launch files and `gtm --help` do not wait for numba.
    for module in _MODULES if name in __all__ else ():
        if value := getattr(importlib.import_module(f"{__name__}.{module}"), name, None):
            return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
