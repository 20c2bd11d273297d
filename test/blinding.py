"""What a scanner or a camera gives when it cannot see the world."""

from dataclasses import replace

import cv2
import numpy as np

from gtm_core.geometry import exp, inverse, log, rotation_from_vector
from gtm_core.pipelines.frames import Reading
from gtm_core.scene.street import T_BASE_CAMERA, T_BASE_LIDAR, Street, drive

KINDS = ("spray", "cover", "wall", "unrelated")


def blind_scans(kind, random):
    """Yields scans for ever. A cover or a wall stays the same but for noise."""
    rays = random.normal(size=(3000, 3))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    size, rotation = (
        random.uniform(0.35, 0.8, 3),
        rotation_from_vector((0, 0, random.uniform(0, 6))),
    )
    max_range, distance = random.choice([1.0, 1.0, 3.0, 8.0]), random.uniform(0.5, 3)
    while True:
        if kind == "spray":
            points = random.permuted(rays, axis=0) * random.uniform(0.3, max_range, (3000, 1))
        elif kind == "cover":
            points = rays / np.abs(rays / size).max(axis=1, keepdims=True)
        elif kind == "wall":
            facing = rays[rays[:, 0] > 0.2]
            points = facing * distance / facing[:, :1]
        else:
            pose = drive(70)[random.integers(70)] @ T_BASE_LIDAR
            yield Street(seed=random.integers(1, 10**6)).scan(pose)[0]
            continue
        yield (points + random.normal(0, 0.005, points.shape)) @ rotation


def blind_images(kind, random, shape):
    level = random.uniform(0, 220)
    shading = cv2.resize(random.normal(level, 10, (2, 3)), shape[::-1])
    while True:
        if kind == "spray":
            drops = cv2.GaussianBlur(random.normal(0, 400, shape), (0, 0), random.uniform(1.5, 5))
            image = level + drops
        elif kind == "unrelated":
            pose = drive(70)[random.integers(70)] @ T_BASE_CAMERA
            street = Street(seed=random.integers(1, 10**6))
            image = street.image(pose, size=shape[::-1]).mean(axis=2)
        else:
            image = (shading if kind == "wall" else level / 20) + random.normal(0, 2, shape)
        yield image.clip(0, 255).astype(np.uint8)


def with_wheels(frames, poses, radius=1.02):
    """The frames, with planar wheel odometry whose radius is off. The poses are the base's."""
    odometry = [np.eye(4)]
    for before, after in zip(poses, poses[1:], strict=False):
        twist = log(inverse(before) @ after) * (radius, radius, 0, 0, 0, 1)
        odometry.append(odometry[-1] @ exp(twist))
    return [replace(f, wheels=Reading(pose)) for f, pose in zip(frames, odometry, strict=False)]
