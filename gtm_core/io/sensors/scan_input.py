"""Assembles the messages of a 2-D laser or a LiDAR into scans, and merges those of several."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array, apply
from gtm_core.io.formats.points import points_and_times
from gtm_core.io.messages import Message, frame_name, stamp_of
from gtm_core.io.sensors.clouds import cloud_records
from gtm_core.io.sensors.inputs import Capture, SensorInput
from gtm_core.io.sensors.laser import NoReturnDetector, laser_points
from gtm_core.pipelines.frames import SECOND, Scan
from gtm_core.runtime.log import log_once, warn_throttled
from gtm_core.settings.groups import MountParameters

_NOMINAL_SWEEP_NS = SECOND // 10
_MAX_DELAY_NS = SECOND // 2  # of a scan that is merged, and before another scanner takes the lead
_MIN_PARALLEL_COSINE = 0.996  # of two lasers' planes: 5 degrees


class ScanInput(SensorInput[Scan]):
    """Scanners may share the topic. Each scan of the leading one takes the others' latest along.

    All points are given in the frame of the first scanner, so that the lead can change.
    """

    def __init__(
        self, parameters: MountParameters, laser: bool = False, finds_base: bool = False
    ) -> None:
        super().__init__(parameters, finds_base)
        self.primary = "scan" if laser else "points"
        self._no_return: dict[str, NoReturnDetector] = defaultdict(NoReturnDetector)  # by frame
        self._reference = self._leader = ""
        self._leader_stamp: int | None = None
        self._waiting: dict[str, tuple[Message, Array]] = {}  # with T_reference_scanner, by frame
        self._waited_ns: dict[str, int] = {}  # by each scan of the latest capture
        self._has_chosen = False
        self._previous: dict[str, Scan] = {}  # by frame
        self._latest = Scan(stamp=0, points=np.zeros((0, 3)))

    def _accept(self, role: str, message: Message) -> list[Capture]:
        if role != self.primary:
            return []
        name, stamp = frame_name(message.header.frame_id), stamp_of(message)
        mount = self._mount_in_reference(name)
        if self._leader_stamp is None or abs(stamp - self._leader_stamp) > _MAX_DELAY_NS:
            self._leader = name
            if mount is None:
                self._reference, mount, self._waiting = name, np.eye(4), {}
        if mount is None:
            warn_throttled(
                "scans in the frame '%s' share the topic with those in '%s', and are left out; "
                "to use both, publish the transform between them, and mount lasers level",
                name,
                self._reference,
            )
            return []
        self._waiting[name] = message, mount
        if name != self._leader:
            notice = "the frames '%s' and '%s' share one topic, so their scans are merged"
            log_once(notice, self._leader, name)
            self._choose_leader(name, stamp)
            return []

        scans = {
            frame: each
            for frame, each in self._waiting.items()
            if abs(stamp_of(each[0]) - stamp) <= _MAX_DELAY_NS
        }
        self._waited_ns = {frame: stamp - stamp_of(each[0]) for frame, each in scans.items()}
        self._waiting, self._leader_stamp = {}, stamp
        capture = self._capture(message, {role: scans}, sensor=self._reference)
        before, after = (
            self._readings_at(stamp + offset, capture.base)
            for offset in (-_NOMINAL_SWEEP_NS, _NOMINAL_SWEEP_NS)
        )
        return [replace(capture, around=(before, after))]

    def _choose_leader(self, name: str, stamp: int) -> None:
        """Once: the scanner that follows soon after the other leads, as that keeps delays short."""
        if name in self._waited_ns and self._leader_stamp is not None and not self._has_chosen:
            self._has_chosen = True
            if stamp - self._leader_stamp < self._waited_ns[name]:
                self._leader = name

    def _mount_in_reference(self, name: str) -> Array | None:
        mount = self.tree.lookup(self._reference, name)
        if self.primary == "scan" and mount is not None:
            return mount if abs(mount[2, 2]) > _MIN_PARALLEL_COSINE else None
        return mount

    def frame(self, capture: Capture) -> Scan:
        if capture.problem:
            raise InputError(capture.problem)
        ((role, messages),) = capture.parts.items()
        scans, errors = {}, []
        for name, (message, mount) in messages.items():
            try:
                scans[name] = self._decode(role, message, mount)
            except InputError as error:  # one blind scanner must not silence the other
                errors.append(error)
        if not scans:
            raise errors[-1]
        return replace(
            self._without_repeats(scans, capture.stamp),
            stamp=capture.stamp,
            T_base_sensor=capture.T_base_sensor,
            wheels=capture.wheels,
            gyro=capture.gyro,
            faults=capture.faults,
            around=capture.around,
        )

    def _without_repeats(self, scans: dict[str, Scan], stamp: int) -> Scan:
        """Merges those that are new. If none is, the odometry gets a repeat, which it knows."""
        previous, self._previous = self._previous, self._previous | scans
        new = [
            scan
            for name, scan in scans.items()
            if name not in previous or not np.array_equal(scan.points, previous[name].points)
        ]
        if new:
            self._latest = _merged(new, stamp)
        return self._latest

    def _decode(self, role: str, message: Message, mount: Array) -> Scan:
        stamp, name = stamp_of(message), frame_name(message.header.frame_id)
        if role == "scan":
            points, times = laser_points(message, self._no_return[name])
        else:
            points, times = points_and_times(cloud_records(message), stamp)
        if not np.array_equal(mount, np.eye(4)):
            points = apply(mount, points) * (1, 1, role != "scan")  # lasers share one plane
        return Scan(stamp=stamp, points=points, times=times)


def _merged(scans: list[Scan], stamp: int) -> Scan:
    if len(scans) == 1 and scans[0].stamp == stamp:
        return scans[0]
    times = [each.times for each in scans if each.times is not None]
    delays = [np.full(len(each.points), (each.stamp - stamp) / SECOND) for each in scans]
    return Scan(
        stamp=stamp,
        points=np.vstack([each.points for each in scans]),
        times=np.concatenate(times) if len(times) == len(scans) else None,
        delays=np.concatenate(delays),
    )
