"""Registration of raw clouds, beside KISS-Matcher and Open3D."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import kiss_matcher
import numpy as np
import open3d
from scipy.spatial.transform import Rotation

from benchmarks.cloud_sets import Pair, PairSet, listed, pair_sets
from benchmarks.report import Run, timed
from gtm_core.estimators import rigid
from gtm_core.geometry import Array, transform
from gtm_core.pipelines.scan.cloud import verification
from gtm_core.pipelines.scan.registration import register
from gtm_core.pipelines.scan.warm_up import warm_up
from gtm_core.search.engine import Certificate
from gtm_core.settings.groups import RegistrationParameters

Method = Callable[[Array, Array], tuple[Array, bool]]
_library = open3d.pipelines.registration


def _ours(source: Array, target: Array, **parameters: Any) -> tuple[Array, bool]:
    result = register(source, target, RegistrationParameters(**parameters))
    return result.T_target_source, result.reliable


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


@contextmanager
def _no_search() -> Iterator[None]:
    """The same matches and pruning, of which all survivors go on to the fit."""
    nothing = np.zeros(3), Certificate(0, 0, False, 0, 0)
    with (
        patch.object(rigid, "search", lambda *_: nothing),
        patch.object(rigid, "rigid_residuals", lambda terms, _: 0 * terms[0]),
        patch.object(verification, "level_candidates", rigid.rigid_candidates),
    ):
        yield


def measure(run: Run) -> None:
    warm_up(RegistrationParameters())
    sets = pair_sets(run.data)
    if run.eth:
        files = sorted(run.eth.glob("*/groundtruth/*-*.tfm"))
        sets.append(PairSet("All of ETH", list(map(_eth_pair, files)), 1, 0.3))
    run.table(
        "From raw clouds: right; of them trusted; wrong yet trusted",
        ["Set", "Pairs", "GTM", "No search", "KISS-Matcher", "GTM, ms", "KISS-Matcher, ms"],
        [_row(replace(each, pairs=each.pairs[:: 5 if run.quick else 1])) for each in sets],
    )
    if pairs := listed(run.data / "scan_pairs/pairs.txt")[:: 3 if run.quick else 1]:
        _turned(run, pairs)
        _thresholds(run, PairSet("", pairs, 1, 0.3))


def _eth_pair(file: Path) -> Pair:
    """`a-b.tfm` maps scan a onto scan b."""
    source, target = (file.parents[1] / f"{name}.ply" for name in file.stem.split("-"))
    return Pair(source, target, np.loadtxt(file))


def score(method: Method, pairs: PairSet) -> tuple[str, float]:
    """The three counts, and the median milliseconds."""
    results = []
    for pair in pairs.pairs:
        (pose, trusted), ms = timed(method, *pair.clouds())
        right = pair.is_right(pose, pairs.degrees, pairs.metres)
        results.append((right, right and trusted, trusted and not right, ms))
    *counts, ms = np.transpose(results)
    return "; ".join(f"{each.sum():.0f}" for each in counts), float(np.median(ms))


def _row(pairs: PairSet) -> list[object]:
    method = functools.partial(_ours, level=pairs.level)
    ours, ms = score(method, pairs)
    with _no_search():
        unsearched = score(method, pairs)[0]
    # It stops at its global estimate, with no ICP, so it gets no test that only ICP can pass.
    lenient = replace(pairs, degrees=5, metres=2) if pairs.degrees < 5 else pairs
    theirs, their_ms = score(functools.partial(_kiss_matcher, voxel=pairs.voxel), lenient)
    return [pairs.name, len(pairs.pairs), ours, unsearched, theirs, ms, their_ms]


def _turned(run: Run, pairs: list[Pair]) -> None:
    turns = map(transform, Rotation.random(len(pairs), 0).as_matrix())
    turned = [replace(each, turns=(next(turns), np.eye(4))) for each in pairs]
    methods = {
        "GTM": _ours,
        "GTM, the paper's front end": functools.partial(_ours, front_end="fpfh"),
        "KISS-Matcher": _kiss_matcher,
        "Open3D RANSAC": functools.partial(_open3d, False),
        "Open3D FGR": functools.partial(_open3d, True),
    }
    run.table(
        f"{len(pairs)} scan pairs, each source turned at random",
        ["Method", "Within 5 degrees and 2 m; of them trusted; beyond, yet trusted", "ms"],
        [[name, *score(method, PairSet("", turned, 5, 2))] for name, method in methods.items()],
    )


def _thresholds(run: Run, pairs: PairSet) -> None:
    thresholds = 0.1, 0.3, 1.0, 2.0
    run.table(
        "The scan pairs by threshold",
        (f"{each:g} m" for each in thresholds),
        [[score(functools.partial(_ours, threshold=each), pairs)[0] for each in thresholds]],
    )
