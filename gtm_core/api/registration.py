"""Global registration of two clouds."""

from typing import Any

from numpy.typing import ArrayLike

from gtm_core.api.arguments import as_valid_points, checked_parameters
from gtm_core.pipelines.scan.registration import Registration, register
from gtm_core.settings.groups import RegistrationParameters


def register_clouds(source: ArrayLike, target: ArrayLike, **parameters: Any) -> Registration:
    """The pose of one cloud in the other, with no initial guess. Use it only if `reliable`."""
    allowed = RegistrationParameters.definitions()
    values = checked_parameters(parameters, "scan_registration", allowed)
    clouds = as_valid_points("source", source), as_valid_points("target", target)
    return register(*clouds, RegistrationParameters.pick(values))
