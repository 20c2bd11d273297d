"""KITTI's odometry sequences and raw drives."""

import calendar
import time
from pathlib import Path

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array, inverse, orthonormalised, rotation_from_vector, transform
from gtm_core.io.files import IMAGE_SUFFIXES, files_in
from gtm_core.io.formats.calibration_files import read_calibration
from gtm_core.io.formats.tables import read_labelled_rows, read_table
from gtm_core.io.formats.text import read_text
from gtm_core.io.recordings.folders import Folder, camera_tracks, mount_track, scan_track
from gtm_core.io.recordings.frame_times import assign_stamps, read_times
from gtm_core.pipelines.frames import R_BASE_OPTICAL, SECOND
from gtm_core.runtime.log import logger

_CAMERA_HEIGHT_M = 1.65  # from KITTI's drawing of its sensor setup
_EARTH_RADIUS_M = 6378137.0
_LEFT_FRAME, _RIGHT_FRAME, _LIDAR_FRAME = "camera_left", "camera_right", "velodyne"


def is_sequence(path: Path) -> bool:
    return any((path / name).is_dir() for name in ("image_0", "image_2", "velodyne"))


def is_raw_drive(path: Path) -> bool:
    return any(
        (path / name / "data").is_dir() for name in ("image_00", "image_02", "velodyne_points")
    )


def open_sequence(path: Path) -> Folder:
    times, calibration = read_times(path / "times.txt"), path / "calib.txt"
    images = {index: files_in(path / f"image_{index}", IMAGE_SUFFIXES) for index in range(4)}
    scans = files_in(path / "velodyne", {".bin"})
    rows = read_labelled_rows(calibration) if calibration.exists() else {}
    T_camera_lidar = None
    if "Tr" in rows:
        matrix = _get_row(rows, "Tr", 12, calibration).reshape(3, 4)
        T_camera_lidar = _rigid_transform(matrix[:, :3], matrix[:, 3])
    cameras = {i: (files, assign_stamps(files, times)) for i, files in images.items() if files}
    stamped_scans = scans, assign_stamps(scans, times)
    return _build_folder(path, calibration, cameras, stamped_scans, T_camera_lidar)


def open_raw_drive(path: Path) -> Folder:
    if path.resolve().name.endswith("_extract"):
        raise InputError(
            f"{path}: this drive is not rectified; download its 'synced+rectified' data"
        )

    def stream(name: str, suffixes: set[str]) -> tuple[list[Path], list[int]]:
        files = files_in(path / name / "data", suffixes)
        times = _read_timestamps(path / name / "timestamps.txt") if files else []
        return files, assign_stamps(files, times)

    streams = {index: stream(f"image_0{index}", IMAGE_SUFFIXES) for index in range(4)}
    cameras = {index: found for index, found in streams.items() if found[0]}
    scans = stream("velodyne_points", {".bin"})
    calibration = _find_raw_calibration(path, "calib_cam_to_cam.txt")
    T_camera_lidar = _read_lidar_extrinsics(path) if scans[0] else None
    return _build_folder(path, calibration, cameras, scans, T_camera_lidar)


def _build_folder(
    path: Path,
    calibration_file: Path,
    cameras: dict[int, tuple[list[Path], list[int]]],
    scans: tuple[list[Path], list[int]],
    T_camera_lidar: Array | None,
) -> Folder:
    """The topics of one stereo pair and the lidar, with base_link on the road below camera 0."""
    T_base_camera = transform(R_BASE_OPTICAL, (0, 0, _CAMERA_HEIGHT_M))
    tracks, mounts = [], {}
    lefts = [index for index in (0, 2) if index in cameras]
    for left in sorted(lefts, key=lambda index: index + 1 not in cameras)[:1]:
        for index, prefix, frame in (left, "", _LEFT_FRAME), (left + 1, "/right", _RIGHT_FRAME):
            if index in cameras:
                calibrated = calibration_file.exists()
                calibration = read_calibration(calibration_file, index) if calibrated else None
                tracks += camera_tracks(prefix, frame, *cameras[index], calibration)
                offset = -calibration.offset if calibration else np.zeros(3)
                mounts["base_link", frame] = T_base_camera @ transform(None, offset)
    if scans[0]:
        tracks.append(scan_track(_LIDAR_FRAME, *scans))
        if T_camera_lidar is None:
            logger.info("%s has no row Tr, so poses are in the scanner's frame", calibration_file)
        else:
            mounts["base_link", _LIDAR_FRAME] = T_base_camera @ T_camera_lidar
            mounts["base_link", "camera_0"] = T_base_camera
    if not tracks:
        raise InputError(f"{path}: the KITTI folders hold no images or scans; unpack them here")
    if mounts:
        tracks.insert(0, mount_track(min(track.stamps[0] for track in tracks), mounts))
    return Folder(path, tracks, "camera_0" if ("base_link", "camera_0") in mounts else None)


def raw_ground_truth(path: Path) -> tuple[Array, Array]:
    """The times in seconds and the poses of camera 0, from a raw drive's OXTS records."""
    files = files_in(path / "oxts" / "data", {".txt"})
    if not files:
        raise InputError(f"{path}: no oxts/data, so no ground truth; give a file of poses")
    stamps = assign_stamps(files, _read_timestamps(path / "oxts" / "timestamps.txt"))
    records = np.array([read_table(file, 6).numbers[0, :6] for file in files])
    latitude, longitude = np.radians(records[:, :2].T)
    scale = _EARTH_RADIUS_M * np.cos(latitude[0])  # Mercator, true to scale at the start
    positions = np.column_stack(
        [scale * longitude, scale * np.log(np.tan(np.pi / 4 + latitude / 2)), records[:, 2]]
    )
    T_camera_lidar = _read_lidar_extrinsics(path)
    T_imu_camera = inverse(T_camera_lidar @ _read_raw_extrinsics(path, "calib_imu_to_velo.txt"))
    poses = []
    for position, angles in zip(positions - positions[0], records[:, 3:], strict=True):
        roll, pitch, yaw = (rotation_from_vector(row) for row in np.diag(angles))
        poses.append(transform(yaw @ pitch @ roll, position) @ T_imu_camera)
    return np.divide(stamps, SECOND), inverse(poses[0]) @ np.array(poses)


def _find_raw_calibration(drive: Path, name: str) -> Path:
    for folder in drive.resolve().parent, drive.absolute().parent, drive:
        if (folder / name).exists():
            return folder / name
    raise InputError(f"{drive}: no {name} one folder up; unpack that day's calibration there")


def _read_lidar_extrinsics(drive: Path) -> Array:
    """T_camera_lidar, for the rectified camera 0."""
    file = _find_raw_calibration(drive, "calib_cam_to_cam.txt")
    rotation = _get_row(read_labelled_rows(file), "R_rect_00", 9, file)
    rectification = _rigid_transform(rotation, np.zeros(3))
    return rectification @ _read_raw_extrinsics(drive, "calib_velo_to_cam.txt")


def _read_raw_extrinsics(drive: Path, name: str) -> Array:
    file = _find_raw_calibration(drive, name)
    rows = read_labelled_rows(file)
    return _rigid_transform(_get_row(rows, "R", 9, file), _get_row(rows, "T", 3, file))


def _get_row(rows: dict[str, Array], name: str, size: int, file: Path) -> Array:
    if name not in rows or rows[name].size != size or not (np.abs(rows[name]) < 1e6).all():
        raise InputError(f"{file}: row {name} must hold {size} numbers; restore the file")
    return rows[name]


def _rigid_transform(rotation: Array, translation: Array) -> Array:
    return orthonormalised(transform(rotation.reshape(3, 3), translation.ravel()))


def _read_timestamps(path: Path) -> list[int] | None:
    """Reads lines like `2011-09-26 13:02:25.964389445`. A dropped scan leaves an empty line."""
    if not path.exists():
        return None
    stamps = []
    for number, line in enumerate(read_text(path).strip().splitlines(), 1):
        if line.strip():
            date, _, fraction = line.strip().replace("T", " ").replace(",", ".").partition(".")
            try:
                seconds = calendar.timegm(time.strptime(date, "%Y-%m-%d %H:%M:%S"))
                stamps.append(seconds * SECOND + int(fraction.ljust(9, "0")[:9]))
            except ValueError:
                seconds = -1
            if not 0 <= seconds < 2**31:
                raise InputError(f"{path}: line {number} is not a date and time; restore the file")
    return stamps
