"""Generated 3-D scans, and odometry on them."""

import numpy as np

from gtm_core.pipelines.frames import SECOND, Scan
from gtm_core.pipelines.scan.odometry import ScanOdometry
from gtm_core.scene.street import T_BASE_LIDAR, Street, drive
from gtm_core.settings.groups import LidarParameters

POSES = drive(70) @ T_BASE_LIDAR


def scans(poses, street=None, step=1):
    street = street or Street()
    return [
        Scan(stamp=i * SECOND // 10, points=street.scan(poses[i])[0])
        for i in range(0, len(poses), step)
    ]


def track(frames, **parameters):
    odometry = ScanOdometry(LidarParameters(**parameters))
    return [odometry.process(frame) for frame in frames]


def bare(*boxes):
    street = Street()
    street.boxes = np.array(boxes, float).reshape(-1, 11)
    return street


CORRIDOR = [[0, side, 1, 0, 500, 0.2, 3, 0, 1, 1, 1] for side in (-1.7, 1.7)]
