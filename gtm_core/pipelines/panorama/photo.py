"""A picture and its features. Points are in half diagonals from the centre, whatever its size."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.pipelines.frames import ColourFrame

COARSE, FINE = 0.11e6, 0.6e6  # pixels at which features are sought
_THUMBNAIL = 0.03e6
_RATIO = 0.8
_SMALLEST_SIDE, _LARGEST_SIDE = 32, 32766


@dataclass(frozen=True, eq=False)
class Photo:
    name: str
    load: Callable[[], Array]  # the BGR image; large ones are not kept in memory
    size: tuple[int, int]
    centre: tuple[float, float]  # the principal point, in pixels
    focal: float | None  # in half diagonals, if it is calibrated
    thumbnail: Array
    points: Array  # strongest first
    descriptors: Array
    white: int  # the largest value that its bits can hold
    pixel: float  # the size of one pixel of the image that the features came from

    @property
    def radius(self) -> float:
        return math.hypot(*self.size) / 2

    def matrix(self, focal: float, shape: tuple[int, ...]) -> Array:
        """The camera matrix of a copy of this shape, for a focal length in half diagonals."""
        x, y = shape[1] / self.size[0], shape[0] / self.size[1]
        cx, cy = (self.centre[0] + 0.5) * x - 0.5, (self.centre[1] + 0.5) * y - 0.5
        return np.array(
            [[focal * self.radius * x, 0, cx], [0, focal * self.radius * y, cy], [0, 0, 1]]
        )


def shrunk(image: Array, pixels: float) -> Array:
    height, width = image.shape[:2]
    scale = math.sqrt(pixels / (height * width))
    if scale >= 1:
        return image
    size = max(round(width * scale), 2), max(round(height * scale), 2)
    if scale < 0.25:  # OpenCV averages a quarter of the pixels in a quarter of the time
        image = cv2.resize(image, (width // 2, height // 2), interpolation=cv2.INTER_LINEAR)
    return cv2.resize(image, size, interpolation=cv2.INTER_AREA)


def as_colour(image: Array) -> Array:
    return image if image.ndim == 3 else cv2.cvtColor(image, cv2.COLOR_GRAY2BGR)


def describe_photo(
    frame: ColourFrame, pixels: float, load: Callable[[], Array] | None = None
) -> Photo:
    """With `load`, the image is not kept."""
    image, camera = frame.image, frame.camera
    height, width = image.shape[:2]
    if not _SMALLEST_SIDE <= min(height, width) <= max(height, width) <= _LARGEST_SIDE:
        raise InputError(
            f"{width} x {height} pixels; each side needs {_SMALLEST_SIDE} to {_LARGEST_SIDE}"
        )
    small = shrunk(image, pixels)
    sift = cv2.SIFT.create(round(2.4 * math.sqrt(pixels)), contrastThreshold=0.015)
    keypoints, descriptors = sift.detectAndCompute(_for_features(small), None)
    order = np.argsort([-point.response for point in keypoints], kind="stable")
    places = np.array([point.pt for point in keypoints]).reshape(-1, 2)[order]
    descriptors = descriptors[order] if len(order) else np.zeros((0, 128), np.float32)
    centre = (camera.cx, camera.cy) if camera else ((width - 1) / 2, (height - 1) / 2)
    radius = math.hypot(width, height) / 2
    scale = np.divide((width, height), small.shape[1::-1])
    return Photo(
        frame.name,
        (lambda: as_colour(load())) if load else (lambda: as_colour(image)),
        (width, height),
        centre,
        camera.fx / radius if camera else None,
        as_colour(shrunk(small, _THUMBNAIL)),
        ((places + 0.25) * scale - 0.5 - centre) / radius,  # SIFT's places are a quarter pixel late
        np.sqrt(descriptors / (descriptors.sum(axis=1, keepdims=True) + 1e-6)),  # RootSIFT
        2 ** max(int(image.max()).bit_length(), 8) - 1 if image.dtype == np.uint16 else 255,
        float(scale.mean() / radius),
    )


def _for_features(image: Array) -> Array:
    if image.dtype == np.uint8:
        return image
    low, high = np.quantile(image[::3, ::3], [0.002, 0.998])
    return cv2.convertScaleAbs(np.maximum(image - low, 0), alpha=255 / max(high - low, 64))


def match_photos(first: Photo, second: Photo, *, count: int | None = None) -> tuple[Array, Array]:
    """The points of the distinct, mutual matches among each photo's strongest `count` features."""
    likeness = first.descriptors[:count] @ second.descriptors[:count].T
    if min(likeness.shape) < 2:
        return np.zeros((0, 2)), np.zeros((0, 2))
    rows, nearest = np.arange(len(likeness)), likeness.argmax(axis=1)
    best = likeness[rows, nearest]
    mutual = best >= likeness.max(axis=0)[nearest]
    likeness[rows, nearest] = 0
    kept = np.flatnonzero(mutual & (1 - best < _RATIO**2 * (1 - likeness.max(axis=1))))
    return first.points[kept], second.points[nearest[kept]]
