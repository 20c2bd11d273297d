"""Global localization of one scan in a map."""

import os
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from gtm_core.api.arguments import as_valid_points, checked_parameters
from gtm_core.io.formats.maps import map_from_points, read_map
from gtm_core.io.sensors.mounts import parse_mount
from gtm_core.pipelines.frames import Scan
from gtm_core.pipelines.localization.locator import Location, Locator
from gtm_core.settings.groups import LidarParameters, MountParameters, RegistrationParameters


def locate(
    points: ArrayLike, map: str | os.PathLike[str] | ArrayLike, **parameters: Any
) -> Location:
    """Searches a whole map: a Nav2 YAML file, or a cloud or its file. Use it only if `reliable`."""
    allowed = *RegistrationParameters.definitions(), "min_range", "max_range", "mount"
    values = checked_parameters(parameters, "locate", allowed)
    mount = parse_mount(MountParameters.pick(values).mount)
    scan = Scan(stamp=0, points=as_valid_points("points", points), T_base_sensor=mount)
    if isinstance(map, str | os.PathLike):
        scan_map = read_map(Path(map))
    else:
        scan_map = map_from_points(as_valid_points("map", map))
    return Locator(LidarParameters.pick(values)).run([scan], scan_map)[0]
