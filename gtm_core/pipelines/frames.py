"""What the pipelines take in. Stamps are nanoseconds."""

from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from gtm_core.geometry import Array

FrameType = TypeVar("FrameType", bound="Frame")
SECOND = 1_000_000_000
# The axes of a level, forward-facing camera (z forward, y down) in a base frame (x forward, z up).
R_BASE_OPTICAL = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])


@dataclass(frozen=True)
class Pinhole:
    fx: float
    fy: float
    cx: float
    cy: float

    @classmethod
    def of(cls, matrix: Array) -> "Pinhole":
        return cls(*(float(matrix[index]) for index in ((0, 0), (1, 1), (0, 2), (1, 2))))

    @property
    def matrix(self) -> Array:
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1.0]])

    def normalise(self, pixels: Array) -> Array:
        return (pixels - (self.cx, self.cy)) / (self.fx, self.fy)

    def pixels(self, points: Array) -> Array:
        return points * (self.fx, self.fy) + (self.cx, self.cy)

    def resized(self, scale_x: float, scale_y: float) -> "Pinhole":
        cx, cy = (self.cx + 0.5) * scale_x - 0.5, (self.cy + 0.5) * scale_y - 0.5
        return Pinhole(self.fx * scale_x, self.fy * scale_y, cx, cy)


@dataclass(frozen=True)
class Reading:
    """The base's pose by wheels or by a gyro. Only readings of one run share their origin."""

    pose: Array
    run: int = 0


@dataclass(frozen=True, kw_only=True)
class Frame:
    stamp: int
    T_base_sensor: Array | None = None  # None while the mount is unknown
    wheels: Reading | None = None
    gyro: Reading | None = None  # only its rotation counts
    faults: dict[str, str] = field(default_factory=dict)  # why an input is not used, by its role

    @property
    def readings(self) -> "Frame":
        """Without the sensor's data, which need not be kept."""
        return Frame(stamp=self.stamp, wheels=self.wheels, gyro=self.gyro)

    def keeping(self: FrameType, wheels: bool, gyro: bool) -> FrameType:
        """With only the readings of these sources."""
        return replace(
            self, wheels=self.wheels if wheels else None, gyro=self.gyro if gyro else None
        )


@dataclass(frozen=True, kw_only=True)
class CameraFrame(Frame):
    """An undistorted 8-bit grey image, with a rectified right image or a depth image, if any."""

    image: Array
    camera: Pinhole
    right: Array | None = None
    baseline: float = 0.0
    depth: Array | None = None  # metres along the axis, pixel for pixel; zero where unknown


@dataclass(frozen=True, kw_only=True)
class Scan(Frame):
    points: Array  # N x 3, finite
    times: Array | None = None  # seconds after the stamp
    around: tuple[Frame, Frame] | None = None  # the wheels and the gyro a sweep earlier and later
    delays: Array | None = None  # seconds to add to the times of another scanner's points

    def keeping(self, wheels: bool, gyro: bool) -> "Scan":
        scan = Frame.keeping(self, wheels, gyro)
        if self.around is None:
            return scan
        before, after = (each.keeping(wheels, gyro) for each in self.around)
        return replace(scan, around=(before, after))

    def select(self, chosen: Array) -> "Scan":
        """With only these points."""
        times, delays = (
            None if each is None else each[chosen] for each in (self.times, self.delays)
        )
        return replace(self, points=self.points[chosen], times=times, delays=delays)


@dataclass(frozen=True, kw_only=True)
class ColourFrame(Frame):
    """A grey or BGR image, undistorted if its camera is known."""

    name: str
    image: Array
    camera: Pinhole | None = None
