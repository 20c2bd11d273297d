"""Puts people and kidnaps into a real laser log."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gtm_core.geometry import inverse
from gtm_core.pipelines.frames import SECOND, Frame, Reading, Scan

_RADIUS_M = 0.2
_RANGES_M = 0.45, 2.0
_MEAN_STAY_S = 2.0
_SPEED_M_S = 0.5
_MAX_TRIES = 100


def with_crowd(scans: Iterable[Scan], share: float, seed: int) -> Iterator[Scan]:
    """People walk about within 2 m, and others join them until this share of the beams is blocked.

    Positions are complex numbers in the wheels' frame.
    """
    random, previous = np.random.default_rng(seed), None
    staying: list[tuple[complex, complex]] = []
    for scan in scans:
        pose = scan.wheels.pose @ scan.T_base_sensor
        origin, heading = complex(*pose[:2, 3]), complex(*pose[:2, 0])
        ends = scan.points[:, :2] @ [1, 1j]
        ranges, rays = np.abs(ends), heading * ends / np.abs(ends)
        seconds, previous = (scan.stamp - (previous or scan).stamp) / SECOND, scan
        people = [
            (position + velocity * seconds, velocity)
            for position, velocity in staying
            if random.exponential(_MEAN_STAY_S) > seconds
        ]
        nearest, staying = ranges, []
        for _ in range(_MAX_TRIES):
            if np.mean(nearest < ranges) >= share:
                break
            if not people:
                beam = random.integers(len(rays))
                farthest = np.clip(ranges[beam] - _RADIUS_M, *_RANGES_M)
                place = origin + rays[beam] * random.uniform(_RANGES_M[0], farthest)
                people = [(place, _SPEED_M_S * np.exp(2j * np.pi * random.random()))]
            offset = (person := people.pop(0))[0] - origin
            blocked = _ranges_to_disc(offset, rays)
            if _RANGES_M[0] <= abs(offset) <= _RANGES_M[1] and (blocked < nearest).any():
                nearest = np.minimum(nearest, blocked)
                staying.append(person)
        yield replace(scan, points=scan.points * (nearest / ranges)[:, None])


def _ranges_to_disc(centre: complex, rays: np.ndarray) -> np.ndarray:
    seen = centre / rays
    squares = _RADIUS_M**2 - seen.imag**2
    return np.where((squares > 0) & (seen.real > 0), seen.real - np.sqrt(np.abs(squares)), np.inf)


def carried(last: Scan, scans: Iterable[Scan]) -> Iterator[Scan]:
    """These scans as if they followed `last`, with wheels and stamps that show no gap."""
    shift = T_before_after = None

    def moved(frame: Frame) -> Frame:
        wheels = frame.wheels and Reading(T_before_after @ frame.wheels.pose, last.wheels.run)
        return replace(frame, stamp=frame.stamp + shift, wheels=wheels)

    for scan in scans:
        if shift is None:
            shift = last.stamp + SECOND // 5 - scan.stamp
            T_before_after = last.wheels.pose @ inverse(scan.wheels.pose)
        yield replace(moved(scan), around=scan.around and tuple(map(moved, scan.around)))
