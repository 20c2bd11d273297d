"""Tours of the generated building, as scans for the pipelines."""

import functools
import itertools

from gtm_core.geometry import planar_transform
from gtm_core.io.formats.maps import map_from_occupancies
from gtm_core.io.recordings import replay
from gtm_core.io.recordings.topics import scan_roles
from gtm_core.io.sensors.scan_input import ScanInput
from gtm_core.scene.building import Building
from gtm_core.scene.building_tour import Tour
from gtm_core.scene.laser import MAP_RESOLUTION_M
from gtm_core.settings.groups import MountParameters

KIDNAP_S, KIDNAP_SCAN = 12.0, 120


@functools.cache
def tour(seed=0, people=10, kidnap_s=KIDNAP_S):
    return Tour(Building(seed), people, kidnap_s)


@functools.cache
def scans_of(tour, count=None):
    source = tour.source()
    roles, sensor = scan_roles(source, {"wheel_odom": "/odom"}), ScanInput(MountParameters(), True)
    replay.prime(source, roles, sensor)
    return list(map(sensor.frame, itertools.islice(replay.captures(source, roles, sensor), count)))


def grid_of(building, change=lambda percent: percent, cell=MAP_RESOLUTION_M):
    percent, origin = building.occupancy_grid()
    return map_from_occupancies(change(percent), cell, planar_transform(*origin, 0))


def messages_of(tour, seconds):
    """Topics, times and messages."""
    source = tour.source()
    end = tour.stamps[0] + seconds * 10**9
    records = itertools.takewhile(lambda each: each.time < end, source.records(set(source.topics)))
    return [(each.topic, each.time, each.message()) for each in records]
