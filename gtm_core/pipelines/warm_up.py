"""Fills numba's cache for every node: `python -m gtm_core.pipelines.warm_up`."""

import logging

from gtm_core.pipelines.mapping.mapper import Mapper
from gtm_core.pipelines.panorama import warm_up as panorama
from gtm_core.pipelines.scan.odometry import ScanOdometry
from gtm_core.pipelines.visual.odometry import VisualOdometry
from gtm_core.runtime.log import logger
from gtm_core.settings.groups import LidarParameters, StitchParameters, VisualParameters
from gtm_core.settings.nav2 import MappingParameters


def warm_up_all() -> None:
    VisualOdometry(VisualParameters()).warm_up()
    ScanOdometry(LidarParameters()).warm_up()
    # Mapping runs the 2-D odometry and the search of a map, which are all that localization needs.
    Mapper(LidarParameters(), MappingParameters()).warm_up()
    panorama.warm_up(StitchParameters())


if __name__ == "__main__":
    logger.addHandler(logging.StreamHandler())
    logger.setLevel(logging.INFO)
    warm_up_all()
