"""Reads the calibration files of ROS, OpenCV, Kalibr, EuRoC, KITTI, ORB-SLAM and VINS.

Entries are recognised by their keys, whichever tool wrote them. An unknown key that looks like
a distortion parameter is an error, since ignoring it would give a wrong calibration.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array, inverse, transform
from gtm_core.io.files import reading
from gtm_core.io.formats.calibration import (
    FISHEYE_MODELS,
    RADTAN_MODELS,
    Calibration,
    normalise_name,
    rectified_pair,
)
from gtm_core.io.formats.calibration_entries import Entries, read_entries

_KEY_PATTERNS = {  # each canonical key, and its spellings after normalise_name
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
_MATRIX_KEYS = "k", "d", "r", "p"
_INTRINSICS_KEYS = {"k", "p", "fx", "intrinsics"}  # any one of these defines a camera
_COEFFICIENT_KEYS = "k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6"  # in OpenCV's order
_CAMERA_LABEL = re.compile(
    r"(?<![a-z])(?:cam(?P<from0>\d)|camera(?P<from1>[12])(?=\.)|(?P<left>left)|(?P<right>right))",
    re.IGNORECASE,
)
_DISTORTION_KEY = re.compile(
    r"^dist(?!ance)|distort|coef|radial|tangential|^(k\d|s\d|xi|skew|omega)$"
)
_PINHOLE_MODELS = re.compile("|pinhole|rectified|perspective|opencv")
_COEFFICIENT_COUNTS = 4, 5, 8, 12, 14  # of OpenCV's distortion models


def read_calibration(path: Path, camera: int | None = None) -> Calibration:
    """The file's first camera, or the one of this number in KITTI's calib.txt."""
    with reading(path):
        entries = read_entries(path)
        if camera is not None and _kitti_projections(entries):
            return _kitti_camera(entries, camera)
        return _parse_rig(entries, "")[0]


def read_rig(path: Path, topic: str = "") -> list[Calibration]:
    """One camera or a stereo pair. If `topic` is the right camera's, only that camera."""
    with reading(path):
        return _parse_rig(read_entries(path), topic)


def _kitti_projections(entries: Entries) -> dict[int, Array | str]:
    rows = {
        int(name[-1]): row for name, row in entries.items() if re.match(r"P(_rect_0)?\d$", name)
    }
    return {} if any(re.match(r"[DKMR]1$", name) for name in entries) else rows


def _kitti_camera(entries: Entries, number: int) -> Calibration:
    if isinstance(row := _kitti_projections(entries).get(number, ""), str):
        raise InputError(f"no row P{number} of 12 numbers; add the camera's projection")
    return Calibration.of(p=row)


def _parse_rig(entries: Entries, topic: str) -> list[Calibration]:
    if rows := _kitti_projections(entries):
        first = 2 if 2 in rows and 0 not in rows else min(rows)
        return [_kitti_camera(entries, index) for index in (first, first + 1) if index in rows]
    shared, left_only, right_only = _group_by_camera(entries)
    left, right = shared | left_only, shared | right_only
    if right_only.keys() & _INTRINSICS_KEYS:
        if not left_only.keys() & _INTRINSICS_KEYS or right.get("topic") == topic:
            return [_parse_camera(right)]
        return [_parse_camera(left, np.eye(4)), _parse_camera(right, _stereo_extrinsics(right))]
    camera = _parse_camera(left)
    if baseline := _orb_slam_baseline(shared, camera):
        return list(rectified_pair(camera, camera, transform(None, (baseline, 0, 0))))
    return [camera]


def _group_by_camera(entries: Entries) -> list[Entries]:
    """The shared entries, the left camera's and the right camera's, under canonical keys."""
    groups: list[Entries] = [{}, {}, {}]
    unknown: Entries = {}
    for path, value in entries.items():
        label, (*parents, leaf) = _CAMERA_LABEL.search(path), _CAMERA_LABEL.sub("", path).split(".")
        group = 0 if label is None else 1 + int(label["from0"] or 0) + bool(label["right"])
        group += bool(label and label["from1"] == "2")
        name = normalise_name(leaf)
        stem, last = name[:-1], name[-1:]
        # The matrices K1 and K2 of a stereo pair differ from the coefficients k1 and k2 in size.
        is_matrix = len(value) > 3 and _canonical_key(stem) in _MATRIX_KEYS
        if is_matrix and last in "12lr" and not _canonical_key(name):
            name, group = stem, 1 + (last in "2r")
        if group > 2 or re.search("imu|header|viewer", normalise_name("".join(parents))):
            continue
        if "roi" in parents:
            groups[group][f"roi_{name}"] = value
        elif (key := _canonical_key(name)) and (key != "size" or len(value) == 2):
            groups[group][key] = value
        else:
            groups[group][name] = value
            unknown |= {} if name in _COEFFICIENT_KEYS and len(value) == 1 else {path: value}
    _reject_unknown_distortion(unknown, any(each.keys() & {"d", "k1", "k2"} for each in groups))
    return groups


def _canonical_key(name: str) -> str:
    return next((key for key, pattern in _KEY_PATTERNS.items() if re.fullmatch(pattern, name)), "")


def _reject_unknown_distortion(unknown: Entries, has_distortion: bool) -> None:
    for path, value in unknown.items():
        if not isinstance(value, str) and value.any():
            name = normalise_name(path.rpartition(".")[2])
            by_value = len(value) in _COEFFICIENT_COUNTS and np.abs(value).max() < 50
            by_value &= not (has_distortion or re.search("rot|quat|pose|extrinsic|err|^[qt]", name))
            by_name = _DISTORTION_KEY.search(name) and not re.search("std|err|dev|sigma", name)
            if by_value or by_name:
                raise InputError(
                    f"the key {path} may describe the lens, but is not understood; if it holds "
                    "OpenCV's k1, k2, p1, p2, k3, name it distortion_coefficients, else remove it"
                )


def _get_array(values: Entries, name: str, count: int = 0) -> Array:
    """The entry's numbers, which must be `count` if that is given. Empty if it is missing."""
    array = values.get(name, np.zeros(0))
    if (
        isinstance(array, str)
        or (count and len(array) not in (0, count))
        or not (abs(array) < 1e9).all()
    ):
        raise InputError(
            f"the entry for {name} must hold {count or 'only'} finite numbers; mend it"
        )
    return array


def _get_scalar(values: Entries, name: str) -> float:
    """The entry's number, or zero if it is missing."""
    return float(_get_array(values, name, 1).sum())


def _parse_camera(values: Entries, pose: Array | None = None) -> Calibration:
    camera_model, model = (
        str(values.get(name, "")) for name in ("camera_model", "distortion_model")
    )
    if FISHEYE_MODELS.fullmatch(normalise_name(camera_model)) or (
        not camera_model and _get_scalar(values, "fisheye")
    ):
        model = model or "fisheye"
    elif not (
        _PINHOLE_MODELS.fullmatch(normalise_name(camera_model))
        or RADTAN_MODELS.fullmatch(normalise_name(camera_model))
    ):
        raise InputError(
            f"the camera model {camera_model} is not supported; calibrate a pinhole or fisheye"
        )
    k, d = _get_array(values, "k"), _get_array(values, "d")
    if len(values.get("intrinsics", "")) == 9:
        k = _get_array(values, "intrinsics")
    elif not len(k):
        if "fx" in values and (missing := sorted({"fy", "cx", "cy"} - values.keys())):
            raise InputError(f"there is an fx, but no {missing[0]}; add it")
        scalars = [_get_scalar(values, name) for name in ("fx", "fy", "cx", "cy")]
        fx, fy, cx, cy = _get_array(values, "intrinsics", 4) if "intrinsics" in values else scalars
        k = np.array([fx, 0, cx, 0, fy, cy, 0, 0, 1])
        if not fx and "p" not in values:
            keys = ", ".join(list(values)[:6]) or "nothing"
            raise InputError(f"found no camera_matrix, K, intrinsics or fx, only {keys}; add one")
    if not len(d):
        first = 1 if "k1" in values else 2  # VINS names a fisheye's coefficients k2 to k5
        fisheye = FISHEYE_MODELS.fullmatch(normalise_name(model))
        names = [f"k{first + n}" for n in range(4)] if fisheye else _COEFFICIENT_KEYS
        d = np.array([_get_scalar(values, name) for name in names])

    def int_pair(first: str, second: str) -> tuple[int, int]:
        return int(_get_scalar(values, first)), int(_get_scalar(values, second))

    width, height = (
        _get_array(values, "size", 2) if "size" in values else int_pair("width", "height")
    )
    camera = Calibration.of(
        (int(width), int(height)), k, d, _get_array(values, "r"), _get_array(values, "p"), model
    )
    roi = int_pair("roi_xoffset", "roi_yoffset"), int_pair("roi_width", "roi_height")
    if "T_rig_camera" in values:
        pose = _get_pose(values, "T_rig_camera")
    camera = camera.cropped(*roi, int_pair("binningx", "binningy"))
    return camera if pose is None else replace(camera, pose=tuple(pose.ravel().tolist()))


def _get_pose(values: Entries, name: str) -> Array:
    numbers = _get_array(values, name)
    pose = (
        np.vstack([np.resize(numbers, (3, 4)), (0, 0, 0, 1)]) if len(numbers) else np.zeros((4, 4))
    )
    if len(numbers) not in (12, 16) or not np.allclose(
        pose[:3, :3] @ pose[:3, :3].T, np.eye(3), atol=1e-2
    ):
        raise InputError(f"the camera's pose ({name}) is not a rigid 4 x 4 transform; mend it")
    return pose


def _stereo_extrinsics(values: Entries) -> Array | None:
    """T_left_right, from the right camera's entries of Kalibr, ORB-SLAM or OpenCV."""
    if "T_camera_left" in values:
        return inverse(_get_pose(values, "T_camera_left"))
    for name in values.keys() & {"tc1c2", "tlr"}:
        return _get_pose(values, name)
    if "t" in values and "p" not in values and len(values.get("r", "")) == 9:  # stereoCalibrate
        rows = np.column_stack(
            [_get_array(values, "r").reshape(3, 3), np.resize(_get_array(values, "t", 3), 3)]
        )
        return inverse(_get_pose({"R and T": rows.ravel()}, "R and T"))
    return None


def _orb_slam_baseline(values: Entries, camera: Calibration) -> float:
    """The baseline of a rectified pair, from `b` or `bf`. Zero if there is neither."""
    return _get_scalar(values, "b") or _get_scalar(values, "bf") / camera.projection[0, 0]
