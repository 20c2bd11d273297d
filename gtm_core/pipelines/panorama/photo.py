"""A photo and its SIFT features.

Points are measured from the principal point in half diagonals, so photos may differ in resolution.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import cv2
import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.pipelines.frames import ColourFrame

_THUMBNAIL_PIXELS = 0.03e6
_LOWE_RATIO = 0.8
_MIN_SIDE_PX = 32
_MAX_SIDE_PX = 32766  # the limit of cv2.remap


@dataclass(frozen=True, eq=False)
class Photo:
    name: str
    load: Callable[[], Array]  # the BGR image; large ones are not kept in memory
    size: tuple[int, int]
    principal_point: tuple[float, float]  # in pixels
    focal: float | None  # in half diagonals, if it is calibrated
    thumbnail: Array
    points: Array  # strongest first
    descriptors: Array
    white_level: int  # the largest value at its bit depth
    pixel_size: float  # in half diagonals, at the resolution of the feature detection

    @property
    def half_diagonal(self) -> float:
        """In pixels."""
        return math.hypot(*self.size) / 2

    def camera_matrix(self, focal: float, shape: tuple[int, ...]) -> Array:
        """K of the photo resized to `shape`, for a focal length in half diagonals."""
        x, y = shape[1] / self.size[0], shape[0] / self.size[1]
        cx, cy = (
            (self.principal_point[0] + 0.5) * x - 0.5,
            (self.principal_point[1] + 0.5) * y - 0.5,
        )
        return np.array(
            [
                [focal * self.half_diagonal * x, 0, cx],
                [0, focal * self.half_diagonal * y, cy],
                [0, 0, 1],
            ]
        )


def downscale(image: Array, max_pixels: float) -> Array:
    height, width = image.shape[:2]
    scale = math.sqrt(max_pixels / (height * width))
    if scale >= 1:
        return image
    size = max(round(width * scale), 2), max(round(height * scale), 2)
    if scale < 0.25:  # halving first makes the area filter four times as fast
        image = cv2.resize(image, (width // 2, height // 2), interpolation=cv2.INTER_LINEAR)
    return cv2.resize(image, size, interpolation=cv2.INTER_AREA)


def detect_features(
    frame: ColourFrame, max_pixels: float, reload: Callable[[], Array] | None = None
) -> Photo:
    """Detects on a copy of at most `max_pixels`. With `reload`, the image is not kept in memory."""
    image, camera = frame.image, frame.camera
    height, width = image.shape[:2]
    if not _MIN_SIDE_PX <= min(height, width) <= max(height, width) <= _MAX_SIDE_PX:
        raise InputError(
            f"{width} x {height} pixels; each side needs {_MIN_SIDE_PX} to {_MAX_SIDE_PX}"
        )
    small = downscale(image, max_pixels)
    keypoints, descriptors = _root_sift(_as_8_bit(small), round(2.4 * math.sqrt(max_pixels)))
    principal_point = (camera.cx, camera.cy) if camera else ((width - 1) / 2, (height - 1) / 2)
    half_diagonal = math.hypot(width, height) / 2
    scale = np.divide((width, height), small.shape[1::-1])
    bits = max(int(image.max()).bit_length(), 8) if image.dtype == np.uint16 else 8
    return Photo(
        name=frame.name,
        load=(lambda: _as_bgr(reload())) if reload else (lambda: _as_bgr(image)),
        size=(width, height),
        principal_point=principal_point,
        focal=camera.fx / half_diagonal if camera else None,
        thumbnail=_as_bgr(downscale(small, _THUMBNAIL_PIXELS)),
        # OpenCV's SIFT keypoints are biased by a quarter of a pixel.
        points=((keypoints + 0.25) * scale - 0.5 - principal_point) / half_diagonal,
        descriptors=descriptors,
        white_level=2**bits - 1,
        pixel_size=float(scale.mean() / half_diagonal),
    )


def match_features(
    first: Photo, second: Photo, max_features: int | None = None
) -> tuple[Array, Array]:
    """The points of the mutual nearest neighbours that pass Lowe's ratio test."""
    similarity = first.descriptors[:max_features] @ second.descriptors[:max_features].T
    if min(similarity.shape) < 2:
        return np.zeros((0, 2)), np.zeros((0, 2))
    rows, nearest = np.arange(len(similarity)), similarity.argmax(axis=1)
    best = similarity[rows, nearest]
    mutual = best >= similarity.max(axis=0)[nearest]
    similarity[rows, nearest] = 0
    kept = np.flatnonzero(mutual & (1 - best < _LOWE_RATIO**2 * (1 - similarity.max(axis=1))))
    return first.points[kept], second.points[nearest[kept]]


def _root_sift(image: Array, max_features: int) -> tuple[Array, Array]:
    """The keypoints' pixels and their RootSIFT descriptors, strongest first."""
    sift = cv2.SIFT.create(max_features, contrastThreshold=0.015)
    keypoints, descriptors = sift.detectAndCompute(image, None)
    order = np.argsort([-point.response for point in keypoints], kind="stable")
    pixels = np.array([point.pt for point in keypoints]).reshape(-1, 2)[order]
    descriptors = descriptors[order] if len(order) else np.zeros((0, 128), np.float32)
    return pixels, np.sqrt(descriptors / (descriptors.sum(axis=1, keepdims=True) + 1e-6))


def _as_bgr(image: Array) -> Array:
    return image if image.ndim == 3 else cv2.cvtColor(image, cv2.COLOR_GRAY2BGR)


def _as_8_bit(image: Array) -> Array:
    """Stretches the contrast of a 16-bit image, since SIFT takes only 8 bits."""
    if image.dtype == np.uint8:
        return image
    low, high = np.quantile(image[::3, ::3], [0.002, 0.998])
    return cv2.convertScaleAbs(np.maximum(image - low, 0), alpha=255 / max(high - low, 64))
