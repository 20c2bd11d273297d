"""Reads the trajectory of one frame in another from a bag's tf, as tf2 would look it up."""

import itertools
from collections import defaultdict, deque
from collections.abc import Collection

import numpy as np

from gtm_core.errors import InputError
from gtm_core.geometry import Array
from gtm_core.io.formats.trajectories import Trajectory, interpolate
from gtm_core.io.recordings.source import Source
from gtm_core.io.sensors.tf_messages import StampedTransform, decode_transforms
from gtm_core.pipelines.frames import SECOND
from gtm_core.runtime.log import warn_throttled

_MAX_GAP_S = 10.0  # tf2's buffer, beyond which it cannot interpolate
_Link = tuple[str, str]  # parent and child


def read_tf_chain(bag: Source, topic: str, parent: str, child: str) -> Trajectory:
    """`T_parent_child` at the stamps of the chain's most frequent link."""
    moving, static = _read_links(bag, topic), _read_links(bag, f"{topic}_static")
    steps = list(itertools.pairwise(_frames_between({*moving, *static}, parent, child)))
    links = [step if step in moving or step in static else step[::-1] for step in steps]
    tracks = {link: _track(moving[link]) for link in links if link in moving}
    if not tracks:
        raise InputError(f"{child} is fixed to {parent}; name a frame of the world first, as map")
    seconds = np.unique(max((times for times, _ in tracks.values()), key=len))
    poses, covered = np.tile(np.eye(4), (len(seconds), 1, 1)), np.ones(len(seconds), bool)
    for step, link in zip(steps, links, strict=True):
        if link in tracks:
            found = interpolate(*tracks[link], seconds, _MAX_GAP_S)
            covered &= np.isin(np.arange(len(seconds)), list(found))
            factor = np.array([found.get(index, np.eye(4)) for index in range(len(seconds))])
        else:
            factor = static[link][-1].T_parent_child
        poses = poses @ (factor if step == link else np.linalg.inv(factor))
    if covered.sum() < 2:
        spans = ", ".join(
            f"{' -> '.join(link)} from {times.min():.2f} to {times.max():.2f} s"
            for link, (times, _) in tracks.items()
        )
        raise InputError(f"its links share fewer than two stamps ({spans}); check the clocks")
    return Trajectory(poses[covered], seconds[covered], frame=parent, child_frame=child)


def _read_links(bag: Source, topic: str) -> dict[_Link, list[StampedTransform]]:
    links = defaultdict(list)
    for record in bag.records({topic}):
        try:
            for each in decode_transforms(record.load()):
                if np.isfinite(each.values).all() and any(each.values[3:]):  # tf2 ignores others
                    links[each.parent, each.child].append(each)
        except InputError as error:
            warn_throttled("skipped a message: %s", error)
    return dict(links)


def _track(transforms: list[StampedTransform]) -> tuple[Array, Array]:
    seconds = np.array([each.stamp for each in transforms]) / SECOND
    return seconds, np.array([each.T_parent_child for each in transforms])


def _frames_between(links: Collection[_Link], start: str, end: str) -> list[str]:
    """The shortest chain of frames, which may run up the tree as well as down."""
    chains, queue = {start: [start]}, deque([start])
    while queue:
        frame = queue.popleft()
        for other in sorted({each for link in links if frame in link for each in link}):
            if other not in chains:
                chains[other] = [*chains[frame], other]
                queue.append(other)
    if end not in chains:
        listing = ", ".join(sorted(" -> ".join(link) for link in links))
        raise InputError(f"nothing links {start} to {end}; there is only {listing or 'nothing'}")
    return chains[end]
