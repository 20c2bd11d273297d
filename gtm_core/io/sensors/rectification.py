"""Undistorts and rectifies a calibrated camera's images to those of an ideal pinhole camera."""

import functools
from dataclasses import dataclass, replace

import cv2
import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.io.formats.calibration import Calibration
from gtm_core.pipelines.frames import Pinhole
from gtm_core.runtime.log import warn_throttled

_MAX_SIDE_PX = 32766  # the limit of cv2.remap
_MIN_FOCAL_WIDTHS = 0.05  # a shorter one is probably not in pixels
_MAX_CENTRE_OFFSET_WIDTHS = 0.2
_SQUARE_PIXEL_TOLERANCE = 5e-4  # for the skew, and for the relative difference of fx and fy


@dataclass(frozen=True)
class Rectifier:
    camera: Pinhole
    R_ideal_sensor: Array
    maps: tuple[Array, Array] | None

    def __call__(self, image: Array) -> Array:
        if self.maps is None:
            return image
        # A black border would give corners that never move.
        return cv2.remap(image, *self.maps, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)

    def depth(self, depth: Array) -> Array:
        """Remaps a depth image. Interpolation would invent surfaces between near and far."""
        return depth if self.maps is None else cv2.remap(depth, *self.maps, cv2.INTER_NEAREST)


def is_rectified(setting: str, calibration: Calibration, topic: str) -> bool:
    if setting != "auto":
        return setting == "rectified"
    return "_rect" in topic or "/rect" in topic or _describes_a_larger_image(calibration)


def _describes_a_larger_image(calibration: Calibration) -> bool:
    """Whether K belongs to a sensor image from which this one was already rectified and cropped.

    Converters of KITTI's raw data publish such a K. Its principal point lies well right of and
    below both the image's centre and P's principal point.
    """
    centre = calibration.matrix[:2, 2]
    excess = centre - np.maximum(calibration.projection[:2, 2], np.divide(calibration.size, 2))
    return min(calibration.size) > 0 and bool((excess > np.multiply(calibration.size, 0.04)).all())


@functools.lru_cache(maxsize=4)
def make_rectifier(
    calibration: Calibration,
    shape: tuple[int, int],
    rectified: bool,
    left: Calibration | None,
    square_pixels: bool = False,
) -> Rectifier:
    """For a stereo camera, `left` gives the intrinsics that both images are mapped to.

    `square_pixels` asks for one focal length along both axes.
    """
    size = shape[::-1]
    actual = _scaled_intrinsics(
        calibration.projection if rectified else calibration.matrix, calibration, size
    )
    _check_intrinsics(actual, size)
    skew = 0.0 if rectified else calibration.k[1] / calibration.k[4]
    distorted = not rectified and (
        calibration.fisheye or bool(calibration.d) or abs(skew) > _SQUARE_PIXEL_TOLERANCE
    )
    rotation = np.reshape(calibration.r, (3, 3)) if left and not rectified else np.eye(3)
    if not np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-2):
        raise InputError("the calibration's R is not a rotation; calibrate the stereo pair again")
    ideal = actual
    if left or distorted:
        ideal = _scaled_intrinsics((left or calibration).projection, left or calibration, size)
    if square_pixels and abs(ideal.fy / ideal.fx - 1) > _SQUARE_PIXEL_TOLERANCE:
        ideal = replace(ideal, fx=max(ideal.fx, ideal.fy), fy=max(ideal.fx, ideal.fy))
    if not distorted and ideal == actual and np.allclose(rotation, np.eye(3), atol=1e-7):
        return Rectifier(ideal, rotation, None)
    if max(size) > _MAX_SIDE_PX:
        raise InputError(f"the image is more than {_MAX_SIDE_PX} pixels long; scale it down")
    fisheye = distorted and calibration.fisheye
    coefficients = np.zeros(4 if fisheye else 14)
    if distorted:
        coefficients[: len(calibration.d)] = calibration.d
    init_maps = cv2.fisheye.initUndistortRectifyMap if fisheye else cv2.initUndistortRectifyMap
    x, y = init_maps(actual.matrix, coefficients, rotation, ideal.matrix, size, cv2.CV_32FC1)
    return Rectifier(ideal, rotation, (x + np.float32(skew) * (y - np.float32(actual.cy)), y))


def _check_intrinsics(camera: Pinhole, size: tuple[int, ...]) -> None:
    if camera.fx < _MIN_FOCAL_WIDTHS * size[0]:
        raise InputError(
            f"a focal length of {camera.fx:g} cannot suit an image {size[0]} pixels wide; "
            "give the calibration in pixels"
        )
    if abs(camera.cx / size[0] - 0.5) > _MAX_CENTRE_OFFSET_WIDTHS or not 0 < camera.cy < size[1]:
        warn_throttled(
            "the calibration's centre (%.0f, %.0f) is far from that of the %d x %d image; "
            "is it for another size?",
            camera.cx,
            camera.cy,
            *size,
        )


def _scaled_intrinsics(matrix: Array, calibration: Calibration, size: tuple[int, ...]) -> Pinhole:
    """The intrinsics for images of this size, which may be scaled from the calibrated one."""
    if min(calibration.size) <= 0 or calibration.size == size:
        return Pinhole.of(matrix)
    scale_x, scale_y = np.divide(size, calibration.size).tolist()
    if abs(scale_x / scale_y - 1) > 0.01:
        raise InputError(
            f"the image is {size[0]} x {size[1]} but the calibration is for "
            f"{calibration.size[0]} x {calibration.size[1]}; calibrate at the image's size"
        )
    return Pinhole.of(matrix).resized(scale_x, scale_y)
