"""Bags of a 2-D laser in the generated room."""

import numpy as np
from recordings import write_ros2

from gtm_core.frames import SECOND
from gtm_core.geometry import transform
from gtm_core.io import messages
from gtm_core.scene.room import TICKS, Room, tour

ANGLES, MOUNT = np.linspace(-np.pi, np.pi, 360, endpoint=False), transform(None, (0.1, 0, 0.2))
POSES = tour(((0.3, 0, 0), (2.0, 0.8, 0), (1.0, 0, 1.5), (1.5, 0.7, -0.4), (0.2, 0, 0)))[0]
PERIOD = TICKS // 5
TRUTH = POSES[:-PERIOD:PERIOD]


def laser_entries(mount=MOUNT, angles=ANGLES, change=lambda ranges: ranges):
    """At 5 Hz, each sweep taking the whole period."""
    room = Room()
    entries = [("/tf_static", 0, messages.tf_message(0, {("base_link", "laser"): mount}))]
    for tick in range(0, len(POSES) - PERIOD, PERIOD):
        stamp, moving = (
            tick * SECOND // TICKS,
            POSES[tick + np.arange(len(angles)) * PERIOD // len(angles)],
        )
        ranges = change(room.ranges(moving @ mount, angles, tick / TICKS))
        scan = messages.laser_message(messages.header(stamp, "laser"), ranges, angles, 0.2)
        entries.append(("/scan", stamp, scan))
    return entries


def write_laser(path, **options):
    return write_ros2(path, laser_entries(**options))
