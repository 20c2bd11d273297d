"""Takes maps from a topic, and prepares them in a thread, as a large one takes seconds."""

import zlib
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
from nav_msgs.msg import OccupancyGrid
from rclpy.node import Node

from gtm_core.errors import InputError
from gtm_core.geometry import planar_pose
from gtm_core.io.formats.maps import map_from_occupancies
from gtm_core.io.messages import frame_name, to_transform
from gtm_core.pipelines.scan.match import PriorMap
from gtm_core.runtime.log import logger, warn_throttled
from gtm_core.settings.groups import InputParameters, RegistrationParameters
from gtm_ros.subscriptions import AdaptiveSubscription

_MAX_YAW_RAD = 1e-4


class MapInput:
    def __init__(self, node: Node, topic: str, parameters: RegistrationParameters) -> None:
        self._parameters, self._thread = parameters, ThreadPoolExecutor(1)
        self._job: Future[tuple[PriorMap, str]] | None = None
        self._fingerprint: Any = None
        self._subscription = AdaptiveSubscription(
            node, topic, [OccupancyGrid], self._on_grid, InputParameters(qos_depth=1), None
        )

    @property
    def is_loading(self) -> bool:
        return self._job is not None

    def poll(self) -> tuple[PriorMap, str] | None:
        """A new map and its frame, once."""
        self._subscription.refresh()
        if self._job is None or not self._job.done():
            return None
        job, self._job = self._job, None
        try:
            return job.result()
        except InputError as error:
            warn_throttled("ignored a map: %s", error)
            return None

    def _on_grid(self, grid: OccupancyGrid) -> None:
        """Some servers send the same map again every second."""
        info = grid.info
        fingerprint = (
            grid.header.frame_id,
            info.resolution,
            info.width,
            info.origin,
            zlib.crc32(grid.data),
        )
        if fingerprint != self._fingerprint:
            if self._job:
                self._job.cancel()
            self._fingerprint, self._job = fingerprint, self._thread.submit(self._prepare, grid)

    def _prepare(self, grid: OccupancyGrid) -> tuple[PriorMap, str]:
        info = grid.info
        if len(grid.data) != info.width * info.height:
            raise InputError("its size does not match its data")
        percent = np.frombuffer(grid.data, np.int8).reshape(info.height, info.width)
        origin = to_transform(info.origin.position, info.origin.orientation)
        scan_map = map_from_occupancies(percent, info.resolution, origin)
        warn_if_turned(scan_map)
        scan_map.prepare(self._parameters)
        return scan_map, frame_name(grid.header.frame_id)


def warn_if_turned(scan_map: PriorMap) -> None:
    if abs(yaw := planar_pose(scan_map.T_map_grid)[2]) > _MAX_YAW_RAD:
        logger.warning(
            "the map's origin has a yaw of %.3f rad. It counts here, but AMCL and Nav2's costmaps "
            "ignore it, so the pose is wrong for them; set that yaw to 0",
            yaw,
        )
