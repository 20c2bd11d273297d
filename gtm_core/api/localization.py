"""Localization in a map: of one scan, or scan after scan."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from gtm_core.api.arguments import as_finite_array, as_pose, as_valid_points, checked_parameters
from gtm_core.api.inputs import ScanFeed
from gtm_core.geometry import Array, planar_transform
from gtm_core.io.formats.maps import map_from_points, read_map
from gtm_core.io.sensors.mounts import parse_mount
from gtm_core.pipelines.frames import Scan
from gtm_core.pipelines.localization import localizer
from gtm_core.pipelines.localization.initial_pose import InitialPose
from gtm_core.pipelines.localization.locator import Location, Locator
from gtm_core.pipelines.pipeline import Estimate, State
from gtm_core.pipelines.scan.match import PriorMap
from gtm_core.settings.groups import LidarParameters, MountParameters, RegistrationParameters
from gtm_core.settings.nav2 import MapScanParameters

SCAN_PARAMETERS = *MapScanParameters.definitions(), "mount", "imu_mount"


@dataclass(frozen=True)
class LocalizationResult:
    pose: Array | None  # T_map_base; None until the robot is found
    state: State
    degraded: bool
    doubt: str  # why it is degraded
    covariance: Array  # of the pose: along, then about the map's axes


def localization_result(
    estimate: Estimate, has_pose: bool, covariance: Array
) -> LocalizationResult:
    pose, report = estimate.pose.copy() if has_pose else None, estimate.report
    return LocalizationResult(pose, report.state, report.degraded, report.doubt, covariance.copy())


class Localizer:
    """`map` is as for `locate`. It waits for its searches, so every run gives the same poses."""

    def __init__(
        self,
        map: str | os.PathLike[str] | ArrayLike,
        *,
        initial_pose: ArrayLike | None = None,
        **parameters: Any,
    ) -> None:
        """`initial_pose` is a hint: x, y and yaw, or a 4 x 4 matrix."""
        values = checked_parameters(parameters, "localization", SCAN_PARAMETERS)
        self._pipeline = localizer.Localizer(_as_map(map), MapScanParameters.pick(values))
        self._feed = ScanFeed(self._pipeline, values)
        if initial_pose is not None:
            self._pipeline.suggest(InitialPose(_as_initial_pose(initial_pose)))

    def process(
        self,
        points: ArrayLike,
        time: float,
        *,
        times: ArrayLike | None = None,
        wheels: ArrayLike | None = None,
        gyro: ArrayLike | None = None,
    ) -> LocalizationResult:
        """The arguments are those of `ScanOdometry.process`."""
        estimate, pipeline = self._feed.process(points, time, times, wheels, gyro), self._pipeline
        return localization_result(estimate, pipeline.current is not None, pipeline.covariance)


def locate(
    points: ArrayLike, map: str | os.PathLike[str] | ArrayLike, **parameters: Any
) -> Location:
    """Searches a whole map: a Nav2 YAML file, or a cloud or its file. Use it only if `reliable`."""
    allowed = *RegistrationParameters.definitions(), "min_range", "max_range", "mount"
    values = checked_parameters(parameters, "locate", allowed)
    mount = parse_mount(MountParameters.pick(values).mount)
    scan = Scan(stamp=0, points=as_valid_points("points", points), T_base_sensor=mount)
    return Locator(_as_map(map), LidarParameters.pick(values)).run([scan])[0]


def _as_map(value: str | os.PathLike[str] | ArrayLike) -> PriorMap:
    if isinstance(value, str | os.PathLike):
        return read_map(Path(value))
    return map_from_points(as_valid_points("map", value))


def _as_initial_pose(value: Any) -> Array:
    if hasattr(value, "__len__") and len(value) == 3:
        return planar_transform(*as_finite_array("initial_pose", value, 3))
    return as_pose("initial_pose", value)
