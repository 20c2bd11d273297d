"""The listed pairs of real clouds, and what counts as right on each."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.report import Run, timed
from gtm_core.geometry import (
    Array,
    apply,
    gravity_alignment,
    inverse,
    rotation_angle,
    rotation_from_vector,
    transform,
)
from gtm_core.io.formats.clouds import read_points
from gtm_core.pipelines.scan.cloud.pyramid import Pyramid
from gtm_core.pipelines.scan.cloud.surface import NORMAL
from gtm_core.pipelines.scan.registration import register
from gtm_core.settings.groups import RegistrationParameters

SCORE_COLUMNS = "Right", "Right and reliable", "Wrong but reliable", "Median ms"
Method = Callable[[Array, Array], tuple[Array, bool]]
load = functools.lru_cache(maxsize=4)(read_points)


@dataclass(frozen=True)
class Pair:
    source: Path
    target: Path
    truth: Array | None  # T_target_source, if they are of one place
    rotations: tuple[Array, Array] = np.eye(4), np.eye(4)  # that the clouds get first

    def clouds(self) -> tuple[Array, Array]:
        return apply(self.rotations[0], load(self.source)), apply(
            self.rotations[1], load(self.target)
        )

    def is_right(self, pose: Array, degrees: float, metres: float) -> bool:
        if self.truth is None:
            return False
        error = inverse(self.truth) @ inverse(self.rotations[1]) @ pose @ self.rotations[0]
        angle = np.degrees(rotation_angle(error[:3, :3]))
        return bool(angle < degrees and np.linalg.norm(error[:3, 3]) < metres)


@dataclass(frozen=True)
class PairSet:
    name: str
    pairs: list[Pair]
    degrees: float
    metres: float
    voxel: float = 0.3  # for KISS-Matcher: its default, or the usual one for 3DMatch
    level: bool = False


def gtm(source: Array, target: Array, **parameters: Any) -> tuple[Array, bool]:
    result = register(source, target, RegistrationParameters(**parameters))
    return result.T_target_source, result.reliable


def score(method: Method, pairs: PairSet) -> list[float]:
    results = []
    for pair in pairs.pairs:
        (pose, reliable), ms = timed(method, *pair.clouds())
        right = pair.is_right(pose, pairs.degrees, pairs.metres)
        results.append((right, right and reliable, reliable and not right, ms))
    *counts, ms = np.transpose(results)
    return [*(int(each.sum()) for each in counts), float(np.median(ms))]


def shortened(pairs: PairSet, run: Run) -> PairSet:
    return replace(pairs, pairs=pairs.pairs[:: 5 if run.quick else 1])


def listed(file: Path) -> list[Pair]:
    rows = map(str.split, file.read_text().splitlines()[1:] if file.exists() else [])
    return [
        Pair(file.parent / a, file.parent / b, np.array([*rest, 0, 0, 0, 1], float).reshape(4, 4))
        for a, b, *rest in rows
    ]


def pair_sets(data: Path) -> list[PairSet]:
    eth, scans, rooms, nclt, rig = (
        listed(data / name / "pairs.txt")
        for name in ("eth", "scan_pairs", "rooms", "nclt", "two_lidars")
    )
    low, in_map = listed(data / "rooms/low_overlap.txt"), listed(data / "nclt/in_map.txt")
    places = [each.source for each in (*eth[:1], *scans[:1], *scans[7:], *nclt[:1], *rig[:1])]
    apart = [each for each in _through_a_third(in_map) if _length(each) > 120]
    near = [each for each in _through_a_third(in_map + nclt) if _length(each) < 30]
    unrelated = [Pair(a, b, None) for a, b in itertools.permutations(places, 2)]
    sets = [
        PairSet("ETH", eth, 1, 0.3),
        PairSet("Scan pairs", scans, 1, 0.3),
        PairSet("Rooms", rooms, 15, 0.3, 0.05),
        PairSet("Rooms, low overlap", low, 15, 0.3, 0.05),
        PairSet("Rooms, low overlap, --level", _gravity_aligned(low), 15, 0.3, 0.05, level=True),
        PairSet("NCLT", nclt, 5, 2),
        PairSet("NCLT, in its map", in_map, 5, 2),
        PairSet("Two LiDARs", rig, 5, 0.5),
        PairSet("Other room pairs", _through_a_third(rooms + low)[::2][:30], 15, 0.3, 0.05),
        PairSet("Other NCLT pairs", near[:30], 5, 2),
        PairSet("Unrelated", unrelated[::2] + apart[::6][:10], 5, 2),
    ]
    return [each for each in sets if each.pairs]


def _length(pair: Pair) -> float:
    return float(np.linalg.norm(pair.truth[:3, 3]))


def _through_a_third(pairs: list[Pair]) -> list[Pair]:
    """Pairs that are not listed, but whose truth follows from two that are."""
    known = {(each.source, each.target): each.truth for each in pairs}
    known |= {(target, source): inverse(truth) for (source, target), truth in known.items()}
    derived = {
        (a, c): Pair(a, c, second @ first)
        for ((a, b), first), ((d, c), second) in itertools.product(known.items(), repeat=2)
        if b == d and a < c and (a, c) not in known and "map" not in (a.stem, c.stem)
    }
    return list(derived.values())


def _gravity_aligned(pairs: list[Pair]) -> list[Pair]:
    """By the truth, with the source then tilted by a degree."""

    def aligned() -> Iterator[Pair]:
        random = np.random.default_rng(0)
        for pair in pairs:
            target, azimuth = (
                gravity_alignment(_up(load(pair.target))),
                random.uniform(0, 2 * np.pi),
            )
            tilt = rotation_from_vector(np.radians([np.cos(azimuth), np.sin(azimuth), 0]))
            yaw = rotation_from_vector((0, 0, random.uniform(-np.pi, np.pi)))
            source = transform(yaw @ tilt @ target[:3, :3] @ pair.truth[:3, :3])
            yield replace(pair, rotations=(source, target))

    return list(aligned())


def _up(points: Array) -> Array:
    """The commonest normal near the y axis of a camera that was held about upright."""
    cloud = Pyramid(points)
    normals, up = cloud.at(cloud.voxel).surface.planes()[:, NORMAL], np.array([0, -1.0, 0])
    for cosine in 0.7, 0.85, 0.95, 0.98:
        near = normals[np.abs(normals @ up) > cosine]
        up = np.linalg.eigh(near.T @ near + np.outer(up, up))[1][:, -1]
    return up
