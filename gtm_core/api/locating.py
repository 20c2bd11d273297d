"""The place of one scan in a map."""

import os
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from gtm_core.api.arguments import points_of, settings
from gtm_core.errors import InputError
from gtm_core.frames import Scan
from gtm_core.io.formats.maps import read_map
from gtm_core.io.sensors.mounts import parse_mount
from gtm_core.pipelines.locator import Location, Locator
from gtm_core.settings import LidarParameters, MountParameters


def locate(points: ArrayLike, map: str | os.PathLike[str], **parameters: Any) -> Location:
    """Searches a whole Nav2 map, given by its YAML file. Use the result only if `reliable`."""
    values = settings(parameters, "locate", ("threshold", "min_range", "max_range", "mount"))
    if not isinstance(map, str | os.PathLike):
        raise InputError("map must be the path of a Nav2 map.yaml")
    mount = parse_mount(MountParameters.pick(values).mount)
    scan = Scan(stamp=0, points=points_of("points", points), T_base_sensor=mount)
    return Locator(LidarParameters.pick(values)).run([scan], read_map(Path(map)))[0]
