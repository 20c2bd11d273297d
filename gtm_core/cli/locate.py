"""`gtm locate`: global localization in a map."""

import argparse
import json
import math
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from gtm_core.cli.options import chosen_topics, parameter_values
from gtm_core.errors import InputError, NoResultError
from gtm_core.geometry import planar_pose
from gtm_core.io.files import protect_inputs, reading
from gtm_core.io.formats.clouds import CLOUD_SUFFIXES, read_points
from gtm_core.io.formats.maps import map_files, read_map
from gtm_core.io.recordings import replay
from gtm_core.io.recordings.opening import open_source
from gtm_core.io.recordings.topics import Roles, scan_roles
from gtm_core.io.results.drawing import check_figure_name, plot_location
from gtm_core.io.sensors.mounts import parse_mount
from gtm_core.io.sensors.scan_input import ScanInput
from gtm_core.pipelines.frames import Scan
from gtm_core.pipelines.localization.locator import Locator
from gtm_core.runtime.log import warn_throttled
from gtm_core.settings.groups import LidarParameters, MountParameters


def locate(arguments: argparse.Namespace) -> None:
    values, scan_map = parameter_values(arguments, "locate"), read_map(arguments.map)
    if arguments.picture:
        check_figure_name(arguments.picture)
        protect_inputs([arguments.picture], [arguments.source, *map_files(arguments.map)])
    locator = Locator(scan_map, LidarParameters.pick(values))
    locator.warm_up()
    scans = _read_scans(arguments.source, values, chosen_topics(arguments), scan_map.is_2d)
    with reading(arguments.source):
        result, query_result = locator.run(scans)

    x, y, yaw = planar_pose(result.T_map_base)
    outcome = f"NOT reliable: {result.doubt}" if result.doubt else "reliable"
    if arguments.json:
        print(json.dumps(asdict(result) | {"reliable": result.reliable}, default=np.ndarray.tolist))
    elif query_result.match.has_pose:
        print(
            f"x {x:.3f} m, y {y:.3f} m, yaw {math.degrees(yaw):.1f} degrees at {result.stamp:.3f} s"
        )
        print(
            f"{outcome}; {result.scans} scans, margin {result.margin:.2f}, {result.seconds:.2f} s"
        )
    if arguments.picture:
        plot_location(arguments.picture, outcome, scan_map, query_result)
    if not result.reliable:
        raise NoResultError(f"not reliable: {result.doubt}")


def _read_scans(path: Path, values: dict[str, Any], topics: Roles, laser: bool) -> Iterator[Scan]:
    mounts = MountParameters.pick(values)
    if path.suffix.lower() in CLOUD_SUFFIXES and not path.is_dir():
        yield Scan(stamp=0, points=read_points(path), T_base_sensor=parse_mount(mounts.mount))
        return
    source = open_source(path)
    roles = scan_roles(source, topics, laser_first=laser)
    sensor = ScanInput(mounts, "scan" in roles)
    replay.prime(source, roles, sensor)
    for capture in replay.captures(source, roles, sensor):
        if capture.T_base_sensor is None:
            warn_throttled("no mount is known, so the base is put at the scanner; set --mount")
        try:
            yield sensor.frame(capture)
        except InputError as error:
            warn_throttled("skipped a scan: %s", error)
