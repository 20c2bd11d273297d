"""Registration of raw clouds, beside KISS-Matcher and Open3D."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import kiss_matcher
import numpy as np
import open3d
from scipy.spatial.transform import Rotation

from benchmarks.cloud_sets import (
    SCORE_COLUMNS,
    Pair,
    PairSet,
    gtm,
    listed,
    pair_sets,
    score,
    shortened,
)
from benchmarks.report import Run
from gtm_core.geometry import Array, transform
from gtm_core.pipelines.scan.warm_up import warm_up
from gtm_core.settings.groups import RegistrationParameters

_library = open3d.pipelines.registration


def _kiss_matcher(source: Array, target: Array, voxel: float = 0.3) -> tuple[Array, bool]:
    matcher = kiss_matcher.KISSMatcher(kiss_matcher.KISSMatcherConfig(voxel))
    solution = matcher.estimate(source.astype(np.float32), target.astype(np.float32))
    return transform(solution.rotation, solution.translation), solution.valid


def _open3d(fgr: bool, source: Array, target: Array) -> tuple[Array, bool]:
    """With the voxel of 0.5 m that is usual outdoors. It has no opinion of its result."""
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
        ).transformation, False
    checkers = [
        _library.CorrespondenceCheckerBasedOnEdgeLength(0.9),
        _library.CorrespondenceCheckerBasedOnDistance(0.75),
    ]
    return _library.registration_ransac_based_on_feature_matching(
        *clouds, *features, True, 0.75, checkers=checkers
    ).transformation, False


def measure(run: Run) -> None:
    warm_up(RegistrationParameters(), is_2d=False)
    sets = pair_sets(run.data)
    if run.eth:
        files = sorted(run.eth.glob("*/groundtruth/*-*.tfm"))
        sets.append(PairSet("All of ETH", list(map(_eth_pair, files)), 1, 0.3))
    rows = (row for each in sets for row in _rows(shortened(each, run)))
    run.table("From raw clouds", ["Set", "Pairs", "Method", *SCORE_COLUMNS], rows)
    if pairs := listed(run.data / "scan_pairs/pairs.txt")[:: 3 if run.quick else 1]:
        _rotated(run, pairs)
        _thresholds(run, PairSet("", pairs, 1, 0.3))


def _eth_pair(file: Path) -> Pair:
    """`a-b.tfm` maps scan a onto scan b."""
    source, target = (file.parents[1] / f"{name}.ply" for name in file.stem.split("-"))
    return Pair(source, target, np.loadtxt(file))


def _rows(pairs: PairSet) -> Iterator[list[object]]:
    yield [
        pairs.name,
        len(pairs.pairs),
        "GTM",
        *score(functools.partial(gtm, level=pairs.level), pairs),
    ]
    # It stops at its global estimate, with no ICP, so it gets no test that only ICP can pass.
    lenient = replace(pairs, degrees=5, metres=2) if pairs.degrees < 5 else pairs
    theirs = functools.partial(_kiss_matcher, voxel=pairs.voxel)
    yield ["", "", "KISS-Matcher", *score(theirs, lenient)]


def _rotated(run: Run, pairs: list[Pair]) -> None:
    rotations = map(transform, Rotation.random(len(pairs), 0).as_matrix())
    rotated = [replace(each, rotations=(next(rotations), np.eye(4))) for each in pairs]
    methods = {
        "GTM": gtm,
        "GTM, the paper's front end": functools.partial(gtm, front_end="fpfh"),
        "KISS-Matcher": _kiss_matcher,
        "Open3D RANSAC": functools.partial(_open3d, False),
        "Open3D FGR": functools.partial(_open3d, True),
    }
    run.table(
        f"{len(pairs)} scan pairs, each source rotated at random",
        ["Method", *SCORE_COLUMNS],
        [[name, *score(method, PairSet("", rotated, 5, 2))] for name, method in methods.items()],
    )


def _thresholds(run: Run, pairs: PairSet) -> None:
    thresholds = 0.1, 0.3, 1.0, 2.0
    run.table(
        "The scan pairs by threshold",
        ["Threshold, m", *SCORE_COLUMNS],
        [[each, *score(functools.partial(gtm, threshold=each), pairs)] for each in thresholds],
    )
