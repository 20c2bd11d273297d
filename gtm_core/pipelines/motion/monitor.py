"""Fault detection: one record per source of how well it agrees with the camera or the scanner."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from gtm_core.geometry import Array, adjoint, inverse, log
from gtm_core.pipelines.frames import Frame, FrameType
from gtm_core.pipelines.motion.odometry_delta import OdometryDelta
from gtm_core.runtime.log import logger

# Motions are in metres or radians. They are summed with exponential forgetting, over this much
# motion, but over no less and no more than these times.
_MEMORY = 0.5
_MIN_MEMORY_S = 1.0
_MAX_MEMORY_S = 5.0

# By these, two sums may differ.
_DISTANCE_TOLERANCE = 0.06, 0.15  # metres, and relative
_YAW_TOLERANCE = 0.2, 0.35  # radians, and relative; wheels measure turns poorly, and often late
_LATENCY_S = 0.1  # between two sensors' stamps
_GYRO_BIAS_RAD_S = 0.04
_MAX_UNFELT_RATE_RAD_S = 0.2  # by which an unproven gyro may exceed the wheels
_LEVER_ERROR_M = 0.15  # of the mount, which turns a rotation into a distance

# Trust is counted in seconds of motion, up while a source agrees and down while it does not.
_INITIAL_TRUST_S = 0.6
_MAX_TRUST_S = 3.0
_MIN_TRUST_S = -2.0  # to which it drops when it is used up
_MAX_EVIDENCE_S = 0.5  # of one step
_MIN_MOTION = 0.08  # in a sum, for it to count
_MIN_SPEED = 0.05  # per second, from which a step counts in full

_MAX_OBSERVED_STD = 0.2  # metres or radians; a wider step says nothing about a source
_STANDING_RATIO = 0.1
_MAX_DIRECTION_ERROR_RAD = math.radians(15)
_MIN_DEGREES_RATIO = 20.0  # a gyro in degrees reads 57 times too much


@dataclass(frozen=True)
class SensorNames:
    """The words for the main sensor in a message."""

    sensor: str
    mirrored: str  # why it might turn the wrong way
    scale: str  # what, apart from the wheels' radius, sets its distances


@dataclass
class _Record:
    """One quantity, as the sensor and as a source measure it. A translation is x + iy."""

    absolute_tolerance: float
    relative_tolerance: float
    sensor: complex = 0
    source: complex = 0
    allowance: float = 0.0
    trust: float = _INITIAL_TRUST_S
    disagrees: bool = False

    @property
    def ratio(self) -> complex:
        return self.source / (self.sensor or 1e-9)

    def update(self, sensor: complex, source: complex, seconds: float, allowance: float) -> None:
        size = max(abs(sensor), abs(source))
        kept = math.exp(-min(size / _MEMORY, seconds / _MIN_MEMORY_S) - seconds / _MAX_MEMORY_S)
        self.sensor, self.source = kept * self.sensor + sensor, kept * self.source + source
        self.allowance = kept * self.allowance + allowance
        largest = max(abs(self.sensor), abs(self.source))
        latency = size * _LATENCY_S / max(seconds, _LATENCY_S / 2)
        absolute = self.absolute_tolerance + self.allowance + latency
        tolerance = math.hypot(absolute, self.relative_tolerance * largest)
        self.disagrees = abs(self.sensor - self.source) > tolerance

        evidence = min(seconds, size / _MIN_SPEED, _MAX_EVIDENCE_S)
        if self.disagrees:
            self.trust = self.trust - evidence if self.trust >= evidence else _MIN_TRUST_S
        elif largest > 2 * (_MIN_MOTION + self.allowance):  # less would agree with anything
            self.trust = min(self.trust + evidence, _MAX_TRUST_S)


class SourceMonitor:
    """A source that has used up its trust is withheld until it has agreed again for a while."""

    def __init__(self, names: SensorNames) -> None:
        self._names = names
        self._distance = _Record(*_DISTANCE_TOLERANCE)
        self._wheel_yaw, self._gyro_yaw = _Record(*_YAW_TOLERANCE), _Record(*_YAW_TOLERANCE)
        self.faults: dict[str, str] = {}  # by role; the dict is replaced, never changed
        self._logged: set[str] = set()

    @property
    def doubt(self) -> str:
        """A disagreement that may yet pass."""
        if self._distance.disagrees or self._wheel_yaw.disagrees:
            return f"the wheels disagree with the {self._names.sensor}, as when they slip"
        if self._gyro_yaw.disagrees:
            return f"the gyro disagrees with the {self._names.sensor}"
        return ""

    def trusted(self, frame: FrameType, earlier: Frame | None) -> FrameType:
        """The frame without the readings of faulty sources."""
        wheels, gyro = "wheel_odom" not in self.faults, "imu" not in self.faults
        if earlier and wheels and self._gyro_yaw.trust <= _INITIAL_TRUST_S:
            gyro = gyro and not _gyro_exceeds_wheels(OdometryDelta.between(earlier, frame))
        return frame if wheels and gyro else frame.keeping(wheels, gyro)

    def update(
        self, delta: OdometryDelta, mount: Array, motion: Array, covariance: Array, metric: bool
    ) -> float:
        """Takes the sensor's step, with the covariance that it has by itself.

        Unless it is `metric`, as for one camera, only the direction of its translation counts.
        Returns the metres by which it differs from wheels that disagree, as either may be right.
        """
        x, y, *_, yaw = log(mount @ motion @ inverse(mount)).tolist()
        to_base = adjoint(mount)
        stds = np.sqrt(np.abs((to_base @ covariance @ to_base.T).diagonal())).tolist()
        sees_distance, sees_yaw = max(stds[:2]) < _MAX_OBSERVED_STD, stds[5] < _MAX_OBSERVED_STD
        distances = wheel_yaws = gyro_yaws = 0j, 0j
        if delta.wheels is not None:
            twist = log(delta.wheels).tolist()
            ours, theirs = complex(x, y), complex(*twist[:2])
            if ours and not metric:
                ours *= abs(theirs) / abs(ours)
            distances = (ours, theirs) if sees_distance else distances
            wheel_yaws = (yaw, twist[5]) if sees_yaw else wheel_yaws
        if delta.gyro is not None and sees_yaw:
            gyro_yaws = yaw, log(delta.gyro)[5]
        self._distance.update(*distances, delta.seconds, _LEVER_ERROR_M * abs(yaw))
        self._wheel_yaw.update(*wheel_yaws, delta.seconds, 0.0)
        self._gyro_yaw.update(*gyro_yaws, delta.seconds, _GYRO_BIAS_RAD_S * delta.seconds)
        self._update_faults()
        return abs(distances[0] - distances[1]) * self._distance.disagrees

    def _update_faults(self) -> None:
        faults = {}
        if self._distance.trust < 0:
            faults["wheel_odom"] = self.faults.get("wheel_odom") or self._distance_cause()
        elif self._wheel_yaw.trust < 0:
            faults["wheel_odom"] = self.faults.get("wheel_odom") or self._yaw_cause(self._wheel_yaw)
        if self._gyro_yaw.trust < 0:
            faults["imu"] = self.faults.get("imu") or self._yaw_cause(self._gyro_yaw)
        for role, cause in faults.items():
            if self._logged.isdisjoint((role, cause)):
                logger.warning("%s", cause)
            self._logged |= {role, cause}
        self.faults = faults

    def _distance_cause(self) -> str:
        sensor, (size, angle) = self._names.sensor, cmath.polar(self._distance.ratio)
        if size > 1 / _STANDING_RATIO:
            return f"the wheels roll while the {sensor} stands; they slip, or the robot is stuck"
        if size < _STANDING_RATIO:
            return f"the wheels stand while the {sensor} moves; check the wheel odometry"
        if abs(angle) > _MAX_DIRECTION_ERROR_RAD:
            return (
                f"the {sensor} and the wheels differ by {5 * round(math.degrees(abs(angle)) / 5)} "
                "degrees in direction; check the mount's yaw, and that the wheels do not count "
                "backwards"
            )
        return (
            f"the {sensor} measures {1 / size:.2g} times the distance of the wheels; "
            f"check their radius and their grip{self._names.scale}"
        )

    def _yaw_cause(self, record: _Record) -> str:
        sensor, ratio, is_gyro = self._names.sensor, record.ratio.real, record is self._gyro_yaw
        other = self._wheel_yaw if is_gyro else self._gyro_yaw
        if abs(ratio) > 1 / _STANDING_RATIO and not is_gyro:
            return f"the wheels turn while the {sensor} does not; they slip, or the robot is stuck"
        if ratio < -_STANDING_RATIO and other.ratio.real < -_STANDING_RATIO:
            return f"the {sensor} turns against the wheels and the gyro; {self._names.mirrored}"
        source = "the gyro turns" if is_gyro else "the wheels turn"
        if abs(ratio) > _MIN_DEGREES_RATIO and is_gyro:
            return f"{source} over 20 times as far as the {sensor}; send rad/s, not degrees"
        if ratio < -_STANDING_RATIO:
            cure = "check the IMU's mount" if is_gyro else "left and right are swapped"
            if other.ratio.real < _STANDING_RATIO:  # no third source backs the sensor
                cure += f", or {self._names.mirrored}"
            return f"{source} against the {sensor}; {cure}"
        if abs(ratio) < _STANDING_RATIO and not is_gyro:
            return f"the wheels stand or go straight while the {sensor} turns; check their grip"
        cure = "the IMU's mount and unit" if is_gyro else "their track width and their grip"
        return f"{source} {abs(ratio):.2g} times as far as the {sensor}; check {cure}"


def _gyro_exceeds_wheels(delta: OdometryDelta) -> bool:
    """Slipping wheels turn too far. A gyro that turns much farther, or back, is the suspect."""
    if delta.wheels is None or delta.gyro is None:
        return False
    wheels, gyro = log(delta.wheels)[5], log(delta.gyro)[5]
    return bool(abs(gyro - wheels) > abs(wheels) + _MAX_UNFELT_RATE_RAD_S * delta.seconds)
