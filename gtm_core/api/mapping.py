"""Mapping with a 2-D laser, one scan at a time."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.api.arguments import checked_parameters
from gtm_core.api.inputs import ScanFeed
from gtm_core.api.localization import SCAN_PARAMETERS, LocalizationResult, localization_result
from gtm_core.geometry import Array
from gtm_core.io.results.map_files import save_map, yaml_path
from gtm_core.pipelines.mapping import mapper
from gtm_core.pipelines.mapping.finished_map import FinishedMap
from gtm_core.settings.nav2 import MappingParameters, MapScanParameters


class Mapper:
    def __init__(self, **parameters: Any) -> None:
        allowed = *SCAN_PARAMETERS, *MappingParameters.definitions()
        values = checked_parameters(parameters, "mapping", allowed)
        mapping = MappingParameters.pick(values)
        self._pipeline = mapper.Mapper(
            mapping.with_laser_limits(MapScanParameters.pick(values)), mapping
        )
        self._feed = ScanFeed(self._pipeline, values)
        self._finished: FinishedMap | None = None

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
        self._finished = None
        return localization_result(estimate, pipeline.has_map, pipeline.covariance)

    def finish(self) -> Array:
        """Adjusts the whole map. Returns the final pose of each scan that got one, as N x 4 x 4."""
        return np.array([pose for _, pose in self._pipeline.trajectory(self._finished_map())])

    def save(self, path: str | os.PathLike[str]) -> list[str]:
        """Writes Nav2's YAML file and image, and keeps an earlier map. Returns the warnings."""
        return save_map(self._finished_map(), yaml_path(Path(path)))

    def _finished_map(self) -> FinishedMap:
        self._finished = self._finished or self._pipeline.finish(self._pipeline.submaps())
        return self._finished
