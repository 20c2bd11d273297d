"""Calibrations as ROS, OpenCV, Kalibr, EuRoC, KITTI, ORB-SLAM and VINS write them.

All are read by the names of their entries. One that looks like part of a lens, and is not
understood, is named in a refusal.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array, inverse, transform
from gtm_core.io.files import reading
from gtm_core.io.formats.calibration import FISHEYE, RADIAL, Calibration, plain_name, rectified_pair
from gtm_core.io.formats.documents import Entries, read_entries

_NAMES = {
    "k": "k|m|mtx|(camera|cam|intrinsics?)(mat|mtx|matrix)|intrinsic",
    "d": "d|(dist|distortion)(coeffs?|coefs?|coefficients?|params|parameters)?",
    "r": "r|rectification(matrix)?",
    "p": "p|projection(matrix)?",
    "intrinsics": "intrinsics",
    "size": "resolution|(image|img)?size",
    "width": "(image|img)?width|cols",
    "height": "(image|img)?height|rows",
    "fx": "fx|fu|mu",
    "fy": "fy|fv|mv",
    "cx": "cx|cu|u0|ppx",
    "cy": "cy|cv|v0|ppy",
    "distortion_model": "dist(ortion)?(model|type)",
    "camera_model": "(camera)?(model|type)|modeltype",
    "fisheye": "(is|use)?fisheye(model)?",
    "T_rig_camera": "tbs",
    "T_camera_left": "tcncnm1",
    "topic": "rostopic",
}
_MATRICES = "k", "d", "r", "p"
_COEFFICIENTS = "k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6"  # in OpenCV's order
_SIDE = re.compile(
    r"(?<![a-z])(?:cam(?P<from0>\d)|camera(?P<from1>[12])(?=\.)|(?P<left>left)|(?P<right>right))",
    re.IGNORECASE,
)
_OF_A_LENS = re.compile(r"^dist(?!ance)|distort|coef|radial|tangential|^(k\d|s\d|xi|skew|omega)$")
_PINHOLES = re.compile("|pinhole|rectified|perspective|opencv")
_COEFFICIENT_COUNTS = 4, 5, 8, 12, 14


def read_calibration(path: Path, camera: int | None = None) -> Calibration:
    """The file's first camera, or the one of this number in KITTI's calib.txt."""
    with reading(path):
        entries = read_entries(path)
        if camera is not None and _kitti_rows(entries):
            return _kitti_camera(entries, camera)
        return _cameras(entries, "")[0]


def read_rig(path: Path, topic: str = "") -> list[Calibration]:
    """One camera or a stereo pair. If the file gives `topic` to the right camera, only that."""
    with reading(path):
        return _cameras(read_entries(path), topic)


def _kitti_rows(entries: Entries) -> dict[int, Array | str]:
    rows = {
        int(name[-1]): row for name, row in entries.items() if re.match(r"P(_rect_0)?\d$", name)
    }
    return {} if any(re.match(r"[DKMR]1$", name) for name in entries) else rows


def _kitti_camera(entries: Entries, number: int) -> Calibration:
    if isinstance(row := _kitti_rows(entries).get(number, ""), str):
        raise InputError(f"no row P{number} of 12 numbers; add the camera's projection")
    return Calibration.of(p=row)


def _cameras(entries: Entries, topic: str) -> list[Calibration]:
    if rows := _kitti_rows(entries):
        left = 2 if 2 in rows and 0 not in rows else min(rows)
        return [_kitti_camera(entries, each) for each in (left, left + 1) if each in rows]
    shared, *sides = _sorted_by_side(entries)
    left_values, right_values = (shared | side for side in sides)
    if sides[1].keys() & {"k", "p", "fx", "intrinsics"}:
        if (
            not sides[0].keys() & {"k", "p", "fx", "intrinsics"}
            or right_values.get("topic") == topic
        ):
            return [_camera(right_values)]
        return [_camera(left_values, np.eye(4)), _camera(right_values, _right_pose(right_values))]
    camera = _camera(left_values)
    if baseline := _baseline(shared, camera):
        return list(rectified_pair(camera, camera, transform(None, (baseline, 0, 0))))
    return [camera]


def _sorted_by_side(entries: Entries) -> list[Entries]:
    """What both cameras share, the left one's own, and the right one's, by the names of _NAMES."""
    groups: list[Entries] = [{}, {}, {}]
    unknown: Entries = {}
    for path, value in entries.items():
        side, (*parents, leaf) = _SIDE.search(path), _SIDE.sub("", path).split(".")
        number = 0 if side is None else 1 + int(side["from0"] or 0) + bool(side["right"])
        number += bool(side and side["from1"] == "2")
        name = plain_name(leaf)
        stem, last = name[:-1], name[-1:]  # as in K1 and D2, which are not the coefficients
        if len(value) > 3 and last in "12lr" and _known(stem) in _MATRICES and not _known(name):
            name, number = stem, 1 + (last in "2r")
        if number > 2 or re.search("imu|header|viewer", plain_name("".join(parents))):
            continue
        if "roi" in parents:
            groups[number][f"roi_{name}"] = value
        elif (known := _known(name)) and (known != "size" or len(value) == 2):
            groups[number][known] = value
        else:
            groups[number][name] = value
            unknown |= {} if name in _COEFFICIENTS and len(value) == 1 else {path: value}
    _refuse_lens_parts(unknown, any(each.keys() & {"d", "k1", "k2"} for each in groups))
    return groups


def _known(name: str) -> str:
    return next((key for key, pattern in _NAMES.items() if re.fullmatch(pattern, name)), "")


def _refuse_lens_parts(unknown: Entries, has_distortion: bool) -> None:
    for path, value in unknown.items():
        if not isinstance(value, str) and value.any():
            name = plain_name(path.rpartition(".")[2])
            alike = len(value) in _COEFFICIENT_COUNTS and np.abs(value).max() < 50
            alike &= not has_distortion and not re.search("rot|quat|pose|extrinsic|err|^[qt]", name)
            if alike or (_OF_A_LENS.search(name) and not re.search("std|err|dev|sigma", name)):
                raise InputError(
                    f"the key {path} may describe the lens, but is not understood; if it holds "
                    "OpenCV's k1, k2, p1, p2, k3, name it distortion_coefficients, else remove it"
                )


def _numbers(values: Entries, name: str, count: int = 0) -> Array:
    found = values.get(name, np.zeros(0))
    if (
        isinstance(found, str)
        or (count and len(found) not in (0, count))
        or not (abs(found) < 1e9).all()
    ):
        raise InputError(
            f"the entry for {name} must hold {count or 'only'} finite numbers; mend it"
        )
    return found


def _number(values: Entries, name: str) -> float:
    return float(_numbers(values, name, 1).sum())


def _camera(values: Entries, pose: Array | None = None) -> Calibration:
    kind, model = (str(values.get(name, "")) for name in ("camera_model", "distortion_model"))
    if FISHEYE.fullmatch(plain_name(kind)) or (not kind and _number(values, "fisheye")):
        model = model or "fisheye"
    elif not (_PINHOLES.fullmatch(plain_name(kind)) or RADIAL.fullmatch(plain_name(kind))):
        raise InputError(
            f"the camera model {kind} is not supported; calibrate a pinhole or fisheye"
        )
    k, d = _numbers(values, "k"), _numbers(values, "d")
    if len(values.get("intrinsics", "")) == 9:
        k = _numbers(values, "intrinsics")
    elif not len(k):
        if "fx" in values and (missing := sorted({"fy", "cx", "cy"} - values.keys())):
            raise InputError(f"there is an fx, but no {missing[0]}; add it")
        named = [_number(values, name) for name in ("fx", "fy", "cx", "cy")]
        fx, fy, cx, cy = _numbers(values, "intrinsics", 4) if "intrinsics" in values else named
        k = np.array([fx, 0, cx, 0, fy, cy, 0, 0, 1])
        if not fx and "p" not in values:
            keys = ", ".join(list(values)[:6]) or "nothing"
            raise InputError(f"found no camera_matrix, K, intrinsics or fx, only {keys}; add one")
    if not len(d):
        first = 1 if "k1" in values else 2  # VINS counts a fisheye's from two
        fisheye = FISHEYE.fullmatch(plain_name(model))
        names = [f"k{first + n}" for n in range(4)] if fisheye else _COEFFICIENTS
        d = np.array([_number(values, name) for name in names])

    def pair(first: str, second: str) -> tuple[int, int]:
        return int(_number(values, first)), int(_number(values, second))

    width, height = _numbers(values, "size", 2) if "size" in values else pair("width", "height")
    camera = Calibration.of(
        (int(width), int(height)), k, d, _numbers(values, "r"), _numbers(values, "p"), model
    )
    region = pair("roi_xoffset", "roi_yoffset"), pair("roi_width", "roi_height")
    if "T_rig_camera" in values:
        pose = _pose(values, "T_rig_camera")
    camera = camera.cropped(*region, pair("binningx", "binningy"))
    return camera if pose is None else replace(camera, pose=tuple(pose.ravel().tolist()))


def _pose(values: Entries, name: str) -> Array:
    numbers = _numbers(values, name)
    pose = (
        np.vstack([np.resize(numbers, (3, 4)), (0, 0, 0, 1)]) if len(numbers) else np.zeros((4, 4))
    )
    if len(numbers) not in (12, 16) or not np.allclose(
        pose[:3, :3] @ pose[:3, :3].T, np.eye(3), atol=1e-2
    ):
        raise InputError(f"the camera's pose ({name}) is not a rigid 4 x 4 transform; mend it")
    return pose


def _right_pose(values: Entries) -> Array | None:
    """In the left camera's frame."""
    if "T_camera_left" in values:
        return inverse(_pose(values, "T_camera_left"))
    for name in values.keys() & {"tc1c2", "tlr"}:
        return _pose(values, name)
    if "t" in values and "p" not in values and len(values.get("r", "")) == 9:  # of stereoCalibrate
        rows = np.column_stack(
            [_numbers(values, "r").reshape(3, 3), np.resize(_numbers(values, "t", 3), 3)]
        )
        return inverse(_pose({"R and T": rows.ravel()}, "R and T"))
    return None


def _baseline(values: Entries, camera: Calibration) -> float:
    """Of ORB-SLAM's rectified pair."""
    return _number(values, "b") or _number(values, "bf") / camera.projection[0, 0]
