"""Registers unordered photos, matching in full only the pairs that are likely to overlap."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.panorama.bundle_adjustment import (
    adjust_and_reject_outliers,
    bundle_adjust,
    median_error_px,
    median_error_rad,
)
from gtm_core.pipelines.panorama.layout import Layout
from gtm_core.pipelines.panorama.pairwise import PairwiseMatch, match_pair
from gtm_core.pipelines.panorama.photo import Photo, match_features
from gtm_core.runtime.log import logger
from gtm_core.settings.groups import StitchParameters

_RANKING_FEATURES = 250  # of each photo
_MAX_FAILED_MATCHES = 9  # a pair is skipped once both of its photos have failed so often
_MAX_PARALLAX_ERROR_RATIO = 8  # to the largest inlier error; anything worse is a mismatch
_MAX_PARALLAX_OUTLIERS_PER_INLIER = 0.2
_MAX_MEDIAN_ERROR_PX = 0.8

Pair = tuple[Photo, Photo]


def register_photos(
    photos: Sequence[Photo], parameters: StitchParameters
) -> tuple[Layout, list[PairwiseMatch]] | None:
    """Rank the pairs, match a spanning forest, chain its largest tree, close loops, and adjust."""
    focal = photos[0].focal if photos else None
    pairs = _rank_pairs(photos)
    if not (forest := _spanning_forest(pairs, focal, parameters)):
        return None
    layout = _initial_layout(forest)
    tree = [match for match in forest if match.first in layout.rotations]
    layout = bundle_adjust(layout, tree, calibrated=bool(focal), iterations=4)
    matched = {(match.first, match.second) for match in tree}
    closures = loop_closures(layout, (pair for pair in pairs if pair not in matched), parameters)
    return adjust_and_reject_outliers(layout, tree + closures, calibrated=bool(focal))


def loop_closures(
    layout: Layout, pairs: Iterable[Pair], parameters: StitchParameters
) -> list[PairwiseMatch]:
    """Matches the pairs that should overlap in the layout. These close rings and join rows."""
    max_angle = 1.5 * math.atan(1 / layout.focal)
    max_error = 0.1 * max_angle
    if np.linalg.norm(layout.optical_axes.mean(axis=0)) < 0.4:
        # Around a ring, the error of the focal length accumulates as drift.
        max_error = 2 * np.pi * min(0.02 + 3 * layout.focal_std, 0.08)
        max_angle += max_error
    closures = []
    for first, second in pairs:
        if first not in layout.rotations or second not in layout.rotations:
            continue
        cosine = layout.rotations[first][:, 2] @ layout.rotations[second][:, 2]
        if math.acos(np.clip(cosine, -1, 1)) < max_angle:
            match = match_pair(first, second, layout.focal, parameters)
            if match and median_error_rad(layout, match) < max_error:
                closures.append(match)
    return closures


def warn_of_parallax(layout: Layout, matches: Sequence[PairwiseMatch]) -> None:
    """Parallax shows as outliers that almost fit, or as large errors after the adjustment."""
    inliers = sum(len(match.source) for match in matches)
    parallax_outliers = -inliers + sum(
        np.count_nonzero(fit.errors < _MAX_PARALLAX_ERROR_RATIO * fit.errors[fit.inliers].max())
        for fit in (match.fit for match in matches)
    )
    if (
        parallax_outliers > _MAX_PARALLAX_OUTLIERS_PER_INLIER * inliers
        or np.median([median_error_px(layout, match) for match in matches]) > _MAX_MEDIAN_ERROR_PX
    ):
        logger.warning(
            "the photos show parallax, which can leave ghosts; turn the camera without moving it"
        )


def _rank_pairs(photos: Sequence[Photo]) -> list[Pair]:
    """All pairs, by how many of their strongest features match."""
    counts = {
        (first, second): len(match_features(first, second, _RANKING_FEATURES)[0])
        for first, second in itertools.combinations(photos, 2)
    }
    return sorted(counts, key=lambda pair: -counts[pair])


def _spanning_forest(
    ranked_pairs: list[Pair], focal: float | None, parameters: StitchParameters
) -> list[PairwiseMatch]:
    """Kruskal's algorithm, matching a pair only if it would join two components."""
    component_of = {photo: {photo} for pair in ranked_pairs for photo in pair}
    forest = []
    failures: Counter[Photo] = Counter()
    for first, second in ranked_pairs:
        hopeless = min(failures[first], failures[second]) >= _MAX_FAILED_MATCHES
        if hopeless or second in component_of[first]:
            continue
        if match := match_pair(first, second, focal, parameters):
            forest.append(match)
            joined = component_of[first] | component_of[second]
            component_of.update(dict.fromkeys(joined, joined))
        else:
            failures.update((first, second))
    return forest


def _initial_layout(forest: list[PairwiseMatch]) -> Layout:
    """The largest tree's rotations, with the median of the pairs' focal lengths."""
    observed = [match.fit.focal for match in forest if match.fit.observable]
    focal = float(np.median(observed or [match.fit.focal for match in forest]))
    trees: list[dict[Photo, Array]] = []
    for match in forest:
        if not any(match.first in tree for tree in trees):
            trees.append(_chain_rotations(match.first, forest, focal))
    return Layout(max(trees, key=len), focal)


def _chain_rotations(root: Photo, forest: list[PairwiseMatch], focal: float) -> dict[Photo, Array]:
    """The rotations of all the photos that are connected to the root."""
    rotations, count = {root: np.eye(3)}, 0
    while count < len(rotations):
        count = len(rotations)
        for match in forest:
            if match.first in rotations and match.second not in rotations:
                rotations[match.second] = match.second_rotation(rotations[match.first], focal)
            elif match.second in rotations and match.first not in rotations:
                rotations[match.first] = rotations[match.second] @ match.fit.rotation(focal)
    return rotations
