"""Registration of raw clouds, beside KISS-Matcher and Open3D."""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import kiss_matcher
import numpy as np
import open3d
from scipy.spatial.transform import Rotation

from benchmarks.report import Run, timed
from gtm_core.geometry import Array, apply, inverse, rotation_angle, transform
from gtm_core.io.formats.clouds import read_points
from gtm_core.pipelines.lidar.registration import register, warm_up
from gtm_core.settings import RegistrationParameters

Pair = tuple[Path, Path, Array]
_VOXEL = 0.3  # KISS-Matcher's default; Open3D gets the 0.5 m usual for outdoor scans
_load = functools.lru_cache(maxsize=2)(read_points)
_library = open3d.pipelines.registration


def _ours(source: Array, target: Array, **parameters: Any) -> tuple[Array, bool]:
    result = register(source, target, RegistrationParameters(**parameters))
    return result.T_target_source, result.reliable


def _kiss_matcher(source: Array, target: Array) -> tuple[Array, bool]:
    matcher = kiss_matcher.KISSMatcher(kiss_matcher.KISSMatcherConfig(_VOXEL))
    solution = matcher.estimate(source.astype(np.float32), target.astype(np.float32))
    return transform(solution.rotation, solution.translation), solution.valid


def _open3d(fgr: bool, source: Array, target: Array) -> tuple[Array, None]:
    nearby, clouds, features = open3d.geometry.KDTreeSearchParamHybrid, [], []
    for points in source, target:
        clouds.append(
            open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points)).voxel_down_sample(0.5)
        )
        clouds[-1].estimate_normals(nearby(1.0, 30))
        features.append(_library.compute_fpfh_feature(clouds[-1], nearby(2.5, 100)))
    if fgr:
        options = _library.FastGlobalRegistrationOption(maximum_correspondence_distance=0.25)
        return _library.registration_fgr_based_on_feature_matching(
            *clouds, *features, options
        ).transformation, None
    checkers = [
        _library.CorrespondenceCheckerBasedOnEdgeLength(0.9),
        _library.CorrespondenceCheckerBasedOnDistance(0.75),
    ]
    return _library.registration_ransac_based_on_feature_matching(
        *clouds, *features, True, 0.75, checkers=checkers
    ).transformation, None


METHODS: dict[str, Callable[[Array, Array], tuple[Array, bool | None]]] = {
    "GTM": _ours,
    "GTM, the paper's front end": functools.partial(_ours, front_end="fpfh"),
    "KISS-Matcher": _kiss_matcher,
    "Open3D RANSAC": functools.partial(_open3d, False),
    "Open3D FGR": functools.partial(_open3d, True),
}


def _within(pose: Array, truth: Array, degrees: float = 1, metres: float = 0.3) -> bool:
    error = inverse(truth) @ pose
    return (
        np.degrees(rotation_angle(error[:3, :3])) < degrees
        and np.linalg.norm(error[:3, 3]) < metres
    )


def measure(run: Run) -> None:
    warm_up(RegistrationParameters())
    if (listing := run.data / "scan_pairs/pairs.txt").exists():
        rows = [line.split() for line in listing.read_text().splitlines()[1:]]
        pairs = [
            (
                listing.parent / a,
                listing.parent / b,
                np.array([*numbers, 0, 0, 0, 1], float).reshape(4, 4),
            )
            for a, b, *numbers in rows
        ]
        _compare(run, "scan pairs", pairs[:: 3 if run.quick else 1])
        _thresholds(run, pairs)
        _unrelated(run, [pairs[index][0] for index in (0, 7, 8, 9)])
    if run.eth:
        _compare(
            run,
            "ETH pairs",
            [_eth_pair(file) for file in sorted(run.eth.glob("*/groundtruth/*-*.tfm"))],
        )


def _eth_pair(file: Path) -> Pair:
    """`a-b.tfm` maps scan a onto scan b."""
    source, target = (file.parents[1] / f"{name}.ply" for name in file.stem.split("-"))
    return source, target, np.loadtxt(file)


def _compare(run: Run, title: str, pairs: list[Pair]) -> None:
    random, results = np.random.default_rng(0), {name: [] for name in METHODS}
    for source, target, truth in pairs:
        for turn in np.eye(4), transform(Rotation.random(random_state=random).as_matrix()):
            clouds = apply(turn, _load(source)), _load(target)
            for name, method in METHODS.items():
                (pose, trusted), ms = timed(method, *clouds)
                near = _within(pose @ turn, truth, 5, 2)
                results[name].append(
                    (_within(pose @ turn, truth), near, bool(trusted) and not near, ms)
                )
    rows = []
    for name, values in results.items():
        good, near, misled, ms = np.transpose(values)
        rows.append(
            [
                name,
                good[::2].sum(),
                good[1::2].sum(),
                near.sum(),
                "" if "Open3D" in name else misled.sum(),
                np.median(ms),
            ]
        )
    header = [
        "Method",
        "Within 1 degree, 0.3 m",
        "The same, turned",
        f"Within 5 degrees, 2 m, of {2 * len(pairs)}",
        "Beyond that, yet trusted",
        "ms",
    ]
    run.table(f"{len(pairs)} {title}, from raw clouds", header, rows)


def _thresholds(run: Run, pairs: list[Pair]) -> None:
    thresholds = 0.1, 0.3, 1.0, 2.0
    found = [
        [_within(_ours(_load(a), _load(b), threshold=each)[0], truth) for each in thresholds]
        for a, b, truth in pairs
    ]
    run.table(
        "Pairs within 1 degree and 0.3 m, by threshold",
        (f"{each:g} m" for each in thresholds),
        [np.sum(found, axis=0)],
    )


def _unrelated(run: Run, places: list[Path]) -> None:
    pairs = list(itertools.permutations(places, 2))
    trusted = [
        sum(METHODS[name](_load(a), _load(b))[1] for a, b in pairs)
        for name in ("GTM", "KISS-Matcher")
    ]
    run.table(
        f"{len(pairs)} pairs of unrelated scans",
        ["GTM calls reliable", "KISS-Matcher calls valid"],
        [trusted],
    )
