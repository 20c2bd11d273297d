"""Bags of a 2-D laser in the generated room."""

import itertools

import cv2
import numpy as np
from recordings import write_ros2

from gtm_core.geometry import planar_pose, planar_transform, transform
from gtm_core.io import messages
from gtm_core.io.formats.map_writer import write_map
from gtm_core.pipelines.frames import SECOND
from gtm_core.scene.room import TICKS_PER_S, Room, tour

ANGLES, MOUNT = np.linspace(-np.pi, np.pi, 360, endpoint=False), transform(None, (0.1, 0, 0.2))
POSES = tour(((0.3, 0, 0), (2.0, 0.8, 0), (1.0, 0, 1.5), (1.5, 0.7, -0.4), (0.2, 0, 0)))[0]
PERIOD = TICKS_PER_S // 5
TRUTH = POSES[:-PERIOD:PERIOD]


def laser_entries(mount=MOUNT, angles=ANGLES, change=lambda ranges: ranges, sweep_s=0.2, delay=0):
    """At 5 Hz. The robot is where it will be `delay` nanoseconds after each stamp."""
    room = Room()
    entries = [("/tf_static", 0, messages.tf_message(0, {("base_link", "laser"): mount}))]
    for tick in range(0, len(POSES) - PERIOD, PERIOD):
        stamp, start = tick * SECOND // TICKS_PER_S, tick + delay * TICKS_PER_S // SECOND
        ticks = start + np.arange(len(angles)) * round(sweep_s * TICKS_PER_S) // len(angles)
        moving = POSES[ticks.clip(max=len(POSES) - 1)]
        ranges = change(room.ranges(moving @ mount, angles, tick / TICKS_PER_S))
        scan = messages.laser_message(messages.header(stamp, "laser"), ranges, angles, sweep_s)
        entries.append(("/scan", stamp, scan))
    return entries


def write_laser(path, **options):
    return write_ros2(path, laser_entries(**options))


def write_room_map(folder, T_map_room=None):
    percent, corner = Room().occupancy_grid()
    origin = (np.eye(4) if T_map_room is None else T_map_room) @ planar_transform(*corner, 0)
    write_map(folder / "map.yaml", percent, 0.05, planar_pose(origin))
    return folder / "map.yaml"


def twin_rooms(folder):
    """Writes the map of two like rooms off a hall. Returns a drive out of one, and its poses."""
    percent = np.full((200, 280), -1, np.int8)
    for left in 20, 140:
        percent[20:100, left : left + 80] = percent[100:104, left + 8 : left + 26] = 0
        percent[20:45, left + 55 : left + 80] = -1
    percent[104:140, 5:275] = percent[140:190, 60:110] = 0
    percent[(cv2.dilate(np.uint8(percent == 0), np.ones((3, 3))) > 0) & (percent < 0)] = 100
    write_map(folder / "map.yaml", percent, 0.05, (0, 0, 0))

    corners = np.array([(4.2, 3.2), (1.85, 3.2), (1.85, 6.1), (4.5, 6.1)])
    path = np.vstack(
        [np.linspace(a, b, 15, endpoint=False) for a, b in itertools.pairwise(corners)]
    )
    entries, steps = (
        [("/tf_static", 0, messages.tf_message(0, {("base_link", "laser"): np.eye(4)}))],
        np.arange(0, 12, 0.01),
    )
    for index, place in enumerate(path):
        x, y = (
            ((place + np.array([np.cos(ANGLES), np.sin(ANGLES)]).T * steps[:, None, None]) / 0.05)
            .astype(int)
            .T
        )
        ranges = steps[(percent[y.clip(0, 199), x.clip(0, 279)] != 0).argmax(axis=1)] + 0.02
        stamp = index * SECOND // 5
        entries.append(
            (
                "/scan",
                stamp,
                messages.laser_message(messages.header(stamp, "laser"), ranges, ANGLES),
            )
        )
    return entries, [planar_transform(*place, 0) for place in path]
