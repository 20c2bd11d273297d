"""Validated camera calibrations, and the rectification of a stereo pair."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.errors import InputError
from gtm_core.geometry import Array

FISHEYE_MODELS = re.compile("equi(distant)?|(opencv)?fisheye|kannalabrandt[48]?|kb4")
# RealSense's library also distorts forwards by its "inverse" model.
RADTAN_MODELS = re.compile(
    "|none|plumbbob|rationalpolynomial|radtan8?|radialtangential|(inverse|modified)?brownconrady"
)
_MIN_BASELINE_M = 0.003
_MAX_BASELINE_M = 5.0  # a larger one is probably in millimetres
_MIN_AXIS_COSINE = 0.85  # between the axes of a stereo pair's cameras, and of its baseline


def normalise_name(name: object) -> str:
    return re.sub("[^a-z0-9]", "", str(name).lower())


@dataclass(frozen=True)
class Calibration:
    """The fields of a CameraInfo, with any region of interest and binning already applied."""

    size: tuple[int, int]  # width and height, zero if unknown
    k: tuple[float, ...]
    d: tuple[float, ...]
    r: tuple[float, ...]
    p: tuple[float, ...]
    fisheye: bool
    pose: tuple[float, ...] = field(default=(), compare=False)  # T_rig_camera, if known

    @classmethod
    def of(
        cls,
        size: tuple[int, int] = (0, 0),
        k: ArrayLike = (),
        d: ArrayLike = (),
        r: ArrayLike = (),
        p: ArrayLike = (),
        model: str = "",
    ) -> "Calibration":
        """Validates the matrices, and derives any that is empty or zero from the others."""
        k, r, p = _parse_matrix("K", k, 3), _parse_matrix("R", r, 3), _parse_matrix("P", p, 4)
        d, model_name = np.asarray(d, float).ravel(), normalise_name(model)
        _check_intrinsics("K", k)
        _check_intrinsics("P", p)
        if not _has_focal_length(k) and not _has_focal_length(p):
            raise InputError(
                "the camera is not calibrated (its focal length is zero); "
                "calibrate it, and publish the result or set calibration_file"
            )
        fisheye = bool(FISHEYE_MODELS.fullmatch(model_name)) and _has_focal_length(k)
        if not _has_focal_length(k):
            k, d, r = p[:, :3], d[:0], np.eye(3)
        if not _has_focal_length(p):
            p = np.column_stack([k, np.zeros(3)])
        if d.any() and not fisheye and not RADTAN_MODELS.fullmatch(model_name):
            raise InputError(
                f"unknown distortion model {model!r}; "
                "use plumb_bob, rational_polynomial or equidistant"
            )
        d = np.trim_zeros(d, "b")
        if len(d) > (4 if fisheye else 14) or not (np.abs(d) < 1e9).all():
            raise InputError(f"the distortion coefficients do not suit the model {model!r}")
        r = r if r.any() else np.eye(3)
        return cls(size, _as_tuple(k), _as_tuple(d), _as_tuple(r), _as_tuple(p), fisheye)

    def cropped(
        self, corner: tuple[int, int], size: tuple[int, int], binning: tuple[int, int]
    ) -> "Calibration":
        """The calibration after cropping to a region of interest and binning. Zeros mean unset."""
        (x, y), (bin_x, bin_y) = corner, (max(each, 1) for each in binning)
        crop = np.diag([1 / bin_x, 1 / bin_y, 1])
        crop[:2, 2] = (0.5 - x) / bin_x - 0.5, (0.5 - y) / bin_y - 0.5
        size = (size[0] or self.size[0]) // bin_x, (size[1] or self.size[1]) // bin_y
        return replace(
            self, size=size, k=_as_tuple(crop @ self.matrix), p=_as_tuple(crop @ self.projection)
        )

    @property
    def matrix(self) -> Array:
        return np.reshape(self.k, (3, 3))

    @property
    def projection(self) -> Array:
        return np.reshape(self.p, (3, 4))

    @property
    def offset(self) -> Array:
        """The position of the rig's reference camera in this camera's rectified frame."""
        (fx, _, cx, x), (_, fy, cy, y), (*_, z) = self.projection
        return np.array([(x - cx * z) / fx, (y - cy * z) / fy, z])


def _parse_matrix(name: str, values: ArrayLike, columns: int) -> Array:
    flat = np.asarray(values, float).ravel()
    if flat.size not in (0, 3 * columns) or not (np.abs(flat) < 1e9).all():
        raise InputError(f"{name} must hold {3 * columns} finite numbers; check the calibration")
    return flat.reshape(3, columns) if flat.size else np.zeros((3, columns))


def _has_focal_length(matrix: Array) -> bool:
    return bool(min(matrix[0, 0], matrix[1, 1]) > 1e-3)


def _check_intrinsics(name: str, matrix: Array) -> None:
    (fx, _, cx), (k10, fy, cy), (k20, k21, k22) = matrix[:, :3]
    if _has_focal_length(matrix) and not (cx or cy) and k20 > 1 and k21 > 1:
        raise InputError(f"{name} is transposed, as MATLAB writes it; put cx and cy in column 3")
    not_triangular = max(abs(k10 / fy), abs(k20), abs(k21)) > 1e-6 if fy else False
    implausible = round(k22, 6) not in (0, 1) or not 0.2 * fy < fx < 5 * fy
    if max(fx, fy) > 1 and (not_triangular or implausible):
        raise InputError(f"{name} is not of the form [fx 0 cx; 0 fy cy; 0 0 1]; check its order")


def check_baseline(baseline: float, prefix: str) -> None:
    if baseline > _MAX_BASELINE_M:
        raise InputError(f"{prefix} a baseline of {baseline:g} m; is that in millimetres?")
    if baseline < _MIN_BASELINE_M:
        swap = "swap the cameras, or " * (baseline < -_MIN_BASELINE_M)
        raise InputError(
            f"{prefix} a baseline of {baseline:g} m; {swap}make P[0, 3] 0 for the left camera, and "
            "-fx * baseline for the right one"
        )


def rectified_pair(
    left: Calibration, right: Calibration, T_left_right: Array | None = None
) -> tuple[Calibration, Calibration]:
    """The pair with R and P computed from its extrinsics, unless P already has a baseline."""
    if T_left_right is None and left.pose and right.pose:
        T_left_right = np.linalg.solve(*np.reshape([left.pose, right.pose], (2, 4, 4)))
    if T_left_right is None or left.offset[0] - right.offset[0] >= _MIN_BASELINE_M:
        return left, right
    baseline = float(np.linalg.norm(T_left_right[:3, 3]))
    if baseline < _MIN_BASELINE_M:
        return left, right
    if not is_side_by_side(T_left_right):
        raise InputError(
            "by their poses the right camera is not to the right of the left one, looking the same "
            "way; swap them, or use mode mono"
        )
    x_axis = T_left_right[:3, 3] / baseline
    y_axis = np.cross(T_left_right[:3, 2] + (0, 0, 1), x_axis)
    y_axis /= np.linalg.norm(y_axis)
    R_rectified_left = np.array([x_axis, y_axis, np.cross(x_axis, y_axis)])
    P_left, P_right = left.projection * (1, 1, 1, 0), left.projection * (1, 1, 1, 0)
    P_right[0, 3] = -P_right[0, 0] * baseline
    return (
        replace(left, r=_as_tuple(R_rectified_left), p=_as_tuple(P_left)),
        replace(right, r=_as_tuple(R_rectified_left @ T_left_right[:3, :3]), p=_as_tuple(P_right)),
    )


def is_side_by_side(T_left_right: Array) -> bool:
    """Whether the cameras are roughly parallel, with the right one along the left one's x axis."""
    translation = T_left_right[:3, 3]
    parallel = min(T_left_right.diagonal()) > _MIN_AXIS_COSINE
    return bool(parallel and translation[0] > _MIN_AXIS_COSINE * np.linalg.norm(translation))


def _as_tuple(matrix: Array) -> tuple[float, ...]:
    return tuple(matrix.ravel().tolist())
