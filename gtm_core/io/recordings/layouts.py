"""Finds the images and scans of a folder: flat, with left and right, or in EuRoC or TUM layout."""

import re
from collections import Counter, defaultdict
from pathlib import Path

from gtm_core.errors import InputError
from gtm_core.io.files import IMAGE_SUFFIXES, files_in, reading, stamps_in_names
from gtm_core.io.formats.calibration import Calibration, rectified_pair
from gtm_core.io.formats.calibration_files import read_calibration, read_rig
from gtm_core.io.formats.clouds import CLOUD_SUFFIXES
from gtm_core.io.recordings.folders import Folder, Track, camera_tracks, scan_track
from gtm_core.io.recordings.frame_times import assign_stamps, read_times
from gtm_core.runtime.log import logger

_CALIBRATION_NAMES = (
    "camera.yaml",
    "calibration.yaml",
    "calib.txt",
    "sensor.yaml",
    "camchain.yaml",
    "ost.yaml",
)
_METADATA_NAME = re.compile(r"(times|calib|poses?|pairs|readme|licen[sc]e|groundtruth)(\b|_).*")
_LEFT_NAME = re.compile(r"left|(?<=^cam)0$", re.IGNORECASE)
_LEFT_TO_RIGHT = {"left": "right", "Left": "Right", "LEFT": "RIGHT", "0": "1"}


def find_calibration_file(*folders: Path) -> Path | None:
    candidates = (folder / name for folder in folders for name in _CALIBRATION_NAMES)
    return next(filter(Path.exists, candidates), None)


def open_generic_folder(path: Path) -> Folder:
    # KITTI and EuRoC keep the calibration and the times one folder up.
    name, parent = path.resolve().name, path.resolve().parent
    kitti_camera = re.fullmatch(r"image_([0-3])", name)
    root = parent if kitti_camera or name == "velodyne" else path
    times, tracks = read_times(root / "times.txt"), []
    if images := files_in(path, IMAGE_SUFFIXES):
        file = find_calibration_file(root, *[parent] * (name == "data"))
        number = int(kitti_camera[1]) if kitti_camera else None
        calibration = read_calibration(file, number) if file else None
        tracks += camera_tracks("", "camera", images, assign_stamps(images, times), calibration)
    elif cameras := _camera_folders(path):
        return Folder(path, _rig_tracks(path, cameras, times))
    scans = _scan_files(path)
    if scans and (len(scans) > 1 or not images):
        tracks.append(scan_track("lidar", scans, assign_stamps(scans, times)))
    if not tracks:
        suffixes = Counter(each.suffix or "folders" for each in path.iterdir())
        others = f", only {', '.join(s for s, _ in suffixes.most_common(3))}" if suffixes else ""
        raise InputError(
            f"{path}: found no images, scans or bag that can be read{others}; give a KITTI or "
            "EuRoC sequence, a folder of PNG or JPEG images or of scans, or a bag"
        )
    return Folder(path, tracks)


def _image_files(folder: Path) -> list[Path]:
    return files_in(folder, IMAGE_SUFFIXES) or files_in(folder / "data", IMAGE_SUFFIXES)


def _camera_folders(path: Path) -> list[Path]:
    """The left or only camera's folder, followed by the right camera's if there is one."""
    if _image_files(path):
        return [path]
    with reading(path):
        folders = sorted((path / "mav0" if (path / "mav0").is_dir() else path).iterdir())
    for folder in folders:
        if _LEFT_NAME.search(folder.name) and "depth" not in folder.name and _image_files(folder):
            name = _LEFT_NAME.sub(lambda m: _LEFT_TO_RIGHT.get(m[0], "right"), folder.name)
            right = folder.with_name(name)
            return [folder, right] if _image_files(right) else [folder]
    return [folder for folder in folders if folder.name == "rgb" and _image_files(folder)]


def _rig_tracks(path: Path, cameras: list[Path], times: list[int] | None) -> list[Track]:
    images, calibrations = list(map(_image_files, cameras)), _read_calibrations(path, cameras)
    stamps = assign_stamps(images[0], times)
    tracks = camera_tracks("", "camera", images[0], stamps, next(iter(calibrations), None))
    for files in images[1:]:
        by_name = {file.name: stamp for file, stamp in zip(images[0], stamps, strict=True)}
        if matching := [file for file in files if file.name in by_name]:
            files, stamps = matching, [by_name[file.name] for file in matching]
        elif from_names := stamps_in_names(files):
            stamps = from_names
        elif len(files) != len(stamps):
            raise InputError(
                f"{path}: left and right differ in their number of images; name them alike"
            )
        right = calibrations[1] if len(calibrations) > 1 else None
        tracks += camera_tracks("/right", "camera_right", files, stamps, right)
    return tracks


def _read_calibrations(path: Path, cameras: list[Path]) -> list[Calibration]:
    siblings = (folder.with_suffix(".yaml") for folder in cameras)
    per_camera = [
        find_calibration_file(folder) or file
        for folder, file in zip(cameras, siblings, strict=True)
    ]
    if all(file.exists() for file in per_camera):
        found = list(map(read_calibration, per_camera))
    else:
        found = read_rig(file) if (file := find_calibration_file(path, cameras[0])) else []
    if len(found) == len(cameras) == 2:
        with reading(path):
            return list(rectified_pair(found[0], found[1]))
    return found


def _scan_files(path: Path) -> list[Path]:
    """The scan files, without the other tables that data sets such as ETH's keep beside them."""
    files = files_in(path, CLOUD_SUFFIXES)
    files = [file for file in files if not _METADATA_NAME.fullmatch(file.name.lower())]
    by_pattern = defaultdict(list)
    for file in files:
        by_pattern[re.sub(r"\d+", "", file.name.lower())].append(file)
    with reading(path):
        sizes = {name: sum(f.stat().st_size for f in each) for name, each in by_pattern.items()}
    largest = by_pattern[max(sizes, key=sizes.__getitem__)] if by_pattern else []
    if 1 < len(largest) < len(files):
        logger.info("%s: reading the %d files named like %s", path, len(largest), largest[0].name)
    return largest if len(largest) > 1 else files
