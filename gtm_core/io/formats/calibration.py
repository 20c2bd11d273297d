"""A camera's calibration, and the files that hold one."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.io.files import reading
from gtm_core.io.formats.text import read_labelled, read_yaml

_FISHEYE = ("equidistant", "fisheye", "equi")
_RADIAL = ("", "none", "plumb_bob", "rational_polynomial", "radtan", "radial-tangential")


@dataclass(frozen=True)
class Calibration:
    """The fields of a CameraInfo, with any region of interest and binning already applied."""

    size: tuple[int, int]  # width and height, zero if unknown
    k: tuple[float, ...]
    d: tuple[float, ...]
    r: tuple[float, ...]
    p: tuple[float, ...]
    fisheye: bool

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
        k, r, p = checked_matrix("K", k, 3), checked_matrix("R", r, 3), checked_matrix("P", p, 4)
        d, model = np.asarray(d, float).ravel(), model.lower()
        if not _has_focal(k) and not _has_focal(p):
            raise InputError(
                "the camera is not calibrated (its focal length is zero); "
                "calibrate it, and publish the result or set calibration_file"
            )
        fisheye = model in _FISHEYE and _has_focal(k)
        if not _has_focal(k):
            k, d, r = p[:, :3], d[:0], np.eye(3)
        if not _has_focal(p):
            p = np.column_stack([k, np.zeros(3)])
        if d.any() and model not in _FISHEYE + _RADIAL:
            raise InputError(
                f"unknown distortion model {model!r}; "
                "use plumb_bob, rational_polynomial or equidistant"
            )
        d = np.trim_zeros(d, "b")
        if len(d) > (4 if fisheye else 14) or not (np.abs(d) < 1e9).all():
            raise InputError(f"the distortion coefficients do not suit the model {model!r}")
        r = r if np.allclose(r @ r.T, np.eye(3), atol=1e-2) else np.eye(3)
        k, d, r, p = (tuple(each.ravel().tolist()) for each in (k, d, r, p))
        return cls(size, k, d, r, p, fisheye)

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


def checked_matrix(name: str, values: ArrayLike, columns: int) -> Array:
    flat = np.asarray(values, float).ravel()
    if flat.size not in (0, 3 * columns) or not (np.abs(flat) < 1e9).all():
        raise InputError(f"{name} must hold {3 * columns} finite numbers; check the calibration")
    return flat.reshape(3, columns) if flat.size else np.zeros((3, columns))


def _has_focal(matrix: Array) -> bool:
    return bool(min(matrix[0, 0], matrix[1, 1]) > 1e-3)


def read_calibration(path: Path, camera: int | None = None) -> Calibration:
    """A YAML file of ROS, OpenCV, Kalibr or EuRoC, or a camera's row in KITTI's calib.txt."""
    with reading(path):
        if path.suffix.lower() == ".txt":
            rows = read_labelled(path)
            names = [f"P{camera}", f"P_rect_0{camera}"] if camera is not None else ["P0", "P2"]
            if not (name := next((name for name in names if name in rows), None)):
                raise InputError(f"no row {names[0]} of 12 numbers; add the camera's projection")
            return Calibration.of(p=rows[name])
        content = read_yaml(path)
        try:
            return _from_yaml(content.get("cam0", content))
        except InputError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError, OverflowError):
            raise InputError(
                "expected camera_matrix or intrinsics, with numbers; "
                "use the YAML that camera_calibration or Kalibr writes"
            ) from None


def _from_yaml(content: dict[str, Any]) -> Calibration:
    def numbers(*names: str) -> list[float]:
        entry: Any = next((content[name] for name in names if content.get(name)), ())
        return [float(value) for value in (entry["data"] if isinstance(entry, dict) else entry)]

    if "intrinsics" in content:
        fx, fy, cx, cy = numbers("intrinsics")
        k, (width, height) = [fx, 0, cx, 0, fy, cy, 0, 0, 1], content.get("resolution", (0, 0))
    elif "camera_matrix" in content:
        k = numbers("camera_matrix")
        width, height = content.get("image_width", 0), content.get("image_height", 0)
    else:
        raise KeyError("camera_matrix")
    return Calibration.of(
        (int(width), int(height)),
        k,
        numbers("distortion_coefficients", "distortion_coeffs"),
        numbers("rectification_matrix"),
        numbers("projection_matrix"),
        str(content.get("distortion_model") or ""),
    )
