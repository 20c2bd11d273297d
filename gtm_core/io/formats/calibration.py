"""A camera's calibration, checked for sense."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.errors import InputError
from gtm_core.geometry import Array

FISHEYE = re.compile("equi(distant)?|(opencv)?fisheye|kannalabrandt[48]?|kb4")
# RealSense's library also distorts forwards by its "inverse" model.
RADIAL = re.compile(
    "|none|plumbbob|rationalpolynomial|radtan8?|radialtangential|(inverse|modified)?brownconrady"
)
_NARROWEST_RIG, _WIDEST_RIG = 0.003, 5.0  # metres
_ALIKE = 0.85  # a cosine


def plain_name(name: object) -> str:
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
    pose: tuple[float, ...] = field(default=(), compare=False)  # in its rig, if a file gives it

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
        """Check the matrices, and fill in those left empty or zero from the others."""
        k, r, p = _checked_matrix("K", k, 3), _checked_matrix("R", r, 3), _checked_matrix("P", p, 4)
        d, kind = np.asarray(d, float).ravel(), plain_name(model)
        _check_shape("K", k)
        _check_shape("P", p)
        if not _has_focal(k) and not _has_focal(p):
            raise InputError(
                "the camera is not calibrated (its focal length is zero); "
                "calibrate it, and publish the result or set calibration_file"
            )
        fisheye = bool(FISHEYE.fullmatch(kind)) and _has_focal(k)
        if not _has_focal(k):
            k, d, r = p[:, :3], d[:0], np.eye(3)
        if not _has_focal(p):
            p = np.column_stack([k, np.zeros(3)])
        if d.any() and not fisheye and not RADIAL.fullmatch(kind):
            raise InputError(
                f"unknown distortion model {model!r}; "
                "use plumb_bob, rational_polynomial or equidistant"
            )
        d = np.trim_zeros(d, "b")
        if len(d) > (4 if fisheye else 14) or not (np.abs(d) < 1e9).all():
            raise InputError(f"the distortion coefficients do not suit the model {model!r}")
        r = r if r.any() else np.eye(3)
        return cls(size, _flat(k), _flat(d), _flat(r), _flat(p), fisheye)

    def cropped(
        self, corner: tuple[int, int], size: tuple[int, int], bins: tuple[int, int]
    ) -> "Calibration":
        """To a region of interest, which is then binned. Zeros change nothing."""
        (x, y), (across, down) = corner, (max(each, 1) for each in bins)
        crop = np.diag([1 / across, 1 / down, 1])
        crop[:2, 2] = (0.5 - x) / across - 0.5, (0.5 - y) / down - 0.5
        size = (size[0] or self.size[0]) // across, (size[1] or self.size[1]) // down
        return replace(
            self, size=size, k=_flat(crop @ self.matrix), p=_flat(crop @ self.projection)
        )

    @property
    def matrix(self) -> Array:
        return np.reshape(self.k, (3, 3))

    @property
    def projection(self) -> Array:
        return np.reshape(self.p, (3, 4))

    @property
    def offset(self) -> Array:
        """Where the rig's reference camera lies in this camera's rectified frame."""
        (fx, _, cx, x), (_, fy, cy, y), (*_, z) = self.projection
        return np.array([(x - cx * z) / fx, (y - cy * z) / fy, z])


def _checked_matrix(name: str, values: ArrayLike, columns: int) -> Array:
    flat = np.asarray(values, float).ravel()
    if flat.size not in (0, 3 * columns) or not (np.abs(flat) < 1e9).all():
        raise InputError(f"{name} must hold {3 * columns} finite numbers; check the calibration")
    return flat.reshape(3, columns) if flat.size else np.zeros((3, columns))


def _has_focal(matrix: Array) -> bool:
    return bool(min(matrix[0, 0], matrix[1, 1]) > 1e-3)


def _check_shape(name: str, matrix: Array) -> None:
    (fx, _, cx), (below, fy, cy), (left, middle, corner) = matrix[:, :3]
    if _has_focal(matrix) and not (cx or cy) and left > 1 and middle > 1:
        raise InputError(f"{name} is transposed, as MATLAB writes it; put cx and cy in column 3")
    stray = max(abs(below / fy), abs(left), abs(middle)) > 1e-6 if fy else False
    if max(fx, fy) > 1 and (stray or round(corner, 6) not in (0, 1) or not 0.2 * fy < fx < 5 * fy):
        raise InputError(f"{name} is not of the form [fx 0 cx; 0 fy cy; 0 0 1]; check its order")


def check_baseline(metres: float, origin: str) -> None:
    if metres > _WIDEST_RIG:
        raise InputError(f"{origin} a baseline of {metres:g} m; is that in millimetres?")
    if metres < _NARROWEST_RIG:
        swap = "swap the cameras, or " * (metres < -_NARROWEST_RIG)
        raise InputError(
            f"{origin} a baseline of {metres:g} m; {swap}make P[0, 3] 0 for the left camera, and "
            "-fx * baseline for the right one"
        )


def rectified_pair(
    left: Calibration, right: Calibration, T_left_right: Array | None = None
) -> tuple[Calibration, Calibration]:
    """With R and P worked out from the cameras' poses, unless their P matrices have a baseline."""
    if T_left_right is None and left.pose and right.pose:
        T_left_right = np.linalg.solve(*np.reshape([left.pose, right.pose], (2, 4, 4)))
    if T_left_right is None or left.offset[0] - right.offset[0] >= _NARROWEST_RIG:
        return left, right
    baseline = float(np.linalg.norm(T_left_right[:3, 3]))
    if baseline < _NARROWEST_RIG:
        return left, right
    if not is_side_by_side(T_left_right):
        raise InputError(
            "by their poses the right camera is not to the right of the left one, looking the same "
            "way; swap them, or use mode mono"
        )
    across = T_left_right[:3, 3] / baseline
    down = np.cross(T_left_right[:3, 2] + (0, 0, 1), across)
    turn = np.array(
        [across, down / np.linalg.norm(down), np.cross(across, down / np.linalg.norm(down))]
    )
    first, second = left.projection * (1, 1, 1, 0), left.projection * (1, 1, 1, 0)
    second[0, 3] = -second[0, 0] * baseline
    return (
        replace(left, r=_flat(turn), p=_flat(first)),
        replace(right, r=_flat(turn @ T_left_right[:3, :3]), p=_flat(second)),
    )


def is_side_by_side(T_left_right: Array) -> bool:
    shift = T_left_right[:3, 3]
    return bool(min(T_left_right.diagonal()) > _ALIKE and shift[0] > _ALIKE * np.linalg.norm(shift))


def _flat(matrix: Array) -> tuple[float, ...]:
    return tuple(matrix.ravel().tolist())
