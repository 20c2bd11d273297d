"""Places unordered photos, solving only the pairs that are likely to overlap."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np

from gtm_core.estimators.rotation import fit_turn
from gtm_core.geometry import Array
from gtm_core.pipelines.panorama.adjustment import Layout, adjust
from gtm_core.pipelines.panorama.links import Link, link_photos
from gtm_core.pipelines.panorama.photo import Photo, match_photos
from gtm_core.runtime.log import logger
from gtm_core.search.engine import Limits
from gtm_core.search.methods import Method
from gtm_core.settings.groups import StitchParameters

_GLANCE = 250  # features of each photo that rank the pairs
_FAILURES = 9  # after so many for both of its photos, a pair is not tried
_PARALLAX = 0.2  # near misses per inlier

Pair = tuple[Photo, Photo]


def place_photos(
    photos: Sequence[Photo], parameters: StitchParameters, focal: float | None = None
) -> tuple[Layout, list[Link]] | None:
    """The layout of the largest group that hangs together, if any two photos do."""
    ranked = sorted(
        itertools.combinations(photos, 2),
        key=lambda pair: -len(match_photos(*pair, count=_GLANCE)[0]),
    )
    links = _spanning_links(ranked, focal, parameters)
    if not links:
        return None
    layout = _chained(links)
    links = [link for link in links if link.first in layout.rotations]
    layout = adjust(layout, links, fixed_lens=bool(focal), steps=4)
    solved = {(link.first, link.second) for link in links}
    links += further_links(layout, (pair for pair in ranked if pair not in solved), parameters)
    return settled(layout, links, fixed_lens=bool(focal))


def _spanning_links(
    ranked: list[Pair], focal: float | None, parameters: StitchParameters
) -> list[Link]:
    groups = {photo: {photo} for pair in ranked for photo in pair}
    links: list[Link] = []
    failures: Counter[Photo] = Counter()
    for first, second in ranked:
        if second in groups[first] or min(failures[first], failures[second]) >= _FAILURES:
            continue
        if link := link_photos(first, second, focal, parameters):
            links.append(link)
            joined = groups[first] | groups[second]
            groups.update(dict.fromkeys(joined, joined))
        else:
            failures.update((first, second))
    return links


def _chained(links: list[Link]) -> Layout:
    """The largest group's rotations, link by link, with the focal length that most links saw."""
    focal = float(
        np.median(
            [link.fit.focal for link in links if link.fit.observable]
            or [link.fit.focal for link in links]
        )
    )
    groups: list[dict[Photo, Array]] = []
    for start in links:
        if not any(start.first in group for group in groups):
            rotations, count = {start.first: np.eye(3)}, 0
            while count < (count := len(rotations)):
                for link in links:
                    if link.first in rotations and link.second not in rotations:
                        rotations[link.second] = rotations[link.first] @ link.fit.rotation(focal).T
                    elif link.second in rotations and link.first not in rotations:
                        rotations[link.first] = rotations[link.second] @ link.fit.rotation(focal)
            groups.append(rotations)
    return Layout(max(groups, key=len), focal)


def further_links(
    layout: Layout, pairs: Iterable[Pair], parameters: StitchParameters
) -> list[Link]:
    """Links among placed photos that the layout brings close. These close rings and join rows."""
    # Around a ring, the error of the focal length adds up.
    slack = 2 * np.pi * min(0.02 + 3 * layout.focal_deviation, 0.08)
    reach = 1.5 * math.atan(1 / layout.focal)
    ring = np.linalg.norm(np.mean([turn[:, 2] for turn in layout.rotations.values()], axis=0)) < 0.4
    links = []
    for first, second in pairs:
        if first not in layout.rotations or second not in layout.rotations:
            continue
        apart = math.acos(
            np.clip(layout.rotations[first][:, 2] @ layout.rotations[second][:, 2], -1, 1)
        )
        link = (
            link_photos(first, second, layout.focal, parameters)
            if apart < reach + ring * slack
            else None
        )
        if link and np.median(layout.errors(link)) < (slack if ring else 0.1 * reach):
            links.append(link)
    return links


def settled(
    layout: Layout, links: list[Link], fixed_lens: bool, steps: int = 12
) -> tuple[Layout, list[Link]]:
    """The adjusted layout, without the links that the others contradict."""
    while True:
        adjusted = adjust(layout, links, fixed_lens, steps)
        misfits = [
            np.median(adjusted.errors(link)) * adjusted.focal / link.first.pixel for link in links
        ]
        worst = int(np.argmax(misfits))
        if misfits[worst] < max(6.0, 5 * np.median(misfits)):
            return adjusted, links
        links = links[:worst] + links[worst + 1 :]


def warn_of_parallax(layout: Layout, links: Sequence[Link]) -> None:
    near, inliers = sum(link.near_misses for link in links), sum(len(link.source) for link in links)
    misfit = np.median(
        [np.median(layout.errors(link)) * layout.focal / link.first.pixel for link in links]
    )
    if near > _PARALLAX * inliers or misfit > 0.8:
        logger.warning(
            "the photos show parallax, which can leave ghosts; turn the camera without moving it"
        )


def warm_up(parameters: StitchParameters) -> None:
    points = np.eye(3, 2)
    fit_turn(points, points, 0.1, None, cast(Method, parameters.method), Limits(nodes=1))
