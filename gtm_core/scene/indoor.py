"""The tour of the generated room as a robot would record it: camera, depth, wheels and gyro."""

import functools
from pathlib import Path

import cv2
import numpy as np

from gtm_core.geometry import Array, rotation_from_vector, transform
from gtm_core.io import messages
from gtm_core.io.formats.calibration import Calibration
from gtm_core.io.formats.map_writer import write_map
from gtm_core.io.formats.trajectories import tum_row
from gtm_core.io.messages import Message
from gtm_core.io.recordings.folders import Folder, Track, mount_track
from gtm_core.io.results.bag import write_bag
from gtm_core.io.sensors.camera_info import calibration_message
from gtm_core.pipelines.frames import SECOND
from gtm_core.scene.laser import MAP_RESOLUTION_M
from gtm_core.scene.room import (
    CAMERA,
    IMAGE_SIZE,
    RATE,
    T_BASE_CAMERA,
    TICKS_PER_S,
    TOUR,
    Room,
    integrate,
    tour,
)

BAG, MAP, TRUTH = "indoor.mcap", "map.yaml", "true_poses.txt"
DEPTH, WHEELS, IMU = "/camera/depth/compressedDepth", "/wheel_odom", "/imu"
T_BASE_LASER = transform(None, (0.05, 0, 0.2))
T_BASE_IMU = transform(rotation_from_vector((np.pi, 0, 0)), (-0.05, 0.03, 0.1))  # upside down
_GYRO_BIAS_RAD_S = np.array([0.004, -0.003, 0.008])
_GYRO_NOISE_RAD_S = 0.003  # in each message
_GYRO_RATE_HZ = 100
_LASER_RATE_HZ = 10
_BEAM_ANGLES_RAD = np.radians(np.arange(-180, 180))
_WHEEL_RATE_HZ = 50
_WHEEL_LINEAR_SCALE = 1.03  # measured over true speed
_WHEEL_ANGULAR_SCALE = 1.05
_SLIP_INTERVALS_S = ((3.0, 3.6), (19.0, 19.8))  # in which one wheel spins
_SLIP_TWIST = np.array([0.3, 0, 0, 0, 0, 0.2])


def _wheel_odometry(twists: Array) -> Array:
    """The pose at every tick, from wheels that are miscalibrated and slip twice."""
    measured = twists * (_WHEEL_LINEAR_SCALE, 1, 1, 1, 1, _WHEEL_ANGULAR_SCALE)
    for start, end in _SLIP_INTERVALS_S:
        measured[round(start * TICKS_PER_S) : round(end * TICKS_PER_S)] += _SLIP_TWIST
    return integrate(measured)


def write_indoor(
    folder: Path, seed: int = 0, legs: tuple[tuple[float, float, float], ...] = TOUR
) -> None:
    """Writes the bag, and the base's true pose at each image as TUM rows."""
    poses, twists = tour(legs)
    room, wheels = Room(seed), _wheel_odometry(twists)
    rates = twists[:, 3:] @ T_BASE_IMU[:3, :3] + _GYRO_BIAS_RAD_S
    rates += np.random.default_rng(seed).normal(0, _GYRO_NOISE_RAD_S, rates.shape)
    calibration = Calibration.of(IMAGE_SIZE, CAMERA.matrix)

    @functools.lru_cache(maxsize=1)
    def view(tick: int) -> tuple[Array, Array]:
        return room.view(poses[tick] @ T_BASE_CAMERA, tick / TICKS_PER_S, twists[tick, 5])

    def image(tick: int) -> Message:
        return _compressed(tick, "mono8; jpeg compressed mono8", ".jpg", view(tick)[0])

    def depth(tick: int) -> Message:
        millimetres = np.round(1000 * view(tick)[1]).astype(np.uint16)
        return _compressed(tick, "16UC1; compressedDepth png", ".png", millimetres, bytes(12))

    def info(tick: int) -> Message:
        return calibration_message(_header(tick, "camera"), calibration)

    def odometry(tick: int) -> Message:
        return messages.odometry_message(_header(tick, "wheels"), "base_link", wheels[tick])

    def imu(tick: int) -> Message:
        return messages.gyro_message(_header(tick, "imu"), rates[tick])

    mounts = {("base_link", "camera"): T_BASE_CAMERA, ("base_link", "imu"): T_BASE_IMU}
    tracks = [mount_track(0, mounts)]
    for topic, kind, rate, build in (
        (WHEELS, messages.ODOMETRY, _WHEEL_RATE_HZ, odometry),
        (IMU, messages.IMU, _GYRO_RATE_HZ, imu),
        ("/camera/camera_info", messages.CAMERA_INFO, RATE, info),
        ("/camera/image/compressed", messages.COMPRESSED_IMAGE, RATE, image),
        (DEPTH, messages.COMPRESSED_IMAGE, RATE, depth),
    ):
        ticks = range(0, len(poses), TICKS_PER_S // rate)
        at_index = functools.partial(lambda build, ticks, index: build(ticks[index]), build, ticks)
        tracks.append(Track(topic, kind, [_stamp(tick) for tick in ticks], at_index))
    write_bag(Folder(folder, tracks), folder / BAG)
    _write_truth(folder, poses, range(0, len(poses), TICKS_PER_S // RATE))


def write_laser_tour(folder: Path, seed: int = 0, start: float = 7.0) -> None:
    """Writes a 2-D laser's bag from `start` seconds on, the room's map, and the true poses."""
    room, poses = Room(seed), tour()[0]
    ticks = range(round(start * TICKS_PER_S), len(poses), TICKS_PER_S // _LASER_RATE_HZ)

    def scan(index: int) -> Message:
        tick = ticks[index]
        ranges = room.ranges(poses[tick] @ T_BASE_LASER, _BEAM_ANGLES_RAD, tick / TICKS_PER_S)
        return messages.laser_message(_header(tick, "laser"), ranges, _BEAM_ANGLES_RAD)

    scans = Track("/scan", messages.LASER, [_stamp(tick) for tick in ticks], scan)
    mounts = mount_track(scans.stamps[0], {("base_link", "laser"): T_BASE_LASER})
    write_bag(Folder(folder, [mounts, scans]), folder / BAG)
    occupancy, origin = room.occupancy_grid()
    write_map(folder / MAP, occupancy, MAP_RESOLUTION_M, (origin[0], origin[1], 0))
    _write_truth(folder, poses, ticks)


def _write_truth(folder: Path, poses: Array, ticks: range) -> None:
    rows = (tum_row(_stamp(tick), poses[tick]) for tick in ticks)
    (folder / TRUTH).write_text("".join(f"{row}\n" for row in rows))


def _stamp(tick: int) -> int:
    return tick * SECOND // TICKS_PER_S


def _header(tick: int, frame: str) -> Message:
    return messages.header(_stamp(tick), frame)


def _compressed(
    tick: int, encoding: str, suffix: str, pixels: Array, prefix: bytes = b""
) -> Message:
    data = np.frombuffer(prefix + cv2.imencode(suffix, pixels)[1].tobytes(), np.uint8)
    header = _header(tick, "camera")
    return messages.make(messages.COMPRESSED_IMAGE, header=header, format=encoding, data=data)
