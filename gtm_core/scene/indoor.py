"""The tour of the generated room as a robot would record it: camera, depth, wheels and gyro."""

import functools
from pathlib import Path

import cv2
import numpy as np

from gtm_core.geometry import Array, exp, rotation_from_vector, transform
from gtm_core.io import messages
from gtm_core.io.formats.calibration import Calibration
from gtm_core.io.formats.maps import write_map
from gtm_core.io.formats.trajectories import tum_row
from gtm_core.io.messages import Message
from gtm_core.io.recordings.folders import Folder, Track, mount_track
from gtm_core.io.results.bag import write_bag
from gtm_core.io.sensors.camera_info import calibration_message
from gtm_core.pipelines.frames import SECOND
from gtm_core.scene.room import CAMERA, IMAGE_SIZE, RATE, T_BASE_CAMERA, TICKS, TOUR, Room, tour

BAG, MAP, TRUTH = "indoor.mcap", "map.yaml", "true_poses.txt"
T_BASE_LASER, _BEAMS = transform(None, (0.05, 0, 0.2)), np.radians(np.arange(-180, 180))
DEPTH, WHEELS, IMU = "/camera/depth/compressedDepth", "/wheel_odom", "/imu"
T_BASE_IMU = transform(rotation_from_vector((np.pi, 0, 0)), (-0.05, 0.03, 0.1))  # upside down
GYRO_BIAS = np.array([0.004, -0.003, 0.008])  # rad/s
_GYRO_NOISE = 0.003  # rad/s, in each message
_WHEEL_RATE, _GYRO_RATE, _LASER_RATE = 50, 100, 10
_RADIUS, _TRACK = 1.03, 1.05  # what the wheels make of a metre, and of a radian
_SLIPS = ((3.0, 3.6), (19.0, 19.8))  # seconds between which one wheel spins
_SLIP = np.array([0.3, 0, 0, 0, 0, 0.2])


def wheel_poses(twists: Array) -> Array:
    """At every tick, what wheels of the wrong size make of the tour, slipping twice."""
    counted = twists * (_RADIUS, 1, 1, 1, 1, _TRACK)
    for start, end in _SLIPS:
        counted[round(start * TICKS) : round(end * TICKS)] += _SLIP
    poses = [np.eye(4)]
    for twist in counted[:-1]:
        poses.append(poses[-1] @ exp(twist / TICKS))
    return np.array(poses)


def write_indoor(
    folder: Path, seed: int = 0, legs: tuple[tuple[float, float, float], ...] = TOUR
) -> None:
    """The bag, and the base's true poses at its images as TUM rows."""
    poses, twists = tour(legs)
    room, wheels = Room(seed), wheel_poses(twists)
    rates = twists[:, 3:] @ T_BASE_IMU[:3, :3] + GYRO_BIAS
    rates += np.random.default_rng(seed).normal(0, _GYRO_NOISE, rates.shape)
    calibration = Calibration.of(IMAGE_SIZE, CAMERA.matrix)

    @functools.lru_cache(maxsize=1)
    def view(tick: int) -> tuple[Array, Array]:
        return room.view(poses[tick] @ T_BASE_CAMERA, tick / TICKS, twists[tick, 5])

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
        (WHEELS, messages.ODOMETRY, _WHEEL_RATE, odometry),
        (IMU, messages.IMU, _GYRO_RATE, imu),
        ("/camera/camera_info", messages.CAMERA_INFO, RATE, info),
        ("/camera/image/compressed", messages.COMPRESSED_IMAGE, RATE, image),
        (DEPTH, messages.COMPRESSED_IMAGE, RATE, depth),
    ):
        ticks = range(0, len(poses), TICKS // rate)
        at_index = functools.partial(lambda build, ticks, index: build(ticks[index]), build, ticks)
        tracks.append(Track(topic, kind, [_stamp(tick) for tick in ticks], at_index))
    write_bag(Folder(folder, tracks), folder / BAG)
    rows = (tum_row(_stamp(tick), poses[tick]) for tick in range(0, len(poses), TICKS // RATE))
    (folder / TRUTH).write_text("".join(f"{row}\n" for row in rows))


def write_laser_tour(folder: Path, seed: int = 0, start: float = 7.0) -> None:
    """A bag of a 2-D laser from `start` seconds into the tour on, the room's map, and the truth."""
    room, poses = Room(seed), tour()[0]
    ticks = range(round(start * TICKS), len(poses), TICKS // _LASER_RATE)

    def scan(index: int) -> Message:
        tick = ticks[index]
        ranges = room.ranges(poses[tick] @ T_BASE_LASER, _BEAMS, tick / TICKS)
        return messages.laser_message(_header(tick, "laser"), ranges, _BEAMS)

    scans = Track("/scan", messages.LASER, [_stamp(tick) for tick in ticks], scan)
    mounts = mount_track(scans.stamps[0], {("base_link", "laser"): T_BASE_LASER})
    write_bag(Folder(folder, [mounts, scans]), folder / BAG)
    percent, corner = room.floor_plan()
    write_map(folder / MAP, percent, 0.05, (corner[0], corner[1], 0))
    (folder / TRUTH).write_text(
        "".join(f"{tum_row(_stamp(tick), poses[tick])}\n" for tick in ticks)
    )


def _stamp(tick: int) -> int:
    return tick * SECOND // TICKS


def _header(tick: int, frame: str) -> Message:
    return messages.header(_stamp(tick), frame)


def _compressed(tick: int, form: str, suffix: str, pixels: Array, head: bytes = b"") -> Message:
    data = np.frombuffer(head + cv2.imencode(suffix, pixels)[1].tobytes(), np.uint8)
    header = _header(tick, "camera")
    return messages.make(messages.COMPRESSED_IMAGE, header=header, format=form, data=data)
