"""Validates a caller's arguments, and converts them for the pipelines."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.errors import MAX_PIXELS, InputError, check_size
from gtm_core.geometry import Array, quaternion_from_rotation
from gtm_core.io.formats.points import as_records, points_and_times
from gtm_core.settings.definition import definitions_of, reject_unknown
from gtm_core.settings.nodes import GROUPS


def checked_parameters(
    values: dict[str, Any], node: str, allowed: Collection[str]
) -> dict[str, Any]:
    """The parameter values as a node would get them. A mount may also be a 4 x 4 matrix."""
    reject_unknown(values, definitions_of(GROUPS[node]))
    for name in values.keys() - set(allowed):
        raise InputError(f"parameter {name} has a meaning only for the node; leave it out")
    values = {k: v.item() if isinstance(v, np.generic) else v for k, v in values.items()}
    for name in values.keys() & {"mount", "camera_mount", "imu_mount"}:
        if not isinstance(values[name], str):
            pose = as_pose(name, values[name])
            numbers = [*pose[:3, 3], *quaternion_from_rotation(pose[:3, :3])]
            values[name] = " ".join(str(float(number)) for number in numbers)
    return values


def as_finite_array(name: str, value: ArrayLike, *shape: int) -> Array:
    array = _as_numeric(name, value).astype(float)
    if array.shape != shape or not np.isfinite(array).all():
        shape_text = " x ".join(map(str, shape)) or "one"
        raise InputError(f"{name} must be {shape_text} finite numbers")
    return array


def as_pose(name: str, value: ArrayLike) -> Array:
    pose = as_finite_array(name, value, 4, 4)
    rotation = pose[:3, :3]
    rigid = np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-3) and np.linalg.det(rotation) > 0
    if not (rigid and np.allclose(pose[3], (0, 0, 0, 1))):
        raise InputError(f"{name} must be a rigid transform")
    return pose


def as_image(name: str, value: ArrayLike) -> Array:
    """A contiguous grey or BGR image of 8 or 16 bits."""
    image = _as_numeric(name, value)
    if image.ndim == 3 and image.shape[2] in (1, 4):
        image = image[..., 0] if image.shape[2] == 1 else image[..., :3]
    if (
        image.dtype not in (np.uint8, np.uint16)
        or image.shape[2:] not in ((), (3,))
        or image.ndim < 2
    ):
        raise InputError(
            f"{name} must be a grey or BGR image of uint8 or uint16, "
            f"not {image.dtype} of shape {image.shape}"
        )
    if not image.size:
        raise InputError(f"{name} is empty")
    check_size("pixels", image.shape[0] * image.shape[1], MAX_PIXELS)
    return np.ascontiguousarray(image)


def as_xyz(name: str, value: ArrayLike) -> Array:
    """N x 3 floats. A fourth column, such as intensity, is dropped, and a missing z is zero."""
    points = _as_numeric(name, value)
    if points.ndim != 2 or not 2 <= points.shape[1] <= 4:
        raise InputError(f"{name} must be N x 3 or N x 2, not of shape {points.shape}")
    return np.pad(points[:, :3].astype(float), ((0, 0), (0, max(3 - points.shape[1], 0))))


def as_valid_points(name: str, value: ArrayLike) -> Array:
    """As `as_xyz`, without the points that are not finite or lie at the origin."""
    return points_and_times(as_records(as_xyz(name, value)))[0]


def _as_numeric(name: str, value: ArrayLike) -> Array:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "uif":
        raise InputError(f"{name} must be an array of numbers, not {type(value).__name__}")
    return array
