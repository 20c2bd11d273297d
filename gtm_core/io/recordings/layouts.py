"""Finds the cameras and scans in a folder: plain, left and right, or as EuRoC and TUM have them."""

import re
from collections import Counter, defaultdict
from pathlib import Path

from gtm_core.errors import InputError
from gtm_core.io.files import IMAGE_SUFFIXES, files_in, reading, stamps_in_names
from gtm_core.io.formats.calibration import Calibration, rectified_pair
from gtm_core.io.formats.calibration_files import read_calibration, read_rig
from gtm_core.io.formats.clouds import CLOUD_SUFFIXES
from gtm_core.io.recordings.folders import Folder, Track, camera_tracks, scan_track
from gtm_core.io.recordings.frame_times import read_times, stamps_for
from gtm_core.runtime.log import logger

_CALIBRATIONS = (
    "camera.yaml",
    "calibration.yaml",
    "calib.txt",
    "sensor.yaml",
    "camchain.yaml",
    "ost.yaml",
)
_NOT_SCANS = re.compile(r"(times|calib|poses?|pairs|readme|licen[sc]e|groundtruth)(\b|_).*")
_LEFT = re.compile(r"left|(?<=^cam)0$", re.IGNORECASE)
_RIGHT = {"left": "right", "Left": "Right", "LEFT": "RIGHT", "0": "1"}


def calibration_file_in(*folders: Path) -> Path | None:
    return next((f / name for f in folders for name in _CALIBRATIONS if (f / name).exists()), None)


def open_plain_folder(path: Path) -> Folder:
    # KITTI and EuRoC keep the calibration and the times one folder up.
    name, above = path.resolve().name, path.resolve().parent
    kitti_camera = re.fullmatch(r"image_([0-3])", name)
    home = above if kitti_camera or name == "velodyne" else path
    times, tracks = read_times(home / "times.txt"), []
    if images := files_in(path, IMAGE_SUFFIXES):
        file = calibration_file_in(home, *[above] * (name == "data"))
        number = int(kitti_camera[1]) if kitti_camera else None
        calibration = read_calibration(file, number) if file else None
        tracks += camera_tracks("", "camera", images, stamps_for(images, times), calibration)
    elif cameras := _camera_folders(path):
        return Folder(path, _rig_tracks(path, cameras, times))
    scans = _scan_files(path)
    if scans and (len(scans) > 1 or not images):
        tracks.append(scan_track("lidar", scans, stamps_for(scans, times)))
    if not tracks:
        kinds = Counter(each.suffix or "folders" for each in path.iterdir())
        others = f", only {', '.join(kind for kind, _ in kinds.most_common(3))}" * bool(kinds)
        raise InputError(
            f"{path}: found no images, scans or bag that can be read{others}; give a KITTI or "
            "EuRoC sequence, a folder of PNG or JPEG images or of scans, or a bag"
        )
    return Folder(path, tracks)


def _images_of(folder: Path) -> list[Path]:
    return files_in(folder, IMAGE_SUFFIXES) or files_in(folder / "data", IMAGE_SUFFIXES)


def _camera_folders(path: Path) -> list[Path]:
    """The left one, and the right one if there is any."""
    if _images_of(path):
        return [path]
    with reading(path):
        folders = sorted((path / "mav0" if (path / "mav0").is_dir() else path).iterdir())
    for folder in folders:
        if _LEFT.search(folder.name) and "depth" not in folder.name and _images_of(folder):
            right = folder.with_name(_LEFT.sub(lambda m: _RIGHT.get(m[0], "right"), folder.name))
            return [folder, right] if _images_of(right) else [folder]
    return [folder for folder in folders if folder.name == "rgb" and _images_of(folder)]


def _rig_tracks(path: Path, cameras: list[Path], times: list[int] | None) -> list[Track]:
    images, calibrations = list(map(_images_of, cameras)), _calibrations(path, cameras)
    stamps = stamps_for(images[0], times)
    tracks = camera_tracks("", "camera", images[0], stamps, next(iter(calibrations), None))
    for files in images[1:]:
        by_name = {file.name: stamp for file, stamp in zip(images[0], stamps, strict=True)}
        if twins := [file for file in files if file.name in by_name]:
            files, stamps = twins, [by_name[file.name] for file in twins]
        elif named := stamps_in_names(files):
            stamps = named
        elif len(files) != len(stamps):
            raise InputError(
                f"{path}: left and right differ in their number of images; name them alike"
            )
        right = calibrations[1] if len(calibrations) > 1 else None
        tracks += camera_tracks("/right", "camera_right", files, stamps, right)
    return tracks


def _calibrations(path: Path, cameras: list[Path]) -> list[Calibration]:
    beside = (folder.with_suffix(".yaml") for folder in cameras)
    own = [
        calibration_file_in(folder) or file for folder, file in zip(cameras, beside, strict=True)
    ]
    if all(file.exists() for file in own):
        found = list(map(read_calibration, own))
    else:
        found = read_rig(file) if (file := calibration_file_in(path, cameras[0])) else []
    if len(found) == len(cameras) == 2:
        with reading(path):
            return list(rectified_pair(found[0], found[1]))
    return found


def _scan_files(path: Path) -> list[Path]:
    """The scans, without the other tables that data sets such as ETH's keep beside them."""
    files = files_in(path, CLOUD_SUFFIXES)
    files = [file for file in files if not _NOT_SCANS.fullmatch(file.name.lower())]
    families = defaultdict(list)
    for file in files:
        families[re.sub(r"\d+", "", file.name.lower())].append(file)
    with reading(path):
        sizes = {name: sum(f.stat().st_size for f in each) for name, each in families.items()}
    largest = families[max(sizes, key=sizes.__getitem__)] if families else []
    if 1 < len(largest) < len(files):
        logger.info("%s: reading the %d files named like %s", path, len(largest), largest[0].name)
    return largest if len(largest) > 1 else files
