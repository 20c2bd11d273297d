"""Registration of two clouds."""

from typing import Any

from numpy.typing import ArrayLike

from gtm_core.api.arguments import points_of, settings
from gtm_core.pipelines.scan.registration import Registration, register
from gtm_core.settings.groups import RegistrationParameters


def register_clouds(source: ArrayLike, target: ArrayLike, **parameters: Any) -> Registration:
    """The pose of one cloud in the other, with no initial guess. Use it only if `reliable`."""
    values = settings(parameters, "scan_registration", RegistrationParameters.definitions())
    clouds = points_of("source", source), points_of("target", target)
    return register(*clouds, RegistrationParameters.pick(values))
